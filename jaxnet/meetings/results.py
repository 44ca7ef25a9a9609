"""A posterior of the meetings model, with its predictive check and counterfactuals."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnet.errors import FormulaError, check_count, listing
from jaxnet.formula.coefficients import Coefficients, coefficient_changes
from jaxnet.meetings import groups
from jaxnet.meetings.counterfactual import Counterfactual, World, changed_behaviour, simulate_counterfactual
from jaxnet.meetings.model import Model
from jaxnet.meetings.panel import Panel, line_up, positions_in
from jaxnet.meetings.predictive import check_table, plot_check, replicate_statistics
from jaxnet.meetings.priors import ELASTICITY
from jaxnet.meetings.rounds import Rounds, rounds_names, rounds_table
from jaxnet.meetings.specification import ModelDesign
from jaxnet.network import Network
from jaxnet.results.posterior import Posterior
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_generator, as_key

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MeetingsPosterior(Posterior):
    """A `Posterior` that keeps its model and data.

    Attributes:
        model: The formulas.
        waves: The networks, in order of time.
        rounds: The rounds of each group and period, or None if they were inferred. Then `auxiliary` has the
            expected `rounds` of a group with the mean number of pairs, and their `rounds.elasticity` to pairs.
    """

    model: Model
    waves: tuple[Network, ...]
    rounds: Int[np.ndarray, "groups periods"] | None

    def predictive_check(self, *, draws: int = 200, level: float = 0.95, seed: Seed) -> pd.DataFrame:
        """The later waves against simulations from the wave before each, one for each posterior draw.

        Rows are the density, the changes per network and period, the share of links that are returned, and
        for each direct or link-free meeting covariate the homophily: its mean over links less that over all
        pairs. Columns are `observed`, `predicted`, `lower`, `upper` and a two-sided `p_value`.
        """
        return check_table(*self._replicate(draws, seed), level)

    def plot_predictive_check(self, *, draws: int = 200, seed: Seed) -> "Figure":
        """A Figure with a histogram of each simulated statistic, and a line at its observed value."""
        return plot_check(*self._replicate(draws, seed))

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
    ) -> Counterfactual:
        """Replay the time from the first wave to the last under a change, and without it, for each draw.

        Args:
            scenario: "random meetings" makes all pairs equally likely to meet. "random friendships" settles
                each meeting by a fair coin.
            network: The same people to start from, in other groups or with other covariates or links. See
                `track` and `reassign`.
            coef: New values of some coefficients, each a number or a function of its draws. They change
                behaviour; welfare is still measured by the estimated preferences.
            rounds: Each period's rounds in both cases, as in `fit`, in place of those of the fit.
            draws: How many posterior draws to use.
            seed: An integer or a JAX key.
        """
        chosen, first = self._choose(draws), self.waves[0]
        tastes = self.samples.reshape(-1, len(self.names))[chosen]
        behaviour = changed_behaviour(tastes, self.names, scenario, coefficient_changes(coef, self.names))
        design = self._design if network is None else self.model._design(network, like=self._design)
        positions_in(first, design.net, "network=")

        def world(design: ModelDesign, behaviour: np.ndarray) -> World:
            if rounds is not None:
                total = rounds_table(rounds, design.net, self._panel.periods).sum(axis=1, keepdims=True)
                return World(design, behaviour, np.tile(total, draws))
            return World(design, behaviour, self._rounds_in(design.net, chosen, seed).sum(axis=1))

        changes = [
            scenario,
            None if network is None else "another network",
            None if coef is None else "other coefficients",
        ]
        title = ", ".join(filter(None, changes)) or "no change"
        return simulate_counterfactual(
            title, self._panel, world(self._design, tastes), world(design, behaviour), as_key(seed)
        )

    @cached_property
    def _design(self) -> ModelDesign:
        return self.model._design(self.waves[0])

    @cached_property
    def _panel(self) -> Panel:
        return line_up(self.waves[0], self.waves[1:])

    def _choose(self, draws: int) -> Int[np.ndarray, " draws"]:
        """Positions spread evenly over the pooled chains."""
        check_count("draws", draws)
        return np.linspace(0, self.samples[..., 0].size, draws, endpoint=False).astype(int)

    def _replicate(self, draws: int, seed: Seed) -> tuple[pd.Series, pd.DataFrame]:
        chosen = self._choose(draws)
        coefs: Float[np.ndarray, "draws p"] = self.samples.reshape(-1, len(self.names))[chosen]
        rounds = self._rounds_in(self.waves[0], chosen, seed)
        return replicate_statistics(self._design, self._panel, coefs, rounds, as_key(seed))

    def _rounds_in(
        self, net: Network, chosen: np.ndarray, seed: Seed
    ) -> Int[np.ndarray, "groups periods draws"]:
        """The rounds of each group of `net`, which may differ from the data's groups, at the chosen draws."""
        first, labels = self.waves[0], groups.labels(net)
        if self.rounds is None:
            typical = np.array(
                [self.auxiliary[name].ravel()[chosen] for name in rounds_names(len(self.waves) - 1)]
            )
            rng = as_generator(seed)
            # Groups of one size say nothing of the elasticity, which then keeps its prior.
            elasticity = (
                self.auxiliary[ELASTICITY].ravel()[chosen]
                if ELASTICITY in self.auxiliary
                else rng.normal(0.5, 0.5, len(chosen))
            )
            relative = groups.pair_counts(net) / groups.pair_counts(first).mean()
            return rng.poisson(relative[:, None, None] ** elasticity * typical)
        rows = groups.labels(first).get_indexer(labels)
        if (rows < 0).any() and np.ptp(self.rounds, axis=0).any():
            raise FormulaError(
                f"The fit has no rounds for the new groups {listing(labels[rows < 0])}. Give rounds=."
            )
        return np.repeat(self.rounds[rows, :, None], len(chosen), axis=2)
