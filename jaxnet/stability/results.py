"""The result of a stability fit, and what can be asked of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, UInt32

from jaxnet.errors import FormulaError, check_choice, check_count, warn
from jaxnet.formula.coefficients import Coefficients
from jaxnet.inference.inversion import InvertedTest
from jaxnet.inference.permutation import ALTERNATIVES, Alternative, permutation_table
from jaxnet.inference.relabelling import PERMUTE, Permute
from jaxnet.inference.tables import chosen_terms, delta_method, inference_table
from jaxnet.links.correlation import RHO, profile_test
from jaxnet.links.effects import OUTCOMES, LinkProbability, Outcome
from jaxnet.links.goodness import GoodnessOfFit, goodness_of_fit
from jaxnet.links.prediction import predict_pairs
from jaxnet.links.variables import BY, By, variable_effects
from jaxnet.network import Network
from jaxnet.network.blocks import pair_rows
from jaxnet.network.io.tables import Table
from jaxnet.numerics.shocks import Shocks
from jaxnet.results.fit import Fit
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_generator
from jaxnet.stability.checks import NO_PERMUTATIONS
from jaxnet.stability.counterfactual import Counterfactual, World, counterfactual
from jaxnet.stability.diagnostics import first_stage_table
from jaxnet.stability.first_stage import thresholds
from jaxnet.stability.instrumented import weakness_notes, with_inverted_rows
from jaxnet.stability.kernels import second_stage
from jaxnet.stability.kernels.second_stage import COMPARE, Compare
from jaxnet.stability.procedure import Average, Drawn, Procedure
from jaxnet.stability.simulation import settle
from jaxnet.stability.specification import Specification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxnet.dyadic import DyadicFit

Method = Literal["drawn", "instrumented"]

_PERMUTATIONS_IN_ALL = 250
_BIASED_FEEDBACK = (
    "The feedback rests on coefficients of drawn statistics, which are biased, and the intervals do not cover "
    "that. Fit with method='instrumented'."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StabilityFit(Fit):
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

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each coefficient: `estimate`, `se`, `z`, `p_value`, `lower` and `upper`.

        For `rho` and for instrumented terms, the last four come from an inverted test, and not from `se`.
        """
        table = super().tidy(level)
        if self.instruments is not None:
            table = with_inverted_rows(table, self.instruments, level, self.reference_df)
        return table

    @cached_property
    def _tests(self) -> dict[str, InvertedTest]:
        return {} if self.profile is None else {RHO: profile_test(self.profile, self._inflation)}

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
        procedure, coef, vcov = self._procedure, self.coef_by_draw.to_numpy(), self.vcov.to_numpy()
        spec = procedure.spec
        if by == "variable":
            return variable_effects(
                spec.formula,
                spec.design,
                spec.net,
                spec.pairs,
                1.0 - np.isnan(spec.links()),
                LinkProbability("bilateral" if on == "link" else "directed", self.shocks),
                coef,
                vcov,
                features=procedure.features[:, : len(spec.mirror)],
                mirror=spec.mirror if on == "link" else None,
                level=level,
                df=self.reference_df,
            )
        effects, jacobian = procedure.average(second_stage.effects, coef, on)
        estimate = pd.Series(effects, self.coef.index[: len(effects)])
        table = inference_table(estimate, delta_method(jacobian, vcov), level, self.reference_df)
        return table.drop("Intercept", errors="ignore")

    @in_float64
    def simulate(self, *, seed: Seed) -> Network:
        """A network on the same nodes, drawn from the fit.

        Where people act on beliefs, links are independent, with the probabilities of `predict`. If the statistics
        were those of the observed network, it is the end of an improving path, as in `stability.simulate`.
        """
        network = self._draw(as_generator(seed))
        for note in network.notes:
            warn(note)
        return network

    @in_float64
    def goodness_of_fit(self, draws: int = 100, *, seed: Seed = 0, level: float = 0.95) -> GoodnessOfFit:
        """Observed degrees, transitivity, homophily and distances against networks from `simulate`."""
        unstable: list[str] = []

        def draw(rng: np.random.Generator) -> Network:
            network = self._draw(rng)
            unstable.extend(network.notes)
            return network

        homophily = self._procedure.spec.formula.matched_columns
        result = goodness_of_fit(self.network, draw, homophily, draws, seed, level)
        if unstable:
            warn(
                f"{len(unstable):,} of {draws:,} drawn networks are not pairwise stable: their paths did not settle."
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
        if self.first_stage is None:
            raise FormulaError("This fit drew no networks. Give a first_stage=, and a network statistic.")
        spec = self._procedure.spec
        even = np.full(len(spec.mirror), np.nanmean(spec.links()))
        uniform = Drawn.of(spec, even, self._draws, self._seed, progress)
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
        spec, notes = self._procedure.spec, []
        spec.require_memory(draws := draws if spec.formula.features else 1)
        if self.instruments is not None:
            notes = weakness_notes(self.instruments)
        elif spec.formula.features:
            notes = [warn(_BIASED_FEEDBACK)]
        numbers = np.array(list(thresholds(seed, self._probability, spec, draws)))
        world = World(self._procedure, numbers, self.average == "regressors")
        columns = spec.formula.matched_columns if homophily is None else np.atleast_1d(homophily).tolist()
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
        test: tuple[Permute, Compare],
        alternative: Alternative,
        seed: Seed,
        progress: bool | None,
    ) -> tuple[pd.DataFrame, list[str]]:
        if self.method == "instrumented":
            raise FormulaError(NO_PERMUTATIONS)
        check_choice("permute", test[0], PERMUTE)
        check_choice("compare", test[1], COMPARE)
        check_choice("alternative", alternative, ALTERNATIVES)
        enough = -(-_PERMUTATIONS_IN_ALL // len(self.coef_by_draw))
        count = enough if permutations is None else permutations
        check_count("permutations", count)
        columns = self._columns(terms)
        procedure, estimate = self._procedure, self.coef.iloc[columns]
        if (
            not len(columns)
            or "Intercept" in estimate.index
            or columns.max() == len(procedure.spec.design.names)
        ):
            raise FormulaError(
                "Relabelling the nodes cannot test an intercept or a correlation. Name other terms."
            )
        observed, permuted = procedure.permuted(
            self.coef_by_draw.to_numpy(), columns, count, test, seed, progress
        )
        if test[1] == "effect":
            estimate = pd.Series(
                observed.mean(axis=0) * np.where(procedure.symmetric, 1, 0.5)[columns], estimate.index
            )
        return permutation_table(estimate, observed, permuted, alternative)

    def _columns(self, terms: str | Sequence[str] | None) -> np.ndarray:
        if terms is None:
            design = self._procedure.spec.design
            structural = np.array(design.feature) >= 0
            return np.flatnonzero(structural if structural.any() else np.array(design.names) != "Intercept")
        return self.coef.index.get_indexer(chosen_terms(terms, list(self.coef.index)))

    @property
    def _responds_to_links(self) -> bool:
        """Whether people are taken to see the realised network, and not to act on beliefs."""
        return self.first_stage is None and bool(self._procedure.spec.formula.features)

    def _draw(self, rng: np.random.Generator) -> Network:
        spec = self._procedure.spec
        if self._responds_to_links:
            coef, rho = (
                self.coef.to_numpy()[: len(spec.design.names)],
                0 if self.profile is None else self.coef[RHO],
            )
            steps = 100 + int(spec.net.group_sizes.max()) ** 2  # two for each pair: a longer path cycles
            return settle(spec, coef, False, self.shocks, "direct", steps, rng.integers(2**63), rho).network
        ego, alter = spec.pairs
        linked = (rng.random(len(ego)) < self._probability) & (ego < alter)
        return self.network.with_links(ego[linked], alter[linked])

    def _knowing(self, procedure: Procedure) -> "StabilityFit":
        """Keep what fitting has already computed."""
        self.__dict__["_procedure"] = procedure
        return self

    @property
    def _seed(self) -> Seed:
        return jax.random.wrap_key_data(jax.device_put(self._key))

    def _drawn(self, spec: Specification, progress: bool | None = None) -> Drawn:
        probability = None if self.first_stage is None else self.first_stage.predict()[spec.pairs]
        return Drawn.of(spec, probability, self._draws, self._seed, progress)

    @cached_property
    def _probability(self) -> Float[np.ndarray, " pairs"]:
        by_row = self._procedure.average(second_stage.probability, self.coef_by_draw.to_numpy())
        return by_row[: 2 * self.network.n_pairs]

    @cached_property
    @in_float64
    def _procedure(self) -> Procedure:
        """The same drawn networks again, for a fit that was loaded or copied."""
        spec = Specification.of(self.formula, self.network, self._draws, self.statistics)
        return Procedure.of(spec, self._drawn(spec), self.average, self.shocks)
