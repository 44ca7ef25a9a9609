"""Networks and welfare under another policy, over the posterior (Alvarez, Pinto and Ponczek, §5)."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxnet.errors import FormulaError, check_choice, suggestion
from jaxnet.meetings.after.predictive import over_draws, shape_sums, shape_table
from jaxnet.meetings.after.projection import observed_projection, simulated_projection
from jaxnet.meetings.data import groups
from jaxnet.meetings.data.gaps import fill_gaps
from jaxnet.meetings.kernels.utility import COMPONENTS
from jaxnet.meetings.simulation import welfare_draws
from jaxnet.meetings.specification import ModelDesign
from jaxnet.network import Network
from jaxnet.network.blocks import with_matrices
from jaxnet.results.base import Summarised
from jaxnet.results.plots import panels, plain
from jaxnet.results.summary import Summary
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.progress import progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The blocks that each scenario sets to zero.
_SCENARIOS = {None: (), "random meetings": ("meeting",), "random friendships": COMPONENTS}
_STAGES = 20
_TITLES = {
    "total": "Total",
    "direct": "From own links",
    "mutual": "From returned links",
    "indirect": "From friends of friends",
    "popularity": "From being a bridge",
    "closure": "From triangles",
}
_TIMES = {
    "round": "Meetings since the first wave",
    "share of rounds": "Share of the time from first wave to last",
}


class Replay(NamedTuple):
    """Where the chains start, the coefficients that they follow, and how long they run."""

    design: ModelDesign
    behaviour: Float[np.ndarray, "draws p"]
    rounds: Int[np.ndarray, "groups draws"]


class _History(NamedTuple):
    net: Network
    links: list[Bool[np.ndarray, "draws n n"]]
    utility: Float[np.ndarray, "draws times components"]

    def outcomes(self, components: list[str]) -> pd.DataFrame:
        """For each draw, the final utility per person and the shape of the final networks."""
        sums: Counter = Counter()
        for links in self.links:
            sums.update(shape_sums(links, ~np.eye(links.shape[-1], dtype=bool)))
        final = self.utility[:, -1] / self.net.n_nodes
        utility = pd.DataFrame(np.column_stack([final.sum(axis=1), final]), columns=components)
        return utility.add_prefix("utility: ").join(shape_table(sums, self.net.directed))


@dataclass(frozen=True, eq=False, repr=False)
class MeetingsCounterfactual(Summarised):
    """Simulations of a scenario and of the baseline, which share their posterior draws and random numbers."""

    title: str
    _base: _History
    _scenario: _History
    _times: pd.Index
    _coef: pd.Series
    _panel: Network  # its last wave, on the nodes of the baseline
    _covariates: str

    @property
    def _components(self) -> list[str]:
        return ["total", *COMPONENTS[: self._base.utility.shape[-1]]]

    @property
    def start(self) -> Network:
        """The network that the scenario starts from, with its nodes and groups."""
        return self._scenario.net

    def networks(self, *, baseline: bool = False) -> Iterator[Network]:
        """The final network of each posterior draw: under the scenario, or with `baseline=True` without it."""
        history = self._base if baseline else self._scenario
        for draw in range(len(history.utility)):
            yield with_matrices(history.net, [links[draw] for links in history.links])

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Utility per person and the network's shape, at the end.

        Columns are the mean `baseline` and `scenario`, and the `estimate`, `lower` and `upper` of the change. The
        limits hold both the uncertainty of the coefficients and the luck of one run of meetings.
        """
        base, scenario = (history.outcomes(self._components) for history in (self._base, self._scenario))
        levels = pd.DataFrame({"baseline": base.mean(), "scenario": scenario.mean()})
        return levels.join(over_draws(scenario - base, level)).rename_axis(index="outcome")

    def difference(self, other: "MeetingsCounterfactual", level: float = 0.95) -> pd.DataFrame:
        """This scenario's outcomes less those of another from the same fit, draw by draw, with limits as in `tidy`."""
        if not (isinstance(other, MeetingsCounterfactual) and self._coef.equals(other._coef)):
            raise FormulaError(
                "A difference needs two scenarios of one fit. Get both from its counterfactual(), with the same "
                "draws= and seed=."
            )
        return replace(self, _base=other._scenario).tidy(level)[["estimate", "lower", "upper"]]

    def welfare(self, *, unit: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """The scenario's utility per person less the baseline's, by component and time (Figures 1 to 3).

        `time` is the round, or the share of the rounds that has passed if their number varies. `unit` names a
        coefficient whose absolute mean is the unit of utility; the paper's is the direct effect of gender.
        """
        if unit is not None and unit not in self._coef.index:
            raise FormulaError(f"unit={unit!r} is not a coefficient. {suggestion(unit, self._coef.index)}")
        scale = self.start.n_nodes * (abs(self._coef[unit]) if unit else 1)
        gap = (self._scenario.utility - self._base.utility) / scale
        gap = np.concatenate([gap.sum(axis=2, keepdims=True), gap], axis=2).mT.reshape(len(gap), -1)
        rows = pd.MultiIndex.from_product(
            [pd.Index(self._components, name="component"), self._times.rename("time")]
        )
        return over_draws(pd.DataFrame(gap, columns=rows), level)

    def plot_welfare(self, *, unit: str | None = None, level: float = 0.95) -> "Figure":
        """A Figure of `welfare`, with a panel for the total and for each component."""
        figure, grid = panels(len(self._components), (2.4, 2.6), across=6, sharey=True)
        table = self.welfare(unit=unit, level=level)
        for ax, (component, rows) in zip(grid, table.groupby("component", sort=False), strict=True):
            ax.axhline(0, color="grey", linewidth=0.8)
            ax.fill_between(self._times, rows["lower"], rows["upper"], alpha=0.25, linewidth=0)
            ax.plot(self._times, rows["estimate"])
            ax.set_title(_TITLES[component], fontsize="medium")
        figure.supxlabel(_TIMES[self._times.name], fontsize="medium")
        grid[0].set_ylabel("Gain in utility per person")
        title = f"{self.title.capitalize()}, against no change (mean and {level:.0%} band)"
        figure.suptitle(title + (f"\nOne unit is the size of the coefficient {plain(unit)}" if unit else ""))
        return figure

    def projection(self, formula: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Least squares of the last wave's links on pair covariates, and their mean and spread (Table 3).

        Columns are `data`, `baseline` and `scenario`, each with `estimate`, `lower` and `upper`. The formula is by
        default that of the direct block.
        """
        formula = self._covariates if formula is None else formula
        columns = {
            name: simulated_projection(formula, history.net, history.links, level)
            for name, history in [("baseline", self._base), ("scenario", self._scenario)]
        }
        data = observed_projection(formula, self._panel, groups.matrices(self._panel), level)
        return pd.concat({"data": data, **columns}, axis=1).rename_axis(index="term")

    def summary(self, level: float = 0.95) -> Summary:
        """The table of `tidy`, as text."""
        facts = {"Estimate": "the scenario less the baseline, at the end", "Draws": len(self._base.utility)}
        return Summary.of(f"Counterfactual: {self.title}", facts, self.tidy(level), self.start.notes)


def changed_behaviour(
    draws: Float[np.ndarray, "draws p"], names: tuple[str, ...], scenario: str | None, coef: Mapping[str, Any]
) -> Float[np.ndarray, "draws p"]:
    """The draws with a named scenario's blocks at zero, and then the user's own changes."""
    check_choice("scenario", scenario, _SCENARIOS)
    changed = draws * [name.split(".")[0] not in _SCENARIOS[scenario] for name in names]
    for name, value in coef.items():
        column = names.index(name)
        changed[:, column] = value(draws[:, column].copy()) if callable(value) else value
        if not np.isfinite(changed[:, column]).all():
            raise FormulaError(f"The new value of {name!r} is not finite. Give a number.")
    return changed


def simulate_counterfactual(
    title: str, last_wave: Network, base: Replay, scenario: Replay, key: PRNGKeyArray
) -> MeetingsCounterfactual:
    """Run both worlds. `base.behaviour` holds the estimated preferences, which measure welfare in both."""
    tastes, rounds = base.behaviour, np.append(base.rounds, scenario.rounds)
    pairs = base.design.net.n_pairs + scenario.design.net.n_pairs
    require_memory(4.0 * len(tastes) * pairs, "Keeping the simulated networks", "Use fewer draws.")
    count = int(np.clip(rounds.max(), 1, _STAGES))
    marks = np.arange(count + 1)
    times = pd.Index(marks / count, name="share of rounds")
    if not np.ptp(rounds) and rounds[0]:
        times = pd.Index(rounds[0] * marks // count, name="round")

    def run(world: Replay) -> _History:
        links, utility = [], 0
        starts = fill_gaps(world.design, groups.matrices(world.design.net))
        for group, (regressors, start) in enumerate(zip(world.design.regressors, starts, strict=True)):
            stages = np.diff(np.outer(world.rounds[group], marks) // count, prepend=0)
            group_key = jax.random.fold_in(key, group)
            ends, path = welfare_draws(regressors, start, world.behaviour, tastes, stages, group_key)
            links.append(ends)
            utility += path
            bar.update()
        return _History(world.design.net, links, np.asarray(utility))

    coef = pd.Series(tastes.mean(axis=0), base.design.names)
    with progress_bar(len(base.rounds) + len(scenario.rounds), None, desc="Replaying") as bar:
        histories = run(base), run(scenario)
    return MeetingsCounterfactual(
        title, *histories, times, coef, last_wave, base.design.blocks["direct"].covariates
    )
