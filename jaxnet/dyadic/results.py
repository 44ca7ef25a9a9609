"""What the dyadic models return."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxnet.dyadic.after.counterfactual import counterfactual
from jaxnet.dyadic.after.fitted import FittedList, FittedNodeEffects, FittedPairs
from jaxnet.dyadic.after.qap import permuted_statistics
from jaxnet.dyadic.after.variables import variable_effects
from jaxnet.dyadic.effects.blocks import Blocks
from jaxnet.dyadic.kernels.reciprocity import fit_reciprocity
from jaxnet.dyadic.kernels.transitivity import excess_transitivity
from jaxnet.dyadic.listed.maximum import ListedMaximum
from jaxnet.dyadic.options import VARIANCES, DyadicOptions, Variance
from jaxnet.dyadic.simulation import sampler
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.dyadic.variance.choice import PairErrors
from jaxnet.errors import DataError, FormulaError, IdentificationError, check_choice, check_count
from jaxnet.formula.coefficients import Coefficients
from jaxnet.inference.permutation import ALTERNATIVES, Alternative, permutation_table
from jaxnet.inference.relabelling import PERMUTE, Permute
from jaxnet.inference.tables import chosen_terms, inference_table
from jaxnet.links.goodness import GoodnessOfFit, goodness_of_fit
from jaxnet.links.prediction import predict_pairs
from jaxnet.links.scenarios import Counterfactual
from jaxnet.links.variables import BY, By
from jaxnet.network import Network
from jaxnet.network.io.read import locate_pairs
from jaxnet.network.io.tables import Table
from jaxnet.network.periods import NetworkPanel
from jaxnet.numerics.distributions import BINARY, Link
from jaxnet.results.plan import ModelFit
from jaxnet.runtime.compiling import interruptible
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_generator, as_key


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinkFit(ModelFit):
    """What fits with and without effects share.

    Attributes:
        separated: With amounts, periods or group effects, the pairs that were left out as perfectly predicted.
    """

    formula: str
    network: Any  # a Network, or a NetworkPanel
    link: Link
    _slopes: pd.DataFrame  # the marginal effects and their errors
    cluster: str | None = None
    statistics: Mapping[str, Callable[..., Array]] = field(default_factory=dict)
    separated: pd.DataFrame | None = None
    _variance: Variance | None = None  # the kind that the errors turned out to be

    _call: ClassVar[str] = "jaxnet.dyadic:fit"

    @in_float64
    def predict(self, pairs: Table | None = None) -> np.ndarray:
        """The fitted probability of a link from i to j, given the others if there is a statistic; or its mean amount.

        It is an n x n matrix in the order of `network.nodes`, with zeros on the diagonal and across groups.
        Given a table of `pairs` with columns `source` and `target`, it is one value for each row. An unobserved
        pair gets NaN if it lacks a covariate, and a pair that cannot link 0. One that node effects predict
        perfectly gets its observed value. With periods, `pairs` is needed, and has their column too.
        """
        fitted, data = self._fitted(), self.network
        if not isinstance(data, NetworkPanel) and data.self_pairs is None:
            return predict_pairs(data, pairs, fitted.probability)
        if pairs is None and not isinstance(data, NetworkPanel):
            matrix, own = predict_pairs(data, None, fitted.probability), data.self_paired
            matrix[own, own] = fitted.probability(own, own)
            return matrix
        if pairs is None:
            raise DataError(f"Give pairs=, a table with the columns 'source', 'target' and {data.period!r}.")
        ego, alter = data.locate(pairs) if isinstance(data, NetworkPanel) else locate_pairs(data, pairs)
        net = fitted.specification.net
        possible = (net.group_codes[ego] == net.group_codes[alter]) & fitted.specification.can_link(
            ego, alter
        )
        possible &= (ego != alter) | np.isin(ego, net.self_paired)
        found = np.zeros(len(ego))
        found[possible] = fitted.probability(ego[possible], alter[possible])
        return found

    @in_float64
    def marginal_effects(self, *, by: By = "term", level: float = 0.95) -> pd.DataFrame:
        """The effect of each term or variable on the link probability, averaged over the observed pairs.

        With `by="term"` it is the derivative in each regressor, with the others held fixed. With `"variable"`,
        each variable moves through every term that holds it, and from 0 to 1 if it is binary or a category: the
        column `change` says how. The standard errors take the nodes, their covariates and their true effects
        as given.
        """
        check_choice("by", by, BY)
        if by == "term":
            slopes = self._slopes
            return inference_table(
                slopes["estimate"], slopes["se"], level, self.degrees_of_freedom[slopes.index]
            )
        if self._model.absorbs and self._kind == "bootstrap":
            raise FormulaError(
                "The bootstrap does not keep the node effects of its draws, which effects by variable need. Give "
                "by='term', or fit without fixed effects."
            )
        return variable_effects(self._fitted(), level)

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
        network: Network | NetworkPanel | None = None,
        coef: Coefficients | None = None,
        *,
        homophily: Sequence[str] | None = None,
        level: float = 0.95,
        progress: bool | None = None,
    ) -> Counterfactual:
        """The expected density, mean degree and homophily after a change, or the amounts, beside the fit's.

        Args:
            network: The same nodes with other attributes or pair covariates, as from `net.assign(...)`.
            coef: New values for some coefficients. They are taken as known; the others keep their variance.
            homophily: Node columns for which to report the share of links within a category. By default
                those inside `same()` in the formula.
            level: Of the intervals, which come from the delta method. Any effects stay as they are, and
                their noise counts.
            progress: Whether to show a bar. By default, in a terminal or notebook after a while.

        Example:
            >>> fit.counterfactual(coef={"same(clan)": 0}).tidy()
        """
        return counterfactual(self._fitted(), network, coef, homophily, level, progress)

    def randomization_test(
        self, column: str, within: str | None = None, cluster: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Test that a randomised node column affects nobody: see `ModelFit.randomization_test`."""
        if isinstance(self.network, NetworkPanel):
            raise FormulaError("A lottery is redrawn on one period. Fit the one after it, from net.at().")
        return super().randomization_test(column, within, cluster, **options)

    def _fitted(self) -> FittedPairs:
        options = self._model
        specification = DyadicSpecification.of(self.formula, self.network, self.statistics, options)
        errors = PairErrors(self._kind)
        if self._kind == "group":
            errors = PairErrors.clustered(specification.net, self.cluster or True)
        corrected = isinstance(self, FixedEffectsFit) and self.bias_correction
        if specification.listed is not None:
            solved = ListedMaximum.solve(specification.well_conditioned(), options)
            basis, p = solved.specification.basis, len(self.coef)
            coef = solved.parameters[:p] if basis is None else basis[:p, :p] @ solved.parameters[:p]
            return FittedList(self, specification, self.link, coef, errors, corrected, solved)
        if not isinstance(self, FixedEffectsFit):
            return FittedPairs(self, specification, self.link, self.coef.to_numpy())
        effects = np.broadcast_to(self.effects.to_numpy().T, (2, self.network.n_nodes))
        return FittedNodeEffects(
            self, specification, self.link, self.uncorrected.to_numpy(), errors, corrected, effects
        )

    @property
    def _model(self) -> DyadicOptions:
        plan = self._options
        return DyadicOptions(
            **{each.name: plan[each.name] for each in fields(DyadicOptions) if each.name in plan}
        )

    @property
    def _kind(self) -> Variance:
        return self._variance or self._recovered_plan()["vcov"]

    def _recovered_plan(self) -> Mapping[str, Any]:
        """Files without a plan say the kind of their errors only in the text of their summary."""
        kinds = {text: kind for kind, text in VARIANCES.items()}
        return {
            "link": self.link,
            "fixed_effects": isinstance(self, FixedEffectsFit),
            "bias_correction": getattr(self, "bias_correction", True),
            "vcov": kinds.get(str(self.details.get("Standard errors")), "group" if self.cluster else "pair"),
            "cluster": self.cluster or False,
        }

    @in_float64
    def _simulator(self, coef: pd.Series) -> Callable[[int], Network]:
        draw = sampler(replace(self._fitted(), coef=coef.to_numpy()))
        return in_float64(lambda seed: draw(as_generator(seed)))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DyadicFit(LinkFit):
    """A dyadic regression without effects."""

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
        if (specification := self._fitted().specification).listed is not None:
            raise FormulaError("QAP is for the links of one period. Use the standard errors of the fit.")
        if specification.statistics:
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
    """A dyadic regression with effects of nodes, groups or pairs.

    Attributes:
        uncorrected: The coefficients at the joint maximum, to which `effects`, `loglik`, `predict` and
            `simulate` belong.
        effects: Each node's effect as a `node`, or as a `sender` and a `receiver`; or each `group`'s.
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
        if self.link not in BINARY:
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

    def _independent(self, task: str) -> FittedNodeEffects:
        if not isinstance(fitted := self._fitted(), FittedNodeEffects):
            raise FormulaError(f"{task} is for the links of one period, fitted with fixed_effects=True.")
        if fitted.specification.statistics:
            names = fitted.specification.statistic_names
            raise FormulaError(f"{task} assumes that pairs are independent. Fit without {names}.")
        Blocks.of(self.network).require_memory(len(self.coef) + 24, task)
        return fitted


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TetradFit(ModelFit):
    """A tetrad logit. `dropped` lists the nodes whose links the degrees fix: `id`, `role` and `reason`."""

    dropped: pd.DataFrame
    formula: str | None = None  # with the network, None in files from before `refit`
    network: Network | None = None

    _call: ClassVar[str] = "jaxnet.dyadic:tetrad_logit"


def _test_row(name: str, estimate: float, se: float, level: float, **extra: float) -> pd.Series:
    return inference_table(pd.Series({name: estimate}), np.array([se]), level).assign(**extra).iloc[0]
