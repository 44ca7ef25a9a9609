"""The options of a fit, checked against its data: where `fit` and `prepare` both start."""

from dataclasses import dataclass
from typing import Any, Literal, cast

import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from jaxnet import dyadic
from jaxnet.errors import FormulaError, check_choice, check_count
from jaxnet.inference.clusters import Clusters
from jaxnet.links.correlation import RHO, check_correlation
from jaxnet.network import Network
from jaxnet.numerics.shocks import SHOCKS, Shocks
from jaxnet.runtime.random import Seed, as_key
from jaxnet.stability.checks import require_known_links
from jaxnet.stability.estimators.first_stage import excluded_instruments
from jaxnet.stability.estimators.second_stages import AVERAGES, Average
from jaxnet.stability.estimators.variance import Variance, link_dependence
from jaxnet.stability.kernels.dependence import SharedEnds
from jaxnet.stability.specification import StabilitySpecification
from jaxnet.statistics.catalogue import Statistics

Method = Literal["drawn", "instrumented"]

_DRAWS = {"drawn": 50, "instrumented": 200}
_FEWEST_DRAWS = 20  # beyond one for each coefficient, for a variance over drawn networks


@dataclass(frozen=True, eq=False)
class StabilityPlan:
    """A model that is ready to estimate.

    Attributes:
        first: The first stage, if the formula has a statistic for it to predict.
        excluded: Its regressors that the formula leaves out.
        free: Which of the `names` can be estimated. Without an excluded instrument, drawn statistics cannot.
        keys: For the drawn networks, and for the permutations.
    """

    spec: StabilitySpecification
    names: list[str]
    free: Bool[np.ndarray, " p"]
    first: dyadic.DyadicFit | None
    excluded: list[str]
    draws: int
    average: Average
    clusters: Clusters
    dependence: SharedEnds
    keys: tuple[PRNGKeyArray, ...]

    @classmethod
    def of(
        cls,
        formula: str,
        net: Network,
        first_stage: str | None,
        method: Method,
        draws: int | None,
        average: Average,
        correlation: bool,
        vcov: Variance,
        cluster: bool | str,
        shocks: Shocks,
        statistics: Statistics,
        seed: Seed,
    ) -> "StabilityPlan":
        """From the arguments of `fit`."""
        check_choice("method", method, _DRAWS)
        check_choice("average", average, AVERAGES)
        check_choice("shocks", shocks, SHOCKS)
        check_count("draws", draws := _DRAWS[method] if draws is None else draws)
        spec = StabilitySpecification.of(formula, net, 1 if first_stage is None else int(draws), statistics)
        check_correlation(correlation, "bilateral", shocks, spec.design.names)
        net.require_variation()
        if method == "instrumented":
            _check_instrumented(spec, first_stage, draws, correlation)
            average = "regressors"

        names, clusters = [*spec.design.names, *[RHO] * correlation], Clusters.of(net, cluster)
        first: Any = None
        free, excluded = np.ones(len(names), bool), []
        if spec.formula.features and first_stage is None:
            require_known_links(net, "A fit with no first stage")
        elif spec.formula.features:
            excluded = excluded_instruments(cast(str, first_stage), spec)
            first = dyadic.fit(cast(str, first_stage), net, vcov="independent")
            if method == "drawn" and not excluded:
                free[np.flatnonzero(np.array(spec.design.feature) >= 0)] = False
        if not free[: len(spec.design.names)].any():
            raise FormulaError("No term of the formula can be estimated. Add an intercept, or a covariate.")
        draws = int(draws) if first is not None and free.all() else 1
        dependence = link_dependence(spec, vcov, clusters, np.array(names)[free].tolist())
        keys = tuple(jax.random.split(as_key(seed)))
        return cls(spec, names, free, first, excluded, draws, average, clusters, dependence, keys)


def _check_instrumented(
    spec: StabilitySpecification, first_stage: str | None, draws: int, correlation: bool
) -> None:
    if first_stage is None or not spec.formula.features:
        raise FormulaError(
            "method='instrumented' needs a network statistic in the formula, and a first_stage= to predict it."
        )
    if correlation:
        raise FormulaError(
            "method='instrumented' has no moment for the correlation of the shocks. Give correlation=False, or "
            "method='drawn'."
        )
    check_count("draws", draws, _FEWEST_DRAWS + len(spec.design.names))
    require_known_links(spec.net, "method='instrumented'")
