"""What the dyadic models return."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.dyadic.blocks import Blocks
from jaxnet.dyadic.kernels.effects import Parameters
from jaxnet.dyadic.kernels.reciprocity import fit_reciprocity
from jaxnet.dyadic.kernels.response import Link, response
from jaxnet.dyadic.kernels.transitivity import excess_transitivity
from jaxnet.dyadic.qap import permuted_statistics
from jaxnet.dyadic.regression import padded_response
from jaxnet.dyadic.specification import Specification
from jaxnet.dyadic.used_pairs import UsedPairs
from jaxnet.errors import FormulaError, IdentificationError, check_choice, check_count
from jaxnet.inference.permutation import ALTERNATIVES, Alternative, permutation_table
from jaxnet.inference.relabelling import PERMUTE, Permute
from jaxnet.inference.tables import chosen_terms, inference_table
from jaxnet.network import Network
from jaxnet.results.fit import Fit
from jaxnet.runtime.compiling import interruptible
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_key


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinkFit(Fit):
    """What fits with and without node effects share. `_slopes` holds the marginal effects and their errors."""

    formula: str
    network: Network
    link: Link
    _slopes: pd.DataFrame

    def marginal_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """The derivative of the link probability in each regressor, averaged over the observed pairs.

        The standard errors take the nodes, their covariates and their true effects as given.
        """
        return inference_table(self._slopes["estimate"], self._slopes["se"], level)

    def _specification(self) -> Specification:
        return Specification.read(self.formula, self.network)

    def _blank_matrix(self) -> Float[np.ndarray, "n n"]:
        n = self.network.n_nodes
        needed = 8.0 * n**2 + (200.0 + 48 * len(self.coef)) * self.network.n_pairs
        require_memory(
            needed, f"A table of all pairs of {n:,} nodes", "Compute the pairs that you need from .coef."
        )
        return np.zeros((n, n))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DyadicFit(LinkFit):
    """A dyadic regression without node effects."""

    @in_float64
    def predict(self) -> Float[np.ndarray, "n n"]:
        """Link probabilities in the order of the nodes, with 0 on the diagonal and across groups."""
        matrix = self._blank_matrix()
        ego, alter, design = self._specification().on_pairs()
        matrix[ego, alter] = padded_response(design @ self.coef.to_numpy(), self.link).mean
        return matrix

    @in_float64
    def qap(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        permutations: int = 999,
        permute: Permute = "residual",
        alternative: Alternative = "two-sided",
        seed: Seed,
    ) -> pd.DataFrame:
        """Test each of `terms` (by default all but the intercept) by refits with its nodes relabelled.

        Nodes move within their groups. `permute="residual"` relabels the term net of the others, and
        `"regressor"` the term itself. The statistic is the signed root of the likelihood ratio. Returns
        `estimate`, `p_value` and `permutations` for each term.
        """
        check_choice("permute", permute, PERMUTE)
        check_choice("alternative", alternative, ALTERNATIVES)
        check_count("permutations", permutations)
        if (specification := self._specification()).has_common_friends:
            raise FormulaError(
                "QAP holds the other regressors fixed, but common_friends() is made of the links themselves. "
                "Use the bootstrap errors."
            )
        known = [name for name in self.coef.index if name != "Intercept"]
        names = chosen_terms(known if terms is None else terms, known)
        columns = self.coef.index.get_indexer(names).tolist()
        statistics = permuted_statistics(
            specification,
            self.link,
            self.coef.to_numpy(),
            columns,
            permutations,
            permute,
            as_key(seed),
        )
        return permutation_table(self.coef[names], statistics[0], statistics[1:], alternative)[0]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FixedEffectsFit(LinkFit):
    """A dyadic regression with node effects.

    Attributes:
        uncorrected: The coefficients at the joint maximum, to which `effects`, `loglik` and `predict` belong.
        effects: Each node's effect as a `node`, or as a `sender` and a `receiver`.
        dropped: The nodes whose effects are not finite: their `id`, their `role` and the `reason`.
        bias_correction: Whether the coefficients, marginal effects and reciprocity are corrected.
    """

    uncorrected: pd.Series
    effects: pd.DataFrame
    dropped: pd.DataFrame
    bias_correction: bool

    @in_float64
    def predict(self) -> Float[np.ndarray, "n n"]:
        """Link probabilities in the order of the nodes, with 0 on the diagonal and across groups.

        A pair that the effects predict perfectly gets its observed value, or NaN if that is unknown.
        """
        matrix = self._blank_matrix()
        sample = UsedPairs.of(self._specification(), self.link)
        mean = response(sample.pairs.predictor(self._parameters(sample, finite=False)), self.link).mean
        certain = sample.blocks.observed() & ~np.asarray(sample.pairs.used)
        pairs = self.network.all_pairs()
        matrix[pairs] = np.where(certain, sample.pairs.links, mean).flat[sample.blocks.locate(*pairs)]
        return matrix

    @in_float64
    def reciprocity(self, *, level: float = 0.95) -> pd.Series:
        """The correlation ρ of a pair's two shocks in the directed probit, with its test against 0.

        Returns `estimate`, `se`, `z`, `p_value`, `lower`, `upper`, and the `uncorrected` estimate.
        """
        if not self.network.directed or self.link != "probit":
            raise FormulaError(
                'Reciprocity is a correlation of normal shocks. Fit a directed network with link="probit".'
            )
        sample = self._independent_sample("reciprocity()")
        found = interruptible(fit_reciprocity)(sample.pairs, self._parameters(sample))
        if not found.converged:
            raise IdentificationError(
                "The estimate of the reciprocity 'rho' does not exist inside (-1, 1): nearly every link is "
                "returned, or none is. If nearly all are, read the network as undirected."
            )
        rho, bias, se = map(float, found[:3])
        return _test_row("rho", rho - self.bias_correction * bias, se, level, uncorrected=rho)

    @in_float64
    def transitivity(self, *, level: float = 0.95) -> pd.Series:
        """Test for more transitive triples (triangles, if undirected) than this model explains.

        Returns the excess as `estimate`, with `se`, `z`, a two-sided `p_value`, `lower` and `upper`, and the
        `observed` and `expected` counts. The last is always corrected for the bias of the fitted effects.
        """
        if self.link == "linear":
            raise FormulaError(
                'The transitivity test needs probabilities. Fit with link="probit" or "logit".'
            )
        self.network.require_whole_links("The transitivity test")
        sample = self._independent_sample("transitivity()")
        found = interruptible(excess_transitivity)(
            sample.pairs, sample.blocks.observed(), self._parameters(sample), self.link, self.network.directed
        )
        observed, fitted, bias, se = map(float, found)
        if not se > 0:
            raise IdentificationError(
                "The model leaves the number of triples no room to vary: there is no test."
            )
        expected = fitted + bias
        return _test_row("excess", observed - expected, se, level, observed=observed, expected=expected)

    def _independent_sample(self, task: str) -> UsedPairs:
        if (specification := self._specification()).has_common_friends:
            raise FormulaError(f"{task} assumes that pairs are independent. Fit without common_friends().")
        Blocks.of(self.network).require_memory(len(self.coef) + 24, task)
        return UsedPairs.of(specification, self.link)

    def _parameters(self, sample: UsedPairs, finite: bool = True) -> Parameters:
        """The kernels' vector of parameters at the joint maximum."""
        effects = np.zeros((2, sample.blocks.node.size))
        effects[:, sample.blocks.seat] = self.effects.to_numpy().T
        effects = np.where(np.isfinite(effects), effects, 0) if finite else effects
        return jax.device_put(np.concatenate([self.uncorrected.to_numpy(), effects.ravel()]))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TetradFit(Fit):
    """A tetrad logit. `dropped` lists the nodes whose links the degrees fix: `id`, `role` and `reason`."""

    dropped: pd.DataFrame


def _test_row(name: str, estimate: float, se: float, level: float, **extra: float) -> pd.Series:
    return inference_table(pd.Series({name: estimate}), np.array([se]), level).assign(**extra).iloc[0]
