"""The result of fitting a link game, and what can be asked of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxnet.errors import DataError, check_choice
from jaxnet.formula.coefficients import Coefficients
from jaxnet.games.counterfactual import Counterfactual, counterfactual
from jaxnet.games.kernels.estimators import Method, nearest_equilibrium
from jaxnet.games.kernels.first_stage import first_stage
from jaxnet.games.kernels.game import Beliefs, Coef, Game
from jaxnet.games.problem import FirstStage, prepare
from jaxnet.games.smoothing import Smoothing
from jaxnet.games.specification import Layout, Model
from jaxnet.inference.tables import delta_method, inference_table
from jaxnet.links.effects import OUTCOMES, Outcome, average_effects
from jaxnet.links.goodness import GoodnessOfFit, goodness_of_fit
from jaxnet.links.rules import PerCell, Rule, link_probability
from jaxnet.network import Network
from jaxnet.network.io.read import locate_pairs
from jaxnet.network.io.tables import Table
from jaxnet.numerics.shocks import Shocks
from jaxnet.results.fit import Fit
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_generator


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GameFit(Fit):
    """A fitted link game. The fields below record the call, with the smoothing that was chosen."""

    formula: str
    network: Network
    rule: Rule
    shocks: Shocks
    method: Method
    types: tuple[str, ...]
    first_stage_method: FirstStage
    smoothing: Smoothing
    statistics: Mapping[str, Callable[..., Array]]

    @in_float64
    def predict(self, pairs: Table | None = None, *, on: Outcome = "link") -> np.ndarray:
        """The fitted probability of a link, or of a proposal, from i to j.

        It is an n x n matrix in the order of `network.nodes`, with zeros on the diagonal and across groups.
        Given a table of `pairs` with columns `source` and `target`, it is one value for each row.
        """
        check_choice("on", on, OUTCOMES)
        net, cells, by_cell = self.network, self._fitted[0].cells, self._probability(on)
        if pairs is not None:
            ego, alter = locate_pairs(net, pairs)
            if (impossible := (ego == alter) | (cells.types.group[ego] != cells.types.group[alter])).any():
                named = net.name_pairs(ego[impossible], alter[impossible])
                raise DataError(
                    f"The pairs {named} cannot link: they are one node, or span groups. Remove them."
                )
            return by_cell[cells.locate(ego, alter)]
        needed = 8.0 * net.n_nodes**2 + 60 * cells.pairs.sum()
        require_memory(needed, "A prediction for every pair", "List the ones you need in pairs=.")
        ego, alter = net.all_pairs()
        matrix = np.zeros((net.n_nodes, net.n_nodes))
        matrix[ego, alter] = by_cell[cells.locate(ego, alter)]
        return matrix

    @in_float64
    def marginal_effects(self, on: Outcome = "link", *, level: float = 0.95) -> pd.DataFrame:
        """The derivative of the probability of a link or a proposal in each regressor, averaged over pairs.

        For an undirected link the regressor rises on both sides. Beliefs are held fixed; `counterfactual`
        lets them respond. Standard errors are by the delta method.
        """
        check_choice("on", on, OUTCOMES)
        layout, beliefs = self._fitted
        effects, jacobian = map(np.asarray, _effects(layout.game, self.coef.to_numpy(), beliefs, on))
        estimate = pd.Series(effects, self.coef.index)
        table = inference_table(estimate, delta_method(jacobian, self.vcov.to_numpy()), level)
        return table.drop("Intercept", errors="ignore")

    @in_float64
    def simulate(self, *, seed: Seed) -> Network:
        """A network on the same nodes, drawn from the fitted link probabilities."""
        return self._fitted[0].draw(as_generator(seed), self._probability("link"))

    def counterfactual(
        self,
        network: Network | None = None,
        coef: Coefficients | None = None,
        *,
        selection: Literal["continued", "leung"] = "continued",
        homophily: Sequence[str] | None = None,
        level: float = 0.95,
    ) -> Counterfactual:
        """Solve the game again after a change, and compare the expected network with that of the fit.

        Args:
            network: The same nodes with other attributes or pair covariates, as from `net.assign(...)`.
            coef: New values for some coefficients. They are taken as known; the others keep their variance.
            selection: Which equilibrium is played. `"continued"` follows the fitted one as the change is
                made gradually. `"leung"` takes, of those found, the one with the greatest Σ log σ_ij.
            homophily: Node columns for which to report the share of links within a category. By default
                those inside `same()` in the formula.
            level: Of the intervals, which come from the delta method through the equilibrium.
        """
        return counterfactual(
            self._fitted[0], self, self._probability("link"), network, coef, selection, homophily, level
        )

    def goodness_of_fit(self, draws: int = 100, *, seed: Seed = 0, level: float = 0.95) -> GoodnessOfFit:
        """Observed degrees, transitivity, homophily and distances against networks drawn from the fit."""
        layout, sigma = self._fitted[0], self._probability("link")
        homophily = layout.model.formula.matched_columns
        return goodness_of_fit(
            self.network, lambda rng: layout.draw(rng, sigma), homophily, draws, seed, level
        )

    def _probability(self, on: Outcome) -> Float[np.ndarray, " cells"]:
        layout, beliefs = self._fitted
        rule = self.rule if on == "link" else "directed"
        return layout.trimmed(_probability(layout.game, self.coef.to_numpy(), beliefs, rule))

    def _knowing(self, layout: Layout, beliefs: np.ndarray) -> "GameFit":
        """Keep what fitting has already computed. A loaded fit computes it again."""
        self.__dict__["_fitted"] = layout, beliefs
        return self

    @cached_property
    @in_float64
    def _fitted(self) -> tuple[Layout, Any]:
        """The layout and the beliefs. Those stay in NumPy, where no change of precision can round them."""
        model = Model.parse(self.formula, self.network, self.rule, self.shocks, self.statistics)
        solves = self.method != "two-step"
        options = {"types": self.types, "first_stage": self.first_stage_method, "smoothing": self.smoothing}
        problem = prepare(model, self.network, **options, equilibrium=solves)  # type: ignore[arg-type]
        game = problem.layout.game
        beliefs = eqx.filter_jit(first_stage)(game, problem.smoother, problem.sample)
        if solves:
            beliefs = game.beliefs(nearest_equilibrium(game, self.coef.to_numpy(), beliefs).value)
        return problem.layout, np.asarray(beliefs)


@eqx.filter_jit
def _probability(game: Game, coef: Coef, beliefs: Beliefs, rule: Rule) -> PerCell:
    return link_probability(game.index(coef, beliefs), game.mirror, rule, game.shocks)


@eqx.filter_jit
def _effects(game: Game, coef: Coef, beliefs: Beliefs, on: Outcome) -> tuple[Coef, Float[Array, "p p"]]:
    def effects(coef: Coef) -> Coef:
        return average_effects(
            coef, game.design(beliefs), game.pairs, game.mirror, game.rule, game.shocks, on
        )

    return effects(coef), jax.jacfwd(effects)(coef)
