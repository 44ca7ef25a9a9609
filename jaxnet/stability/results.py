"""The result of a stability fit, and what can be asked of it."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, UInt32

from jaxnet.errors import Caution, FormulaError, check_choice, check_count, warn
from jaxnet.formula.coefficients import Coefficients
from jaxnet.inference.inversion import InvertedTest
from jaxnet.inference.permutation import ALTERNATIVES, Alternative, permutation_table
from jaxnet.inference.relabelling import PERMUTE, Permute
from jaxnet.inference.tables import chosen_terms
from jaxnet.links.correlation import RHO, profile_test
from jaxnet.links.effects import OUTCOMES, LinkProbability, Outcome
from jaxnet.links.goodness import GoodnessOfFit, goodness_of_fit
from jaxnet.links.moves import Mover
from jaxnet.links.prediction import predict_pairs
from jaxnet.links.variables import BY, By, effects_and_jacobian
from jaxnet.network import Network
from jaxnet.network.blocks import pair_rows
from jaxnet.network.io.tables import Table
from jaxnet.numerics.shocks import Shocks
from jaxnet.results.plan import ModelFit
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_generator
from jaxnet.stability.after.counterfactual import Counterfactual, Expectations, counterfactual
from jaxnet.stability.after.diagnostics import first_stage_table
from jaxnet.stability.after.sensitivity import sensitivity_table
from jaxnet.stability.checks import NO_PERMUTATIONS
from jaxnet.stability.estimators.first_stage import thresholds
from jaxnet.stability.estimators.instrumented import instrumented_test, weakness_notes
from jaxnet.stability.estimators.plan import Method
from jaxnet.stability.estimators.second_stages import Average, DrawnNetworks, SecondStages
from jaxnet.stability.kernels import second_stage
from jaxnet.stability.kernels.second_stage import COMPARE, Compare, mean_over_draws
from jaxnet.stability.simulation import settle
from jaxnet.stability.specification import StabilitySpecification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxnet.dyadic import DyadicFit

_PERMUTATIONS_IN_ALL = 250
_BIASED_FEEDBACK = (
    "The feedback rests on coefficients of drawn statistics, which are biased, and the intervals do not cover "
    "that. Fit with method='instrumented'."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StabilityFit(ModelFit):
    """A bilateral model of links with network statistics among its regressors.

    Attributes:
        first_stage: The probit behind the drawn networks, or None if the observed network was used.
        coef_by_draw: The estimate from each second stage, one row each. `coef` is their mean.
        permutation_test: The table of `qap()` that `fit` computed, or None.
        instruments: If instrumented, a row for each network term. `strength` is the squared z ratio of its
            instrument, net of the others, like a first-stage F. `endogeneity` is the correlation between the
            noise in that instrument's relevance and the error of the estimate.
        profile: With `correlation=True`, the profile `loglik` and its `slope` at some values of `rho`.
        formula, network, shocks, average, method, statistics: As in the call.
    """

    first_stage: "DyadicFit | None"
    coef_by_draw: pd.DataFrame
    permutation_test: pd.DataFrame | None = None
    formula: str
    network: Network
    shocks: Shocks
    average: Average
    method: Method = "drawn"
    statistics: Mapping[str, Callable[..., Array]] = field(default_factory=dict)
    instruments: pd.DataFrame | None = None
    profile: pd.DataFrame | None = None
    _inflation: float = 1.0  # of the variance of rho, by dependence between links
    _draws: int
    _key: UInt32[np.ndarray, " words"]  # the seed of the drawn networks

    _call: ClassVar[str] = "jaxnet.stability:fit"
    _formula_options: ClassVar[tuple[str, ...]] = ("first_stage",)

    @in_float64
    def predict(self, pairs: Table | None = None) -> np.ndarray:
        """The probability of each link, averaged over draws.

        It is an n x n matrix in the order of `network.nodes`, with zeros on the diagonal and across groups.
        Given a table of `pairs` with columns `source` and `target`, it is one value for each row.
        """
        net = self.network
        return predict_pairs(net, pairs, lambda ego, alter: self._probability[pair_rows(net, ego, alter)])

    @in_float64
    def marginal_effects(self, on: Outcome = "link", *, by: By = "term", level: float = 0.95) -> pd.DataFrame:
        """Effects on the probability of a link or a proposal, averaged over pairs and draws.

        The rest of the network is held fixed, and standard errors are by the delta method.

        Args:
            by: "term" gives the derivative in each regressor, which for a link rises on both sides. "variable"
                moves each variable through every term that holds it, and from 0 to 1 if it is binary or a
                category. One node's attribute or one side's geodesic gain then moves on that side alone.
        """
        check_choice("on", on, OUTCOMES)
        check_choice("by", by, BY)
        stages, coef = self._stages, self.coef_by_draw.to_numpy()
        spec, changes = stages.spec, {}
        if by == "variable":
            changes["change"], effects, jacobian = effects_and_jacobian(
                Mover(
                    spec.formula, spec.design, spec.net, *spec.pairs, spec.mirror if on == "link" else None
                ),
                1.0 - np.isnan(spec.links()),
                LinkProbability("bilateral" if on == "link" else "directed", self.shocks),
                coef,
                stages.features[:, : len(spec.mirror)],
            )
        else:
            effects, jacobian = mean_over_draws(
                second_stage.effects, stages.features, coef, stages.sample, on
            )
        # Where a term is not identified, the others' effects assume that it has none.
        jacobian[np.ix_(effects != 0, np.isinf(self.se))] = 0
        rows = changes["change"].index if changes else self.coef.index[: len(effects)]
        table = self._derived(pd.Series(effects, rows), jacobian, level)
        return table.assign(**changes).drop("Intercept", errors="ignore")

    def sensitivity(self, level: float = 0.95) -> pd.DataFrame:
        """The network terms of an instrumented fit, when each excluded covariate may affect links directly.

        Each term of the first stage that the formula leaves out is added to it in turn, and then all at once.

        Returns:
            By the covariate that has a direct effect and by network term: the `estimate`, `lower`, `upper`,
            `p_value` and the instrument's `strength`; and `direct_p_value`, for the test that the covariate has no
            such effect. Where the moments have no root, there is no estimate and the interval is the whole line.
        """
        if self.instruments is None:
            raise FormulaError(
                "Only an instrumented fit estimates a size that could move. Give method='instrumented'."
            )
        return sensitivity_table(self, self._stages.spec, level)

    @in_float64
    def simulate(self, *, seed: Seed) -> Network:
        """A network on the same nodes, drawn from the fit.

        Where people act on beliefs, links are independent, with the probabilities of `predict`. If the statistics
        were those of the observed network, it is the end of an improving path, as in `stability.simulate`.
        """
        network = self._draw(as_generator(seed), self.coef)
        for note in network.notes:
            warn(note, "not-stable")
        return network

    @in_float64
    def goodness_of_fit(self, draws: int = 100, *, seed: Seed = 0, level: float = 0.95) -> GoodnessOfFit:
        """Observed degrees, transitivity, homophily and distances against networks from `simulate`."""
        unstable: list[str] = []

        def draw(rng: np.random.Generator) -> Network:
            network = self._draw(rng, self.coef)
            unstable.extend(network.notes)
            return network

        homophily = self._stages.spec.formula.matched_columns
        result = goodness_of_fit(self.network, draw, homophily, draws, seed, level)
        if unstable:
            warn(
                f"{len(unstable):,} of {draws:,} drawn networks are not pairwise stable: their paths did not settle.",
                "not-stable",
            )
        return result

    @in_float64
    def first_stage_check(self, *, level: float = 0.95, progress: bool | None = None) -> pd.DataFrame:
        """The fit's drawn networks beside the observed one (Comola 2016, section 7.1 and Table 1).

        The rows are the density, the share of observed links that a network has, the density where each binary
        term of the first stage is 1, the share of nodes with few links, and the spread of each statistic over
        ordered pairs. The columns are the `observed` value, the `mean`, `lower` and `upper` of the draws, and
        the mean over `uniform` networks, in which all pairs are equally likely to link.
        """
        if self.first_stage is None or self.unidentified:
            raise FormulaError(
                "This fit drew no networks. Give a network statistic, and a first_stage= that identifies it."
            )
        spec = self._stages.spec
        even = np.full(len(spec.mirror), np.nanmean(spec.links()))
        uniform = DrawnNetworks.of(spec, even, self._draws, self._seed, progress)
        return first_stage_table(spec, self.first_stage.formula, self._drawn(spec, progress), uniform, level)

    @in_float64
    def counterfactual(
        self,
        network: Network | None = None,
        coef: Coefficients | None = None,
        *,
        homophily: Sequence[str] | None = None,
        draws: int = 50,
        level: float = 0.95,
        seed: Seed = 0,
        progress: bool | None = None,
    ) -> Counterfactual:
        """The expected network before and after a change, each with beliefs that agree with it.

        Beliefs start from the fit's predictions and adjust until they settle, which selects the equilibrium.

        Args:
            network: The same nodes with other attributes or pair covariates, as from `net.assign(...)`.
            coef: New values for some coefficients. They are taken as known; the others keep their variance.
            homophily: Node columns for which to report the share of links within a category. By default
                those inside `same()` in the formula.
            draws, seed: The drawn networks over which people expect the statistics.
            level: Of the intervals, which come from the delta method through the equilibrium.
        """
        check_count("draws", draws)
        if self._responds_to_links:
            raise FormulaError(
                "With first_stage=None people respond to the realised network, so the model may have many stable "
                "networks and does not say which forms. Fit with a first stage, or compare jaxnet.stability."
                "simulate from several starts."
            )
        spec, notes = self._stages.spec, []
        if self.instruments is not None:
            notes = weakness_notes(self.instruments)
        elif spec.formula.features and not self.unidentified:
            notes = [warn(_BIASED_FEEDBACK, "drawn-statistics")]
        world = self._expectations(draws, seed)
        columns = spec.formula.homophily_columns(homophily)
        return counterfactual(self, world, self._probability, network, coef, columns, level, notes, progress)

    @in_float64
    def qap(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        permutations: int | None = None,
        permute: Permute = "residual",
        alternative: Alternative = "two-sided",
        compare: Compare = "coefficient",
        seed: Seed = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Test each term by relabelling its nodes, within groups, and fitting again (P2, steps 5 to 7).

        Args:
            terms: By default those with a network statistic or, if there is none, all but the intercept.
            permutations: The number for each draw and term; by default enough for 250 over all draws.
            permute: "regressor" relabels the term and compares coefficients, as the paper does. "residual"
                relabels what the other terms do not explain of it, and compares z ratios.
            alternative: "less" is the paper's one-sided p-value.
            compare: "effect" compares the term's marginal effect on a link instead. Its `estimate` is the effect
                of one side's regressor, or of both if the two are always equal.

        Returns:
            Each term's `estimate`, `p_value` and number of `permutations`.
        """
        return self._qap(terms, permutations, (permute, compare), alternative, seed, progress)[0]

    @in_float64
    def plot_draws(self, terms: str | Sequence[str] | None = None) -> "Figure":
        """How each coefficient varies over the drawn networks (Comola 2016, Figures 3 and 4)."""
        from jaxnet.stability.after.plots import plot_draws

        if len(self.coef_by_draw) < 2:
            raise FormulaError(
                "This fit has one second stage, so there is no spread to plot. Fit with a first stage, "
                "several draws and average='coefficients'."
            )
        return plot_draws(self.coef_by_draw.iloc[:, self._columns(terms)])

    def _with_qap(self, permutations: int | None, seed: Seed, progress: bool | None) -> "StabilityFit":
        """The fit with its default permutation test, of the terms that a shuffle within groups can test."""
        terms, notes = [], list(self.notes)
        for column in self._columns(None):
            try:
                self._stages.require_shuffled(np.array([column]))
                terms.append(self.coef.index[column])
            except FormulaError as refusal:
                notes.append(Caution(str(refusal), "not-permuted"))
        if not terms:
            return replace(self, notes=tuple(notes))
        table, failures = self._qap(
            terms, permutations, ("residual", "coefficient"), "two-sided", seed, progress
        )
        p_values = {f"QAP p-value of {term}": float(p_value) for term, p_value in table["p_value"].items()}
        return replace(
            self, permutation_test=table, details={**self.details, **p_values}, notes=(*notes, *failures)
        )

    def _qap(
        self,
        terms: str | Sequence[str] | None,
        permutations: int | None,
        test: tuple[Permute, Compare],
        alternative: Alternative,
        seed: Seed,
        progress: bool | None,
    ) -> tuple[pd.DataFrame, list[str]]:
        if self.method == "instrumented":
            raise FormulaError(NO_PERMUTATIONS)
        if self.unidentified:
            raise FormulaError(
                "This fit has a term that is not identified. Give first_stage= an excluded instrument."
            )
        check_choice("permute", test[0], PERMUTE)
        check_choice("compare", test[1], COMPARE)
        check_choice("alternative", alternative, ALTERNATIVES)
        enough = -(-_PERMUTATIONS_IN_ALL // len(self.coef_by_draw))
        count = enough if permutations is None else permutations
        check_count("permutations", count)
        columns = self._columns(terms)
        stages, estimate = self._stages, self.coef.iloc[columns]
        if (
            not len(columns)
            or "Intercept" in estimate.index
            or columns.max() == len(stages.spec.design.names)
        ):
            raise FormulaError(
                "Relabelling the nodes cannot test an intercept or a correlation. Name other terms."
            )
        stages.require_shuffled(columns)
        observed, permuted = stages.permuted(
            self.coef_by_draw.to_numpy(), columns, count, test, seed, progress
        )
        if test[1] == "effect":
            estimate = pd.Series(
                observed.mean(axis=0) * np.where(stages.symmetric, 1, 0.5)[columns], estimate.index
            )
        return permutation_table(estimate, observed, permuted, alternative)

    def _columns(self, terms: str | Sequence[str] | None) -> np.ndarray:
        if terms is None:
            design = self._stages.spec.design
            structural = np.array(design.feature) >= 0
            return np.flatnonzero(structural if structural.any() else np.array(design.names) != "Intercept")
        return self.coef.index.get_indexer(chosen_terms(terms, list(self.coef.index)))

    @property
    def _responds_to_links(self) -> bool:
        """Whether people are taken to see the realised network, and not to act on beliefs."""
        return self.first_stage is None and bool(self._stages.spec.formula.features)

    def _draw(self, rng: np.random.Generator, coef: pd.Series, chances: np.ndarray | None = None) -> Network:
        spec = self._stages.spec
        if self._responds_to_links:
            tastes, rho = coef.to_numpy()[: len(spec.design.names)], 0 if self.profile is None else coef[RHO]
            steps = 100 + int(spec.net.group_sizes.max()) ** 2  # two for each pair: a longer path cycles
            return settle(spec, tastes, False, self.shocks, "direct", steps, rng.integers(2**63), rho).network
        ego, alter = spec.pairs
        linked = (rng.random(len(ego)) < (self._probability if chances is None else chances)) & (ego < alter)
        if chances is None:
            return self.network.with_links(ego[linked], alter[linked])
        listed = linked | (
            (gaps := np.isnan(spec.links())) & (ego < alter)
        )  # another survey would miss as many
        return self.network.with_links(ego[listed], alter[listed], np.where(gaps, np.nan, 1.0)[listed])

    def _expectations(self, draws: int, seed: Seed) -> Expectations:
        stages, spec = self._stages, self._stages.spec
        spec.require_memory(draws := draws if spec.formula.features else 1)
        numbers = np.array(list(thresholds(seed, self._probability, spec, draws)))
        return Expectations(spec, stages.sample, numbers, self.average == "regressors")

    @in_float64
    def _simulator(self, coef: pd.Series) -> Callable[[int], Network]:
        """People's beliefs first adjust to these coefficients."""
        chances = None
        if not self._responds_to_links:
            chances = self._expectations(max(self._draws, 50), self._seed).equilibrium(
                coef.to_numpy(), self._probability
            )
        return in_float64(lambda seed: self._draw(as_generator(seed), coef, chances))

    def _recovered_plan(self) -> Mapping[str, Any]:
        errors = str(self.details["Standard errors"])
        clustered = re.match(r"clustered by (.*) \(", errors)
        return {
            "first_stage": None if self.first_stage is None else self.first_stage.formula,
            "method": self.method,
            "draws": self._draws,
            "permutations": 0 if self.permutation_test is None else None,
            "average": self.average,
            "correlation": self.profile is not None,
            "vcov": "pair" if errors.startswith("independent") else "dyadic",
            "cluster": clustered[1][1:-1] if clustered else False,
            "shocks": self.shocks,
        }

    @cached_property
    def _tests(self) -> dict[str, InvertedTest]:
        if self.instruments is None:
            return {} if self.profile is None else {RHO: profile_test(self.profile, self._inflation)}
        table = pd.concat(
            [self.coef, self.se, self.instruments, self.degrees_of_freedom], axis=1, join="inner"
        )
        return {term: instrumented_test(*row) for term, row in table.iterrows()}

    def _knowing(self, stages: SecondStages) -> "StabilityFit":
        """Keep what fitting has already computed."""
        self.__dict__["_stages"] = stages
        return self

    @property
    def _seed(self) -> Seed:
        return jax.random.wrap_key_data(jax.device_put(self._key))

    def _drawn(self, spec: StabilitySpecification, progress: bool | None = None) -> DrawnNetworks:
        probability = None if self.first_stage is None else self.first_stage.predict()[spec.pairs]
        return DrawnNetworks.of(spec, probability, self._draws, self._seed, progress)

    @cached_property
    def _probability(self) -> Float[np.ndarray, " pairs"]:
        stages, coef = self._stages, self.coef_by_draw.to_numpy()
        by_row = mean_over_draws(second_stage.probability, stages.features, coef, stages.sample)
        return by_row[: 2 * self.network.n_pairs]

    @cached_property
    @in_float64
    def _stages(self) -> SecondStages:
        """The same drawn networks again, for a fit that was loaded or copied."""
        spec = StabilitySpecification.of(self.formula, self.network, self._draws, self.statistics)
        return SecondStages.of(spec, self._drawn(spec), self.average, self.shocks)
