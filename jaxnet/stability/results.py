"""The result of a stability fit, and what can be asked of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, UInt32

from jaxnet.errors import FormulaError, check_choice, check_count
from jaxnet.inference.permutation import ALTERNATIVES, Alternative, permutation_table
from jaxnet.inference.relabelling import PERMUTE, Permute
from jaxnet.inference.tables import chosen_terms, delta_method, inference_table
from jaxnet.links.effects import OUTCOMES, Outcome
from jaxnet.network import Network
from jaxnet.numerics.shocks import Shocks
from jaxnet.results.fit import Fit
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed
from jaxnet.stability.checks import SPLIT_THE_DATA
from jaxnet.stability.kernels import second_stage
from jaxnet.stability.procedure import Average, Procedure
from jaxnet.stability.specification import Specification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxnet.dyadic import DyadicFit

_PERMUTATIONS_IN_ALL = 250


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StabilityFit(Fit):
    """A bilateral model of links with network statistics among its regressors.

    Attributes:
        first_stage: The probit behind the drawn networks, or None if the observed network was used.
        coef_by_draw: The estimate from each second stage, one row each. `coef` is their mean.
        permutation_test: The table of `qap()` that `fit` computed, or None.
        formula, network, shocks, average: As in the call.
    """

    first_stage: "DyadicFit | None"
    coef_by_draw: pd.DataFrame
    permutation_test: pd.DataFrame | None = None
    formula: str
    network: Network
    shocks: Shocks
    average: Average
    _draws: int
    _key: UInt32[np.ndarray, " words"]  # the seed of the drawn networks

    @in_float64
    def predict(self) -> Float[np.ndarray, "n n"]:
        """The probability of each link, averaged over draws; 0 on the diagonal and across groups."""
        n, procedure = self.network.n_nodes, self._procedure
        require_memory(8.0 * n**2, "A prediction for every pair", SPLIT_THE_DATA)
        matrix = np.zeros((n, n))
        by_row = procedure.average(second_stage.probability, self.coef_by_draw.to_numpy())
        matrix[procedure.spec.pairs] = by_row[: 2 * self.network.n_pairs]
        return matrix

    @in_float64
    def marginal_effects(self, on: Outcome = "link", *, level: float = 0.95) -> pd.DataFrame:
        """The derivative of the probability of a link or a proposal in each regressor, over pairs and draws.

        For a link the regressor rises on both sides. Comola (2016) reports effects on a proposal. The rest
        of the network is held fixed, and standard errors are by the delta method.
        """
        check_choice("on", on, OUTCOMES)
        effects, jacobian = self._procedure.average(second_stage.effects, self.coef_by_draw.to_numpy(), on)
        se = delta_method(jacobian, self.vcov.to_numpy())
        return inference_table(pd.Series(effects, self.coef.index), se, level).drop(
            "Intercept", errors="ignore"
        )

    @in_float64
    def qap(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        permutations: int | None = None,
        permute: Permute = "residual",
        alternative: Alternative = "two-sided",
        seed: Seed,
    ) -> pd.DataFrame:
        """Test each term by relabelling its nodes, within groups, and fitting again (P2, steps 5 to 7).

        Args:
            terms: By default those with a network statistic or, if there is none, all but the intercept.
            permutations: The number for each draw and term; by default enough for 250 over all draws.
            permute: "regressor" relabels the term and compares coefficients, as the paper does. "residual"
                relabels what the other terms do not explain of it, and compares z ratios.
            alternative: "less" is the paper's one-sided p-value.

        Returns:
            Each term's `estimate`, `p_value` and number of `permutations`.
        """
        return self._qap(terms, permutations, permute, alternative, seed)[0]

    @in_float64
    def plot_draws(self, terms: str | Sequence[str] | None = None) -> "Figure":
        """How each coefficient varies over the drawn networks (Comola 2016, Figures 3 and 4)."""
        from jaxnet.stability.plots import plot_draws

        if len(self.coef_by_draw) < 2:
            raise FormulaError(
                "This fit has one second stage, so there is no spread to plot. Fit with a first stage, "
                "several draws and average='coefficients'."
            )
        return plot_draws(self.coef_by_draw.iloc[:, self._columns(terms)])

    def _qap(
        self,
        terms: str | Sequence[str] | None,
        permutations: int | None,
        permute: Permute,
        alternative: Alternative,
        seed: Seed,
    ) -> tuple[pd.DataFrame, list[str]]:
        check_choice("permute", permute, PERMUTE)
        check_choice("alternative", alternative, ALTERNATIVES)
        enough = -(-_PERMUTATIONS_IN_ALL // len(self.coef_by_draw))
        count = enough if permutations is None else permutations
        check_count("permutations", count)
        columns = self._columns(terms)
        if not len(columns) or "Intercept" in self.coef.index[columns]:
            raise FormulaError("Relabelling the nodes cannot test an intercept. Name other terms.")
        observed, permuted = self._procedure.permuted(columns, count, permute, seed)
        return permutation_table(self.coef.iloc[columns], observed, permuted, alternative)

    def _columns(self, terms: str | Sequence[str] | None) -> np.ndarray:
        names = self.coef.index
        if terms is None:
            structural = np.array(self._procedure.spec.design.feature) >= 0
            return np.flatnonzero(structural if structural.any() else names != "Intercept")
        return names.get_indexer(chosen_terms(terms, list(names)))

    def _knowing(self, procedure: Procedure) -> "StabilityFit":
        """Keep what fitting has already computed."""
        self.__dict__["_procedure"] = procedure
        return self

    @cached_property
    def _procedure(self) -> Procedure:
        """The same drawn networks again, for a fit that was loaded or copied."""
        spec = Specification.of(self.formula, self.network, self._draws)
        key = jax.random.wrap_key_data(jax.device_put(self._key))
        return Procedure.of(spec, self.first_stage, self._draws, self.average, self.shocks, key)
