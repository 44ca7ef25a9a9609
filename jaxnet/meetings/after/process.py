"""What every fit of the meetings model can do, whatever the method: simulate, be checked, and try policies."""

import abc
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxnet.errors import FormulaError, check_choice, check_count, listing
from jaxnet.formula.coefficients import Coefficients, coefficient_changes
from jaxnet.links.goodness import GoodnessOfFit, goodness_of_fit
from jaxnet.links.prediction import predict_pairs
from jaxnet.meetings.after.counterfactual import (
    MeetingsCounterfactual,
    Replay,
    changed_behaviour,
    simulate_counterfactual,
)
from jaxnet.meetings.after.plan import as_plan, from_plan, recovered_plan
from jaxnet.meetings.after.predictive import check_table, plot_check, replicate_period, replicate_statistics
from jaxnet.meetings.data import groups
from jaxnet.meetings.data.panel import LaterWaves, Panel, line_up, positions_in
from jaxnet.meetings.data.rounds import Rounds, RoundsPrior, Schedule, rounds_table
from jaxnet.meetings.model import Model
from jaxnet.meetings.specification import ModelDesign
from jaxnet.network import Network
from jaxnet.network.blocks import as_rows, pair_rows, with_matrices
from jaxnet.network.io.tables import Table
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import Seed, as_generator, as_key

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FittedProcess(abc.ABC):
    """A model with the data that it was fitted to.

    Attributes:
        model: The formulas.
        waves: The networks, in order of time.
        rounds: The rounds of each group and period, or None if they were inferred.
        rounds_by: The node column of the clusters whose rounds were inferred apart, if any.
        present: Who was there in each wave, in the first wave's order of nodes; None if all always were.
    """

    model: Model
    waves: tuple[Network, ...]
    rounds: Int[np.ndarray, "groups periods"] | None
    rounds_by: str | None = None
    present: Bool[np.ndarray, "waves nodes"] | None = None
    _plan: Mapping[str, Any] | None = None

    _formula_options: ClassVar[tuple[str, ...]] = ("present",)

    def refit(self, before: LaterWaves, after: LaterWaves | None = None, **changes: Any) -> Any:
        """The same model and options on other waves. `changes` replace options, as in `method="moments"`.

        Give the waves as `fit` takes them, or in one list. A lone network takes the place of the last wave.
        """
        if after is None:
            before, *after = [*self.waves[:-1], before] if isinstance(before, Network) else before
        options = from_plan(self._options, changes)
        return import_module("jaxnet.meetings").fit(
            **{"model": self.model} | options, before=before, after=after
        )

    def predictive_check(self, *, draws: int = 200, level: float = 0.95, seed: Seed) -> pd.DataFrame:
        """The later waves against simulations from the wave before each: at posterior draws, or at the estimate.

        Rows are the density; the changes per network and period; the share of links that are returned; for each
        direct or link-free meeting covariate the homophily, its mean over links less that over all pairs;
        transitivity, the share of two-paths that are closed, directions aside; the standard deviations of degrees
        within networks; and the isolates per network. Unobserved links are left out on both sides.
        Columns are `observed`, `predicted`, `lower`, `upper` and a two-sided `p_value`.
        """
        return check_table(*replicate_statistics(self._panel, *self._replay(draws, seed)), level)

    def plot_predictive_check(self, *, draws: int = 200, seed: Seed) -> "Figure":
        """A Figure with a histogram of each simulated statistic, and a line at its observed value."""
        return plot_check(*replicate_statistics(self._panel, *self._replay(draws, seed)))

    def predict(
        self, pairs: Table | None = None, *, wave: int | None = None, draws: int = 1000, seed: Seed = 0
    ) -> np.ndarray:
        """The chance of a link from i to j in `wave` (from 2; by default the last), given the wave before.

        It is the share of `draws` simulations with the link, as an n x n matrix in the first wave's order of
        nodes, with zeros where no link is possible. Given a table of `pairs` with columns `source` and
        `target`, it is one value for each row.
        """
        first, period = self.waves[0], self._period(wave)

        def share(ego: np.ndarray, alter: np.ndarray) -> np.ndarray:
            chances = [as_rows(ends.mean(axis=0), ends.shape[-1]) for ends in self._ends(period, draws, seed)]
            return np.concatenate(chances)[pair_rows(first, ego, alter)]

        return predict_pairs(first, pairs, share)

    def simulate(self, *, wave: int | None = None, seed: Seed) -> Network:
        """A draw of `wave` (from 2; by default the last) from the wave before, among those present in both."""
        period = self._period(wave)
        return self._as_wave(period, [ends[0] for ends in self._ends(period, 1, seed)])

    def goodness_of_fit(
        self, draws: int = 100, *, wave: int | None = None, seed: Seed = 0, level: float = 0.95
    ) -> GoodnessOfFit:
        """The degrees, transitivity, homophily and distances of `wave` against draws of it, as from `simulate`."""
        period = self._period(wave)
        drawn = zip(*self._ends(period, draws, seed), strict=True)
        observed = self._staying(period, self._panel.aligned[period + 1])
        return goodness_of_fit(
            observed, lambda _: self._as_wave(period, next(drawn)), self._design.matched, draws, seed, level
        )

    @in_float64
    def counterfactual(
        self,
        scenario: str | None = None,
        *,
        network: Network | None = None,
        coef: Coefficients | None = None,
        rounds: Rounds | None = None,
        draws: int = 200,
        seed: Seed,
    ) -> MeetingsCounterfactual:
        """Replay the time from the first wave to the last under a change, and without it, for each draw.

        Those who were present in the first wave all stay, and nobody joins.

        Args:
            scenario: "random meetings" makes all pairs equally likely to meet. "random friendships" settles
                each meeting by a fair coin.
            network: The same people to start from, in other groups or with other covariates or links. See
                `track` and `reassign`.
            coef: New values of some coefficients, each a number or a function of its draws. They change
                behaviour; welfare is still measured by the estimated preferences.
            rounds: Each period's rounds in both cases, as in `fit`, in place of those of the fit.
            draws: How many draws to use, from the posterior or from the estimate's normal distribution.
            seed: An integer or a JAX key.
        """
        check_count("draws", draws)
        names, first = self._design.names, self.waves[0]
        tastes, of_rounds = np.hsplit(self._draw(draws, seed, uncertain=True), [len(names)])
        behaviour = changed_behaviour(tastes, names, scenario, coefficient_changes(coef, names))

        def world(net: Network, behaviour: np.ndarray) -> Replay:
            design = self._design if net is first else self.model._design(net, like=self._design)
            position = positions_in(first, net, "network=")
            if rounds is None:
                total = self._rounds_in(net, of_rounds, seed).sum(axis=1)
            else:
                total = np.tile(
                    rounds_table(rounds, net, self._panel.periods).sum(axis=1, keepdims=True), draws
                )
            if self.present is None:
                return Replay(design, behaviour, total)
            there = net.subset(self.present[0][position])
            kept = groups.labels(net).get_indexer(groups.labels(there))
            return Replay(self.model._design(there, like=self._design), behaviour, total[kept])

        changes = [
            scenario,
            None if network is None else "another network",
            None if coef is None else "other coefficients",
        ]
        title, last = ", ".join(filter(None, changes)) or "no change", self._panel.aligned[-1]
        if self.present is not None:
            last = last.mark_surveyed(self.present[-1], both_ends=True).subset(self.present[0])
        worlds = world(first, tastes), world(first if network is None else network, behaviour)
        return simulate_counterfactual(title, last, *worlds, as_key(seed))

    @abc.abstractmethod
    def _draw(self, draws: int, seed: Seed, *, uncertain: bool) -> Float[np.ndarray, "draws d"]:
        """The coefficients and the `Schedule`'s unknowns. A point estimate varies only if `uncertain`."""

    @property
    def _options(self) -> dict[str, Any]:
        """The plan. Where it is silent, the rounds and the people who were present are those of the fit."""
        first = self.waves[0]
        present = None if self.present is None else [first.nodes.index[each] for each in self.present]
        if self.rounds is None:
            rounds = as_plan(rounds=RoundsPrior(by=self.rounds_by))
        else:
            labels = groups.labels(first)
            by_period = [
                dict(zip(labels, each, strict=True)) if np.ptp(each) else each[0] for each in self.rounds.T
            ]
            rounds = {"rounds": by_period}
        return rounds | {"present": present, **(self._plan or recovered_plan(self.title))}  # type: ignore[attr-defined]

    @cached_property
    def _design(self) -> ModelDesign:
        return self.model._design(self.waves[0])

    @cached_property
    def _panel(self) -> Panel:
        present = None if self.present is None else list(self.present)
        return line_up(self.waves[0], self.waves[1:], lambda _: self._design, present)

    @cached_property
    def _schedule(self) -> Schedule:
        return Schedule(self.waves[0], len(self.waves) - 1, self.rounds_by)

    def _period(self, wave: int | None) -> int:
        check_choice("wave", wave, [None, *range(2, len(self.waves) + 1)])
        return int(wave or len(self.waves)) - 2

    def _replay(self, draws: int, seed: Seed) -> tuple:
        """The coefficients, the rounds and the key with which to simulate the data's own periods."""
        check_count("draws", draws)
        coefs, of_rounds = np.hsplit(self._draw(draws, seed, uncertain=False), [len(self._design.names)])
        return coefs, self._rounds_in(self.waves[0], of_rounds, seed), as_key(seed)

    def _ends(self, period: int, draws: int, seed: Seed) -> Iterator[Bool[np.ndarray, "draws n n"]]:
        replay = self._replay(draws, seed)
        with progress_bar(len(self._panel.links), None, desc="Simulating") as bar:
            for group in range(len(self._panel.links)):
                yield replicate_period(self._panel, group, period, *replay)
                bar.update()

    def _as_wave(self, period: int, links: list | tuple) -> Network:
        return self._staying(period, with_matrices(self.waves[0], links))

    def _staying(self, period: int, net: Network) -> Network:
        return net if self.present is None else net.subset(self.present[period : period + 2].all(axis=0))

    def _rounds_in(
        self, net: Network, unknowns: Float[np.ndarray, "draws r"], seed: Seed
    ) -> Int[np.ndarray, "groups periods draws"]:
        """The rounds of each group of `net`, which may differ from the data's groups."""
        if self.rounds is None:
            return self._schedule.draw(net, unknowns, as_generator(seed))
        labels = groups.labels(net)
        rows = groups.labels(self.waves[0]).get_indexer(labels)
        if (rows < 0).any() and np.ptp(self.rounds, axis=0).any():
            raise FormulaError(
                f"The fit has no rounds for the new groups {listing(labels[rows < 0])}. Give rounds=."
            )
        return np.repeat(self.rounds[rows, :, None], len(unknowns), axis=2)
