"""Outcomes over the networks that a policy would produce (Alvarez, Pinto and Ponczek, appendix H)."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import DataError, FormulaError, listing, suggestion, warn
from jaxnet.inference.tables import critical_value, tail_probability
from jaxnet.network import Network
from jaxnet.numerics.grouped import sum_by
from jaxnet.peers.matrices import matrix_root
from jaxnet.peers.results import STEP, PeerFit
from jaxnet.results.base import Summarised
from jaxnet.results.plots import axes, plain
from jaxnet.results.summary import Summary
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import Seed, as_generator

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@runtime_checkable
class NetworkSource(Protocol):
    """A source of simulated networks, such as a counterfactual of `jaxnet.meetings`."""

    def networks(self) -> Iterable[Network]:
        """One network for each draw."""


Scenario: TypeAlias = NetworkSource | Iterable[Network] | Network
_DRAWS = 200


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Outcomes(Summarised):
    """Expected outcomes under some scenarios.

    Attributes:
        draws: The `mean` outcome (the paper's A) and any `gap` (its D), indexed by scenario and draw.
            Each holds a draw of the fit's error, to first order.
        plug_in: The same without that error.
        expected: Each node's expected outcome, averaged over the networks, with a column for each scenario.
        level: The intervals' coverage.
        notes: Every warning.
    """

    draws: pd.DataFrame
    expected: pd.DataFrame
    level: float
    notes: tuple[str, ...] = ()
    plug_in: pd.DataFrame | None = None
    _reference_df: float | None = None
    _bounded: bool = True  # False if the peer effect's interval reaches the edge of stability

    def tidy(self) -> pd.DataFrame:
        """By scenario and measure: the `estimate`, and the draws' `sd` and quantiles `lower` and `upper`.

        The estimate is the mean over the networks at the fitted coefficients.
        """
        table = self._describe(list(self.expected.columns), lambda values, name: values.loc[name])
        gaps = table.index.get_level_values("measure") == "gap"
        table.loc[gaps, "lower"] = table["lower"][gaps].clip(lower=0)
        return table

    def change(self, baseline: str) -> pd.DataFrame:
        """The same table for the other scenarios' differences from `baseline`, draw by draw."""
        names = list(self.expected.columns)
        if baseline not in names or len(names) < 2:
            raise FormulaError(
                f"A change needs the scenario {baseline!r} and another. {suggestion(baseline, names)}"
            )
        before = self.draws.loc[baseline]
        if any(len(self.draws.loc[name]) != len(before) for name in names):
            raise DataError(
                "The scenarios have different numbers of networks, so their draws cannot be paired."
            )
        names.remove(baseline)
        return self._describe(names, lambda values, name: values.loc[name] - values.loc[baseline])

    def summary(self) -> Summary:
        """The table with its notes, as text."""
        table = self.tidy()
        table.index = [f"{scenario}: {measure}" for scenario, measure in table.index]
        return Summary.of(
            "Expected outcomes over networks", {"Level": f"{100 * self.level:g}%"}, table, self.notes
        )

    def plot(self, ax: "Axes | None" = None, *, measure: str = "mean", baseline: str | None = None) -> "Axes":
        """Each scenario's estimate and interval of one measure, or their changes from `baseline`."""
        if measure not in self.draws.columns:
            raise FormulaError(f"There is no measure {measure!r}. {suggestion(measure, self.draws.columns)}")
        rows = (self.tidy() if baseline is None else self.change(baseline)).xs(measure, level="measure")
        ax, positions = axes(ax, (6.4, 1.2 + 0.5 * len(rows))), np.arange(len(rows))
        ax.hlines(positions, rows["lower"], rows["upper"])
        ax.plot(rows["estimate"], positions, "o")
        ax.set_yticks(positions, [plain(name) for name in rows.index])
        ax.set_ylim(len(rows) - 0.5, -0.5)
        what = "Mean outcome" if measure == "mean" else "Gap within groups"
        if baseline is not None:
            ax.axvline(0, color="0.6", linewidth=0.8)
            what += f", change from {plain(baseline)}"
        ax.set_xlabel(f"{what}, with {100 * self.level:g}% interval")
        return ax

    def _describe(self, names: list[str], pick: Callable[[pd.DataFrame, str], pd.DataFrame]) -> pd.DataFrame:
        tail, tables = tail_probability(self.level), {}
        widening = critical_value(self.level, self._reference_df) / critical_value(self.level)
        for name in names:
            drawn, centre = (
                pick(self.draws, name),
                pick(self.draws if self.plug_in is None else self.plug_in, name),
            )
            wide = centre + widening * (drawn - centre)  # the draws are normal, and clusters call for t
            limits: dict[str, object] = {"lower": wide.quantile(tail), "upper": wide.quantile(1 - tail)}
            if not self._bounded:
                limits = {"lower": -np.inf, "upper": np.inf}
            tables[name] = pd.DataFrame({"estimate": centre.mean(), "sd": drawn.std(), **limits})
        return pd.concat(tables, names=["scenario", "measure"])


def outcomes_under(
    fit: PeerFit,
    scenarios: Scenario | Mapping[str, Scenario],
    *,
    gap: str | None,
    group_effects: bool,
    estimation_error: bool,
    level: float,
    seed: Seed,
    progress: bool | None,
) -> Outcomes:
    """See `LinearFit.outcomes`."""
    tail_probability(level)
    if group_effects and fit.group_effects is None:
        raise FormulaError("The fit has no group effects to add. Leave group_effects out, or fit with them.")
    named = dict(scenarios) if isinstance(scenarios, Mapping) else {"scenario": scenarios}
    root, df = matrix_root(fit._widened(level, fit.inverted_terms)[0]), fit.degrees_of_freedom.min()
    draws: dict[str, pd.DataFrame] = {}
    plug_in, expected = {}, {}
    one_sided: dict[object, None] = {}
    # A lone network is repeated to pair with the others' draws, so it goes last.
    for name, scenario in sorted(named.items(), key=lambda item: isinstance(item[1], Network)):
        generator, rows, centres, total = as_generator(seed), [], [], None
        repeats = max(map(len, draws.values()), default=_DRAWS if estimation_error else 1)
        networks = [scenario] * repeats if isinstance(scenario, Network) else _networks(scenario)
        count = len(networks) if isinstance(networks, list) else 0  # a generator does not tell its length
        for net in progress_bar(count, progress, iterable=networks, desc=str(name), unit="network"):
            centre, drawn = _expected(fit, net, group_effects, root, generator if estimation_error else None)
            rows.append({"mean": drawn.mean()})
            centres.append({"mean": centre.mean()})
            if gap is not None:
                (centres[-1]["gap"], rows[-1]["gap"]), left_out = _gap(
                    net, np.column_stack([centre, drawn]), gap
                )
                one_sided |= dict.fromkeys(left_out)
            values = pd.Series(centre, index=net.nodes.index)
            total = values if total is None else total + values.reindex(total.index)
            if len(values) != len(total) or total.isna().any():
                raise DataError(
                    f"The networks of {name!r} have different nodes. Give each set its own scenario."
                )
        if total is None:
            raise DataError(f"{name!r} holds no network. If it is a generator, it may have been used up.")
        draws[name], plug_in[name], expected[name] = (
            pd.DataFrame(rows),
            pd.DataFrame(centres),
            total / len(rows),
        )
    if not draws:
        raise FormulaError("There is no scenario. Give at least one.")
    notes = (
        [
            warn(
                f"The gap leaves out the groups {listing(one_sided)}, where {gap!r} has one value.",
                "one-sided-groups",
            )
        ]
        if one_sided
        else []
    )
    return Outcomes(
        draws=pd.concat({name: draws[name] for name in named}, names=["scenario", "draw"]),
        expected=pd.DataFrame({name: expected[name] for name in named}),
        level=level,
        notes=tuple(notes),
        plug_in=pd.concat({name: plug_in[name] for name in named}, names=["scenario", "draw"]),
        _reference_df=df if 1 <= df < np.inf else None,
        _bounded=not estimation_error or (fit._stays_stable(level) and df >= 1),
    )


def _networks(scenario: Scenario) -> Iterator[Network]:
    source = scenario.networks() if isinstance(scenario, NetworkSource) else scenario
    for net in source if isinstance(source, Iterable) else [source]:
        if not isinstance(net, Network):
            raise FormulaError(
                f"A scenario holds networks, not a {type(net).__name__}. Give a counterfactual of jaxnet.meetings, "
                "or a list of networks."
            )
        yield net


def _expected(
    fit: PeerFit,
    net: Network,
    group_effects: bool,
    root: Float[np.ndarray, "s s"],
    generator: np.random.Generator | None,
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Expected outcomes at the estimate, and after a draw of its error.

    The error enters to first order: a normal draw of γ itself can pass 1, where the outcomes have no mean.
    """
    sample = fit._system.sample(net, newton=fit._newton, with_effects=group_effects)
    centre = fit._solve(sample.game(fit._point), net)[0][: net.n_nodes, 0]
    if generator is None:
        return centre, centre
    error = root @ generator.standard_normal(len(root))
    own_error = matrix_root(fit._effect_vcov)[:, 0] * generator.standard_normal((len(fit._effect_vcov), 1))
    moved = fit._solve(sample.game(fit._moved(STEP * error, STEP * own_error)), net)[0][: net.n_nodes, 0]
    return centre, centre + (moved - centre) / STEP


def _gap(net: Network, values: Float[np.ndarray, "n 2"], column: str) -> tuple[np.ndarray, pd.Index]:
    """D at the estimate and after a draw of its error, and the groups left out for lack of one kind of node.

    Each group's gap keeps the sign that it has at the estimate: the size of gap plus noise would be too large.
    """
    kind, kinds = pd.factorize(net.attribute(column))
    if len(kinds) != 2:
        raise DataError(f"A gap needs two kinds of node, and {column!r} holds {listing(kinds)}. Recode it.")
    group, labels, marks = net.group_codes, net.group_labels, np.eye(2)[kind][:, :, None]
    counts, sums = (sum_by(group, part, len(labels)) for part in (marks, marks * values[:, None]))
    if not (mixed := counts.all(axis=(1, 2))).any():
        raise DataError(f"No group holds both values of {column!r}, so there is no gap within groups.")
    gaps = np.diff(sums[mixed] / counts[mixed], axis=1)[:, 0]
    signs = np.where(gaps[:, :1] < 0, -1, 1)
    return np.average(signs * gaps, axis=0, weights=net.group_sizes[mixed]), labels[~mixed]
