"""What the dyadic models return."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxnet.dyadic.blocks import Blocks
from jaxnet.dyadic.counterfactual import Counterfactual, counterfactual
from jaxnet.dyadic.fitted import Fitted
from jaxnet.dyadic.kernels.reciprocity import fit_reciprocity
from jaxnet.dyadic.kernels.response import Link
from jaxnet.dyadic.kernels.transitivity import excess_transitivity
from jaxnet.dyadic.qap import permuted_statistics
from jaxnet.dyadic.simulation import sampler
from jaxnet.dyadic.specification import Specification
from jaxnet.dyadic.variables import variable_effects
from jaxnet.dyadic.variance import VARIANCES, Errors
from jaxnet.errors import FormulaError, IdentificationError, check_choice, check_count
from jaxnet.formula.coefficients import Coefficients
from jaxnet.inference.permutation import ALTERNATIVES, Alternative, permutation_table
from jaxnet.inference.relabelling import PERMUTE, Permute
from jaxnet.inference.tables import chosen_terms, inference_table
from jaxnet.links.goodness import GoodnessOfFit, goodness_of_fit
from jaxnet.links.prediction import predict_pairs
from jaxnet.links.variables import BY, By
from jaxnet.network import Network
from jaxnet.network.io.tables import Table
from jaxnet.results.fit import Fit
from jaxnet.runtime.compiling import interruptible
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_generator, as_key


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinkFit(Fit):
    """What fits with and without node effects share. `_slopes` holds the marginal effects and their errors."""

    formula: str
    network: Network
    link: Link
    _slopes: pd.DataFrame
    cluster: str | None = None
    statistics: Mapping[str, Callable[..., Array]] = field(default_factory=dict)

    @in_float64
    def predict(self, pairs: Table | None = None) -> np.ndarray:
        """The fitted probability of a link from i to j, given the other links if the formula has a statistic.

        It is an n x n matrix in the order of `network.nodes`, with zeros on the diagonal and across groups.
        Given a table of `pairs` with columns `source` and `target`, it is one value for each row. An unobserved
        pair gets NaN if it lacks a covariate, and a pair that cannot link 0. One that node effects predict
        perfectly gets its observed value.
        """
        return predict_pairs(self.network, pairs, self._fitted().probability)

    @in_float64
    def marginal_effects(self, *, by: By = "term", level: float = 0.95) -> pd.DataFrame:
        """The effect of each term or variable on the link probability, averaged over the observed pairs.

        With `by="term"` it is the derivative in each regressor, with the others held fixed. With `"variable"`,
        each variable moves through every term that holds it, and from 0 to 1 if it is binary or a category: the
        column `change` says how. The standard errors take the nodes, their covariates and their true effects
        as given.
        """
        check_choice("by", by, BY)
        if by == "variable":
            return variable_effects(self._fitted(), level, self.reference_df)
        return inference_table(self._slopes["estimate"], self._slopes["se"], level, self.reference_df)

    @in_float64
    def simulate(self, *, seed: Seed) -> Network:
        """A network on the same nodes, drawn from the fit. Pairs that were unobserved stay so.

        Links are independent or, with `common_friends()` or `two_paths()`, the end of a Gibbs chain.
        """
        return sampler(self._fitted())(as_generator(seed))

    @in_float64
    def goodness_of_fit(self, draws: int = 100, *, seed: Seed = 0, level: float = 0.95) -> GoodnessOfFit:
        """Observed degrees, transitivity, homophily and distances against networks drawn from the fit."""
        fitted = self._fitted()
        homophily = fitted.specification.formula.matched_columns
        return goodness_of_fit(self.network, sampler(fitted), homophily, draws, seed, level)

    @in_float64
    def counterfactual(
        self,
        network: Network | None = None,
        coef: Coefficients | None = None,
        *,
        homophily: Sequence[str] | None = None,
        level: float = 0.95,
        progress: bool | None = None,
    ) -> Counterfactual:
        """The expected density, mean degree and homophily after a change, beside those of the fit.

        Args:
            network: The same nodes with other attributes or pair covariates, as from `net.assign(...)`.
            coef: New values for some coefficients. They are taken as known; the others keep their variance.
            homophily: Node columns for which to report the share of links within a category. By default
                those inside `same()` in the formula.
            level: Of the intervals, which come from the delta method. Node effects stay as they are, and
                their noise counts.
            progress: Whether to show a bar. By default, in a terminal or notebook after a while.

        Example:
            >>> fit.counterfactual(coef={"same(clan)": 0}).tidy()
        """
        return counterfactual(self._fitted(), self, network, coef, homophily, level, progress)

    def _fitted(self) -> Fitted:
        specification = Specification.read(self.formula, self.network, self.statistics)
        return Fitted(specification, self.link, self.coef.to_numpy(), self.vcov.to_numpy(), self._errors())

    def _errors(self) -> Errors:
        kind = {text: kind for kind, text in VARIANCES.items()}.get(
            str(self.details.get("Standard errors")), "pair"
        )
        if self.cluster or kind == "group":
            return Errors.clustered(self.network, self.cluster or True)
        return Errors(kind)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DyadicFit(LinkFit):
    """A dyadic regression without node effects."""

    @in_float64
    def qap(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        permutations: int = 999,
        permute: Permute = "residual",
        alternative: Alternative = "two-sided",
        seed: Seed = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Test each of `terms` (by default all but the intercept) by refits with its nodes relabelled.

        Nodes move within their groups. `permute="residual"` relabels the term net of the others, and
        `"regressor"` the term itself. The statistic is the signed root of the likelihood ratio. Returns
        `estimate`, `p_value` and `permutations` for each term.
        """
        check_choice("permute", permute, PERMUTE)
        check_choice("alternative", alternative, ALTERNATIVES)
        check_count("permutations", permutations)
        if (specification := self._fitted().specification).statistics:
            raise FormulaError(
                f"QAP holds the other regressors fixed, but {specification.statistic_names} is made of the links "
                "themselves. Use the standard errors of the fit."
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
            progress,
        )
        return permutation_table(self.coef[names], statistics[0], statistics[1:], alternative)[0]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FixedEffectsFit(LinkFit):
    """A dyadic regression with node effects.

    Attributes:
        uncorrected: The coefficients at the joint maximum, to which `effects`, `loglik`, `predict` and
            `simulate` belong.
        effects: Each node's effect as a `node`, or as a `sender` and a `receiver`.
        dropped: The nodes whose effects are not finite: their `id`, their `role` and the `reason`.
        bias_correction: Whether the coefficients, marginal effects and reciprocity are corrected.
    """

    uncorrected: pd.Series
    effects: pd.DataFrame
    dropped: pd.DataFrame
    bias_correction: bool

    @in_float64
    def reciprocity(self, *, level: float = 0.95) -> pd.Series:
        """The correlation ρ of a pair's two shocks in the directed probit, with its test against 0.

        Returns `estimate`, `se`, `z`, `p_value`, `lower`, `upper`, and the `uncorrected` estimate.
        """
        if not self.network.directed or self.link != "probit":
            raise FormulaError(
                'Reciprocity is a correlation of normal shocks. Fit a directed network with link="probit".'
            )
        fitted = self._independent("reciprocity()")
        found = interruptible(fit_reciprocity)(fitted.sample.pairs, fitted.parameters)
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
        model = self._independent("transitivity()")
        sample = model.sample
        found = interruptible(excess_transitivity)(
            sample.pairs, sample.blocks.observed(), model.parameters, self.link, self.network.directed
        )
        observed, fitted, bias, se = map(float, found)
        if not se > 0:
            raise IdentificationError(
                "The model leaves the number of triples no room to vary: there is no test."
            )
        expected = fitted + bias
        return _test_row("excess", observed - expected, se, level, observed=observed, expected=expected)

    def _independent(self, task: str) -> Fitted:
        if (fitted := self._fitted()).specification.statistics:
            names = fitted.specification.statistic_names
            raise FormulaError(f"{task} assumes that pairs are independent. Fit without {names}.")
        Blocks.of(self.network).require_memory(len(self.coef) + 24, task)
        return fitted

    def _fitted(self) -> Fitted:
        specification = Specification.read(self.formula, self.network, self.statistics, intercept=False)
        effects = np.broadcast_to(self.effects.to_numpy().T, (2, self.network.n_nodes))
        coef, vcov = self.uncorrected.to_numpy(), self.vcov.to_numpy()
        return Fitted(specification, self.link, coef, vcov, self._errors(), effects, self.bias_correction)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TetradFit(Fit):
    """A tetrad logit. `dropped` lists the nodes whose links the degrees fix: `id`, `role` and `reason`."""

    dropped: pd.DataFrame


def _test_row(name: str, estimate: float, se: float, level: float, **extra: float) -> pd.Series:
    return inference_table(pd.Series({name: estimate}), np.array([se]), level).assign(**extra).iloc[0]
