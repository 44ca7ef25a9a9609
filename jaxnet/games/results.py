"""The result of fitting a link game, and what can be asked of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxnet.errors import FormulaError, check_choice
from jaxnet.formula.coefficients import Coefficients
from jaxnet.games.counterfactual import Baseline, Counterfactual, counterfactual
from jaxnet.games.grid import GridCells
from jaxnet.games.instrumenting import WEAK_F
from jaxnet.games.kernels.estimators import Method, nearest_equilibrium
from jaxnet.games.kernels.first_stage import first_stage
from jaxnet.games.kernels.game import Beliefs, Coef, Game
from jaxnet.games.problem import FirstStage, prepare
from jaxnet.games.rounding import Rounded, round_if_large
from jaxnet.games.smoothing import Smoothing
from jaxnet.games.specification import Layout, Model
from jaxnet.inference.inversion import InvertedTest
from jaxnet.inference.tables import delta_method, inference_table
from jaxnet.inference.wald import WaldTest
from jaxnet.links.correlation import RHO, profile_test
from jaxnet.links.effects import OUTCOMES, LinkProbability, Outcome, average_effects
from jaxnet.links.goodness import GoodnessOfFit, goodness_of_fit
from jaxnet.links.prediction import predict_pairs
from jaxnet.links.rules import PerCell, Rule
from jaxnet.links.variables import BY, By, variable_effects
from jaxnet.network import Network
from jaxnet.network.io.tables import Table
from jaxnet.numerics.shocks import Shocks
from jaxnet.results.fit import Fit
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_generator


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GameFit(Fit):
    """A fitted link game. Its other fields record the call, with the smoothing and the `method` that were chosen.

    Attributes:
        strength: Each network term's first-stage F, which allows for sociability. Below 10 its instrument is weak.
        sociability: The standard deviation of the shifts in the index that nodes, types and groups seem to have.
        equilibrium_test: The test that each type has the links that best responses to the beliefs would give it.
        profile: With `correlation=True`, the log likelihood at each `rho`, which gives its test and interval.
    """

    formula: str
    network: Network
    rule: Rule
    shocks: Shocks
    method: Method
    types: tuple[str, ...]
    first_stage_method: FirstStage
    smoothing: Smoothing
    statistics: Mapping[str, Callable[..., Array]]
    strength: pd.Series | None = None
    sociability: pd.Series | None = None
    equilibrium_test: WaldTest | None = None
    profile: pd.DataFrame | None = None
    _equilibrium: np.ndarray | None = None  # solved beliefs, in case there are several
    _rounded: bool = False  # see `games.rounding`

    @cached_property
    def _tests(self) -> dict[str, InvertedTest]:
        return super()._tests | ({} if self.profile is None else {RHO: profile_test(self.profile)})

    @in_float64
    def predict(self, pairs: Table | None = None, *, on: Outcome = "link") -> np.ndarray:
        """The fitted probability of a link, or of a proposal, from i to j.

        It is an n x n matrix in the order of `network.nodes`, with zeros on the diagonal and across groups.
        Given a table of `pairs` with columns `source` and `target`, it is one value for each row.
        """
        check_choice("on", on, OUTCOMES)
        cells, by_cell = self._fitted[0].cells, self._probability(on)
        return predict_pairs(self.network, pairs, lambda ego, alter: by_cell[cells.locate(ego, alter)])

    @in_float64
    def marginal_effects(self, on: Outcome = "link", *, by: By = "term", level: float = 0.95) -> pd.DataFrame:
        """The derivative of the probability of a link or a proposal in each regressor, averaged over pairs.

        For an undirected link the regressor rises on both sides. Beliefs are held fixed; `counterfactual`
        lets them respond. Standard errors are by the delta method.

        `by="variable"` gives a row for each variable instead, moved through every term that holds it, and from
        0 to 1 if it is binary or a category.
        """
        check_choice("on", on, OUTCOMES)
        check_choice("by", by, BY)
        layout, beliefs = self._fitted
        if by == "variable":
            if isinstance(layout.cells, GridCells):
                raise FormulaError(
                    "This large fit holds its regressors on a grid, and not the variables behind them. Give by='term'."
                )
            cells, rule = layout.cells, self.rule if on == "link" else "directed"
            table = variable_effects(
                layout.model.formula,
                layout.design,
                layout.net,
                (cells.ego, cells.alter),
                cells.pairs,
                LinkProbability(rule, self.shocks),
                self.coef.to_numpy(),
                self.vcov.to_numpy(),
                features=layout.trimmed(beliefs),
                mirror=None if rule == "directed" else cells.mirror,
                level=level,
            )
            return self._with_inverted_effects(table, level)
        effects, jacobian = map(np.asarray, _effects(layout.game, self.coef.to_numpy(), beliefs, on))
        estimate = pd.Series(effects, self.coef.index[: len(effects)])
        table = inference_table(
            estimate, delta_method(jacobian, self.vcov.to_numpy()), level, self.reference_df
        )
        return self._with_inverted_effects(table, level).drop("Intercept", errors="ignore")

    @in_float64
    def simulate(self, *, seed: Seed) -> Network:
        """A network on the same nodes, drawn from the fitted link probabilities."""
        return self._fitted[0].draw(as_generator(seed), self._probability("link"))

    @in_float64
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
            level: Of the intervals, which come from the delta method through the equilibrium. A network
                term counts with the width of its own interval, so if that is unbounded, so are these.
        """
        if self.profile is not None:
            raise FormulaError("Equilibria are solved for independent shocks. Fit with correlation=False.")
        if self._rounded and isinstance(network, Network):  # what the scenario leaves alone is as in the fit
            used, columns = self._fitted[0].net, self._fitted[0].model.formula.node_columns
            same = [name for name in columns if network.attribute(name).equals(self.network.attribute(name))]
            network = network.assign(**{name: used.attribute(name) for name in same})
        baseline = Baseline(self._fitted[0], self._probability("link"), self, self._weak_terms)
        return counterfactual(baseline, network, coef, selection, homophily, level)

    @in_float64
    def goodness_of_fit(self, draws: int = 100, *, seed: Seed = 0, level: float = 0.95) -> GoodnessOfFit:
        """Observed degrees, transitivity, homophily and distances against networks drawn from the fit."""
        layout, sigma = self._fitted[0], self._probability("link")
        homophily = layout.model.formula.matched_columns
        return goodness_of_fit(
            self.network, lambda rng: layout.draw(rng, sigma), homophily, draws, seed, level
        )

    def _with_inverted_effects(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        """A network term's effect is its coefficient times a mean slope, so it takes the coefficient's test."""
        alone = [term for term in self.inverted_terms if sum(term in other for other in self.coef.index) == 1]
        if terms := [
            term
            for term in (alone if table.index.name == "variable" else self.inverted_terms)
            if term in table.index
        ]:
            own = self.tidy(level).loc[terms]
            table.loc[terms, ["z", "p_value"]] = own[["z", "p_value"]]
            table.loc[terms, ["lower", "upper"]] = own[["lower", "upper"]].mul(
                table.loc[terms, "estimate"] / own["estimate"], axis=0
            )
        return table

    @property
    def _weak_terms(self) -> list[str]:
        """Those with a low F, or with an interval that is unbounded all the same."""
        if self.strength is None:
            return []
        limits = self.confint().loc[self.strength.index]
        return self.strength.index[(self.strength < WEAK_F) | np.isinf(limits).any(axis=1)].tolist()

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
        solves = self.method in ("nested", "npl")
        used = Rounded(self.network, self.types)
        used = round_if_large(model, self.network, self.types, self.smoothing) if self._rounded else used
        options = {"first_stage": self.first_stage_method, "smoothing": self.smoothing, "grid": used.grid}
        problem = prepare(model, used.net, types=self.types, equilibrium=solves, **options)  # type: ignore[arg-type]
        game = problem.layout.game
        beliefs = problem.layout.run(first_stage, problem.smoother, problem.sample)
        if self._equilibrium is not None:
            beliefs = problem.layout.padded(self._equilibrium)  # type: ignore[assignment]
        elif solves:
            beliefs = game.beliefs(nearest_equilibrium(game, self.coef.to_numpy(), beliefs).value)
        return problem.layout, np.asarray(beliefs)


@eqx.filter_jit
def _probability(game: Game, coef: Coef, beliefs: Beliefs, rule: Rule) -> PerCell:
    design, coef = _with_offset(game, beliefs, coef)
    return LinkProbability(rule, game.shocks)(jnp.stack([design, design[game.mirror]]), coef)


@eqx.filter_jit
def _effects(game: Game, coef: Coef, beliefs: Beliefs, on: Outcome) -> tuple[Coef, Float[Array, "p p"]]:
    def effects(coef: Coef) -> Coef:
        design, coef = _with_offset(game, beliefs, coef)
        found = average_effects(coef, design, game.pairs, game.mirror, game.rule, game.shocks, on)
        return found[: len(game.feature_of)]

    return effects(coef), jax.jacfwd(effects)(coef)


def _with_offset(
    game: Game, beliefs: Beliefs, coef: Coef
) -> tuple[Float[Array, "cells k"], Float[Array, " k"]]:
    """The regressors and their coefficients, with any offset as one more whose coefficient is one."""
    if game.offset is None:
        return game.design(beliefs), coef
    return jnp.column_stack([game.design(beliefs), game.offset]), jnp.append(coef, 1)
