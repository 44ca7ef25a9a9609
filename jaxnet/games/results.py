"""The result of fitting a link game, and what can be asked of it."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxnet.errors import FormulaError, check_choice
from jaxnet.formula.coefficients import Coefficients
from jaxnet.games.after.counterfactual import Baseline, Counterfactual, counterfactual
from jaxnet.games.after.policy import best_policy
from jaxnet.games.after.sensitivity import sensitivity
from jaxnet.games.cells.grid import GridCells
from jaxnet.games.cells.rounding import Rounded, round_if_large
from jaxnet.games.estimators.instruments import WEAK_F
from jaxnet.games.first_stage.observed import FirstStage, lay_out
from jaxnet.games.first_stage.smoothing import Smoothing
from jaxnet.games.kernels.change import effects_drift, with_drift
from jaxnet.games.kernels.estimators import Method, nearest_equilibrium
from jaxnet.games.kernels.first_stage import first_stage
from jaxnet.games.kernels.game import Beliefs, Coef, Game
from jaxnet.games.simulation import Equilibrium
from jaxnet.games.sociable import survey_simulator
from jaxnet.games.specification import GameLayout, GameModel
from jaxnet.inference.inversion import InvertedTest
from jaxnet.inference.tables import delta_method, inference_table
from jaxnet.inference.wald import WaldTest
from jaxnet.links.correlation import RHO, profile_test
from jaxnet.links.effects import OUTCOMES, LinkProbability, Outcome, average_effects
from jaxnet.links.goodness import GoodnessOfFit, goodness_of_fit
from jaxnet.links.moves import Mover
from jaxnet.links.policy import BestPolicy
from jaxnet.links.prediction import predict_pairs
from jaxnet.links.rules import PerCell, Rule
from jaxnet.links.variables import BY, By, effects_and_jacobian
from jaxnet.network import Network
from jaxnet.network.io.tables import Table
from jaxnet.numerics.shocks import Shocks
from jaxnet.results.plan import ModelFit
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_generator


class _Diagnostic:
    """A field that a large two-step fit computes only when it is read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, fit: Any, owner: type | None = None) -> Any:
        if fit is not None and (diagnose := vars(fit).get("_diagnose")):
            vars(fit).update(diagnose()._asdict(), _diagnose=None)
        return None if fit is None else vars(fit)[self.name]

    def __set__(self, fit: Any, value: Any) -> None:
        vars(fit)[self.name] = value


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GameFit(ModelFit):
    """A fitted link game. Its other fields record the call, with the smoothing and the `method` that were chosen.

    Attributes:
        strength: Each network term's first-stage F, which allows for sociability. Below 10 its instrument is weak.
            It is 0 for a term that is not identified.
        sociability: The standard deviation of the shifts in the index that nodes, types and groups seem to have.
        equilibrium_test: The test that each type has the links that best responses to the beliefs would give it.
        instruments: The covariates that the instruments come from, with their shares. The estimate assumes that these
            make nobody attractive except by the links that they bring.
        overidentification: With several of those, the test that they agree.
        group_effects: With `group_effects=True`, each group's intercept.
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
    strength: _Diagnostic = _Diagnostic()
    sociability: _Diagnostic = _Diagnostic()
    equilibrium_test: _Diagnostic = _Diagnostic()
    instruments: pd.Series | None = None
    overidentification: WaldTest | None = None
    group_effects: pd.Series | None = None
    profile: pd.DataFrame | None = None
    _equilibrium: np.ndarray | None = None  # solved beliefs, in case there are several
    _rounded: bool = False  # see `cells.rounding`

    _call: ClassVar[str] = "jaxnet.games:fit"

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
            changes, effects, jacobian = self._effects_by_variable(on)
            return self._effects_table(pd.Series(effects, changes.index), jacobian, level).assign(
                change=changes
            )
        effects, jacobian = map(np.array, _effects(layout.game, self.coef.to_numpy(), beliefs, on))
        table = self._effects_table(pd.Series(effects, self.coef.index[: len(effects)]), jacobian, level)
        return table.drop("Intercept", errors="ignore")

    def sensitivity(self, level: float = 0.95) -> pd.DataFrame:
        """The network effects as each of the `instruments` in turn may make people attractive in itself.

        The rows are by `direct effect of` and `term`, and start with this fit's own. Each has the `estimate`, its
        `p_value`, `lower` and `upper`, and the `strength` of the instruments that remain. If those identify nothing,
        the estimate is NaN and the interval the whole line.
        """
        if self.instruments is None:
            raise FormulaError(
                "This fit rests on no instrument. It takes a network term that the default identifies."
            )
        return sensitivity(
            self, lambda kept: self.refit(self.network, method="auto", instruments=kept), level
        )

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
        self._require_independent_shocks()
        if self._rounded and isinstance(network, Network):  # what the scenario leaves alone is as in the fit
            used, columns = self._fitted[0].net, self._fitted[0].model.formula.node_columns
            same = [name for name in columns if network.attribute(name).equals(self.network.attribute(name))]
            network = network.assign(**{name: used.attribute(name) for name in same})
        return counterfactual(self._baseline, network, coef, selection, homophily, level)

    @in_float64
    def best_policy(
        self,
        budget: float,
        objective: str | Callable[[Equilibrium], Array] | None = None,
        by: str | Sequence[str] | None = None,
        cap: float | None = None,
        *,
        level: float = 0.95,
        seed: Seed = 0,
        progress: bool | None = None,
    ) -> BestPolicy:
        """The subsidies to the index of people's proposals that raise an outcome of the equilibrium the most.

        Args:
            budget, cap: The most that all nodes get together, and that one gets, in units of the index.
            objective: `"links"`, the default; those between the categories of a node column, as in
                `"links across caste"`; or a JAX function from an `Equilibrium` to a number.
            by: The node columns on which the subsidy may depend. By default, those among the fit's `types`.
            level, seed: Of the intervals that compare policies, and of the search's random starts.
        """
        self._require_independent_shocks()
        if by is None:
            layout = self._fitted[0]
            by = [
                name for name in self.types or layout.model.formula.node_columns if name in layout.net.nodes
            ]
        return best_policy(self._baseline, budget, objective, by, cap, level, seed, progress)

    @in_float64
    def goodness_of_fit(self, draws: int = 100, *, seed: Seed = 0, level: float = 0.95) -> GoodnessOfFit:
        """Observed degrees, transitivity, homophily and distances against networks drawn from the fit."""
        layout, sigma = self._fitted[0], self._probability("link")
        homophily = layout.model.formula.matched_columns
        return goodness_of_fit(
            self.network, lambda rng: layout.draw(rng, sigma), homophily, draws, seed, level
        )

    def _effects_by_variable(self, on: Outcome) -> tuple[pd.Series, np.ndarray, np.ndarray]:
        layout, beliefs = self._fitted
        if isinstance(layout.cells, GridCells):
            raise FormulaError(
                "This large fit holds its regressors on a grid, and not the variables behind them. Give by='term'."
            )
        if layout.design.offset is not None:
            raise FormulaError(
                "A variable is not moved through an offset or group effects. Give by='term', or use counterfactual()."
            )
        cells, rule = layout.cells, self.rule if on == "link" else "directed"
        mirror = None if rule == "directed" else cells.mirror
        mover = Mover(layout.model.formula, layout.design, layout.net, cells.ego, cells.alter, mirror)
        weights, probability = layout.trimmed(layout.game.pairs), LinkProbability(rule, self.shocks)
        return effects_and_jacobian(
            mover, weights, probability, self.coef.to_numpy(), layout.trimmed(beliefs)
        )

    def _effects_table(self, effects: pd.Series, jacobian: np.ndarray, level: float) -> pd.DataFrame:
        """A network term's effect is its coefficient times a mean slope, so it takes the coefficient's test.

        A term that is held has no effect, and the others assume so.
        """
        jacobian, vcov = jacobian * ~np.outer(effects != 0, np.isinf(self.se)), self.vcov.to_numpy()
        df = self._df_of(jacobian, np.nan_to_num(vcov, posinf=0))
        table = inference_table(effects, delta_method(jacobian, vcov), level, df)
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
    def _baseline(self) -> Baseline:
        """Its weak terms are those with a low F, or with an interval that is unbounded all the same."""
        weak = []
        if self.strength is not None:
            limits = self.confint().loc[self.strength.index]
            weak = self.strength.index[(self.strength < WEAK_F) | np.isinf(limits).any(axis=1)].tolist()
        return Baseline(self._fitted[0], self._probability("link"), self, weak)

    def _probability(self, on: Outcome) -> Float[np.ndarray, " cells"]:
        layout, beliefs = self._fitted
        rule = self.rule if on == "link" else "directed"
        return layout.trimmed(_probability(layout.game, self.coef.to_numpy(), beliefs, rule))

    def _recovered_plan(self) -> Mapping[str, Any]:
        errors = str(self.details["Standard errors"])
        cluster = re.match(r"clustered by '(.*)' \(", errors)
        draws = re.search(r"(\d+) draws", str(self.details.get("Bias correction", "")))
        return {
            "rule": self.rule,
            "types": self.types,
            "method": "auto" if self.method == "instrumented" else self.method,
            "shocks": self.shocks,
            "first_stage": self.first_stage_method,
            "smoothing": self.smoothing,
            "correlation": self.profile is not None,
            **({"cluster": cluster[1]} if cluster else {"vcov": errors}),
            **({"bias_correction": True, "draws": int(draws[1])} if draws else {}),
        }

    def _simulator(self, coef: pd.Series) -> Callable[[int], Network]:
        self._require_independent_shocks()
        return survey_simulator(self._fitted[0], self.network, coef.to_numpy(), self.types, self.sociability)

    def _require_independent_shocks(self) -> None:
        if self.profile is not None:
            raise FormulaError("Equilibria are solved for independent shocks. Fit with correlation=False.")

    def _knowing(self, layout: GameLayout, beliefs: np.ndarray, diagnose: Callable | None) -> "GameFit":
        """Keep what fitting has already computed, and any diagnostics that it left. A loaded fit has those."""
        vars(self).update(_fitted=(layout, beliefs), _diagnose=diagnose)
        return self

    @cached_property
    @in_float64
    def _fitted(self) -> tuple[GameLayout, Any]:
        """The layout and the beliefs. Those stay in NumPy, where no change of precision can round them."""
        model = GameModel.parse(self.formula, self.network, self.rule, self.shocks, self.statistics)
        model = model if self.group_effects is None else replace(model, effects=self.group_effects.to_numpy())
        solves = self.method in ("nested", "npl")
        used = Rounded(self.network, self.types)
        used = round_if_large(model, self.network, self.types, self.smoothing) if self._rounded else used
        options = {"first_stage": self.first_stage_method, "smoothing": self.smoothing, "grid": used.grid}
        observed = lay_out(model, used.net, types=self.types, equilibrium=solves, **options)  # type: ignore[arg-type]
        game = observed.layout.game
        beliefs = observed.layout.run(first_stage, observed.smoother, observed.sample)
        if self._equilibrium is not None:
            beliefs = observed.layout.padded(self._equilibrium)  # type: ignore[assignment]
        elif solves:
            beliefs = game.beliefs(nearest_equilibrium(game, self.coef.to_numpy(), beliefs).value)
        return observed.layout, np.asarray(beliefs)


@eqx.filter_jit
def _probability(game: Game, coef: Coef, beliefs: Beliefs, rule: Rule) -> PerCell:
    design, coef = _with_offset(game, beliefs, coef)
    return LinkProbability(rule, game.shocks)(jnp.stack([design, design[game.mirror]]), coef)


@eqx.filter_jit
def _effects(game: Game, coef: Coef, beliefs: Beliefs, on: Outcome) -> tuple[Coef, Float[Array, "p p"]]:
    drift = effects_drift(game, coef, beliefs)

    def effects(coef: Coef) -> Coef:
        design, coef = _with_offset(with_drift(game, drift, coef), beliefs, coef)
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
