"""Estimate network externalities from one network: Comola's (2016) procedure P2, or by instruments."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet import dyadic
from jaxnet.errors import FormulaError, check_choice, check_count
from jaxnet.links.correlation import RHO, check_correlation, correlation_notes
from jaxnet.network import Network
from jaxnet.numerics.shocks import SHOCKS, Shocks
from jaxnet.results.fit import label
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_key
from jaxnet.stability.checks import NO_PERMUTATIONS, require_known_links
from jaxnet.stability.first_stage import excluded_instruments
from jaxnet.stability.instrumented import fit_instrumented, weakness_notes
from jaxnet.stability.procedure import AVERAGES, Average, Drawn, Procedure
from jaxnet.stability.results import Method, StabilityFit
from jaxnet.stability.specification import Specification
from jaxnet.stability.variance import Dependence, Variance
from jaxnet.statistics.catalogue import Statistics

_DRAWS = {"drawn": 50, "instrumented": 200}
_LINKS = {"normal": "probit", "logistic": "logit"}
_FEWEST_DRAWS = 20  # beyond one for each coefficient, for a variance over drawn networks

_CAVEATS = {
    "coefficients": (
        "A drawn network is a noisy stand-in for beliefs, which shrinks the coefficients of network statistics "
        "towards zero. The standard errors do not cover that bias, and QAP on single draws has little power. "
        "Read this fit as a test, and estimate the size with method='instrumented'."
    ),
    "regressors": (
        "The standard errors take the first stage and the drawn networks as given. They do not cover the bias "
        "from a first stage that misses some of what people expect."
    ),
    "instrumented": (
        "The intervals and p-values of network terms invert a test, so they hold with a weak instrument and need "
        "not be symmetric. They presume that the formula omits no covariate that the first stage has and that "
        "affects links directly."
    ),
    "observed": (
        "The statistics come from the observed network, so they depend on the links that they explain. The "
        "standard errors do not cover the bias that this causes."
    ),
}


@in_float64
def fit(
    formula: str,
    net: Network,
    *,
    first_stage: str | None,
    method: Method = "drawn",
    draws: int | None = None,
    permutations: int | None = None,
    average: Average = "coefficients",
    correlation: bool = False,
    vcov: Variance = "dyadic",
    cluster: bool | str = False,
    shocks: Shocks = "normal",
    statistics: Statistics = (),
    seed: Seed = 0,
    progress: bool | None = None,
) -> StabilityFit:
    """Fit P(G_ij = 1) = F(z_ij'θ) F(z_ji'θ), where z holds covariates and network statistics (Comola 2016, eq. 6).

    Args:
        formula: What i gains from a link with j. It may hold `geodesic_gain(y, step)` and `common_friends()`.
        net: An undirected network. With drawn statistics, unobserved links stay out of both likelihoods.
        first_stage: The symmetric formula of the probit from which networks are drawn. With None the statistics
            are those of the observed network.
        method: "drawn" puts the statistics of the drawn networks in z, as the paper's procedure P2 does. It
            tests for an externality, and needs a term in `first_stage` that `formula` excludes. "instrumented"
            keeps the observed statistics, with their means over the draws as instruments, and estimates its size.
        draws: The number of drawn networks: by default 50, or 200 if instrumented.
        permutations: QAP refits for each draw and each term with a statistic; by default enough for 250 over
            all draws. 0 skips the test, which takes most of the time. An instrumented fit has none.
        average: With method="drawn", "coefficients" fits once for each draw and averages the estimates, as the
            paper does. "regressors" averages the statistics over the draws, and fits once.
        correlation: Whether to estimate the correlation of a pair's two shocks, as the last coefficient, `rho`.
            Its interval and p-value come from the profile likelihood.
        vcov: "dyadic" lets pairs that share a node be correlated, and "pair" does not.
        cluster: A node column, or True for the groups. Pairs that touch one cluster may be correlated.
        shocks: F, normal or logistic. The first stage is a probit either way.
        statistics: Your own functions, for `formula` to call by name. Each takes one group's adjacency matrix
            and then the formula's arguments, and returns a matrix whose entry ij ignores the link ij.
        seed: Fixes the drawn networks and the permutations.
        progress: Whether to show bars; by default, only in a long run.

    Example:
        >>> data = jn.datasets.risk_sharing(60, externality=0.0, seed=0)
        >>> fit = jn.stability.fit(data.formula, data.network, first_stage="distance + absdiff(wealth)")
    """
    check_choice("method", method, _DRAWS)
    check_choice("average", average, AVERAGES)
    check_choice("shocks", shocks, SHOCKS)
    draws = _DRAWS[method] if draws is None else draws
    check_count("draws", draws)
    draws = 1 if first_stage is None else int(draws)
    if permutations is not None:
        check_count("permutations", permutations, 0)
    for_draws, for_permutations = jax.random.split(as_key(seed))
    spec = Specification.of(formula, net, draws, statistics)
    check_correlation(correlation, "bilateral", shocks, spec.design.names)
    dependence = Dependence.of(spec, vcov, cluster)
    net.require_variation()
    if instrumented := method == "instrumented":
        _check_instrumented(spec, first_stage, draws, permutations, correlation)
        average, permutations = "regressors", 0

    first, notes, details = None, net.left_out, net.sizes
    if not spec.formula.features:
        draws = 1
        if first_stage is not None:
            notes.append("The formula has no network statistic, so the first stage was not used.")
    elif first_stage is None:
        require_known_links(net, "A fit with no first stage")
        notes.append(_CAVEATS["observed"])
    else:
        excluded = excluded_instruments(first_stage, spec, required=not instrumented)
        first = cast(dyadic.DyadicFit, dyadic.fit(first_stage, net, vcov="independent"))
        details |= {"Excluded instruments": ", ".join(excluded) or "none", "Drawn networks": draws}
        details |= {} if instrumented else {"Averaged": average}
        notes.append(_CAVEATS[method if instrumented else average])

    drawn = Drawn.of(spec, None if first is None else first.predict()[spec.pairs], draws, for_draws, progress)
    procedure = Procedure.of(spec, drawn, average, shocks, progress)
    found = (
        _instrumented(procedure, drawn, dependence)
        if instrumented
        else _likelihood(procedure, dependence, correlation)
    )
    coef, variance = label(
        [*spec.design.names, *[RHO] * correlation], found.coef.mean(axis=0), found.variance
    )
    notes += [*found.notes, *dependence.clusters.notes]
    result = StabilityFit(
        coef=coef,
        vcov=variance,
        title=f"Pairwise stability: {'instrumented ' * instrumented}bilateral {_LINKS[shocks]}",
        nobs=net.n_observed,
        details=details | found.details | {"Standard errors": dependence.description},
        notes=tuple(notes),
        reference_df=dependence.clusters.df,
        first_stage=first,
        coef_by_draw=pd.DataFrame(found.coef, columns=coef.index).rename_axis(index="draw"),
        formula=formula,
        network=net,
        shocks=shocks,
        average=average,
        method=method,
        statistics=dict(spec.functions),
        _draws=draws,
        _key=np.asarray(jax.random.key_data(for_draws)),
        **found.fields,
    )._knowing(procedure)
    if permutations == 0 or spec.design.names == ("Intercept",):
        return result
    table, failures = result._qap(
        None, permutations, ("residual", "coefficient"), "two-sided", for_permutations, progress
    )
    p_values = {f"QAP p-value of {term}": float(p_value) for term, p_value in table["p_value"].items()}
    return dataclasses.replace(
        result, permutation_test=table, details={**result.details, **p_values}, notes=(*notes, *failures)
    )._knowing(procedure)


class _Estimate(NamedTuple):
    """What an estimator adds to the result."""

    coef: Float[np.ndarray, "draws k"]
    variance: Float[np.ndarray, "k k"]
    notes: list[str]
    details: dict[str, str | int | float]
    fields: dict[str, Any]


def _likelihood(procedure: Procedure, dependence: Dependence, correlation: bool) -> _Estimate:
    """The variance is that of the mean estimate, given the drawn networks."""
    maxima, profile = procedure.correlated() if correlation else (procedure.maxima, None)
    coef = np.asarray(maxima.coef)
    influence = procedure.influence(coef)
    variance, raw = dependence.variance(influence)
    notes = dependence.notes(variance, raw)
    fields: dict[str, Any] = {"loglik": float(maxima.loglik[0]) if len(coef) == 1 else None}
    if profile is not None:
        # The likelihood ratio takes links as independent, so it is scaled by what dependence adds.
        independent = influence[:, -1] @ influence[:, -1] / 2
        fields |= {"profile": profile, "_inflation": max(float(variance[-1, -1] / independent), 1.0)}
        notes += correlation_notes(profile, fields["_inflation"])
    return _Estimate(coef, variance, notes, {}, fields)


def _instrumented(procedure: Procedure, drawn: Drawn, dependence: Dependence) -> _Estimate:
    coef, variance, raw, instruments = fit_instrumented(procedure, drawn, dependence)
    notes = [*weakness_notes(instruments), *dependence.notes(variance, raw)]
    strengths = {
        f"Instrument strength of {term}": f"{value:.1f}" for term, value in instruments["strength"].items()
    }
    return _Estimate(coef[None], variance, notes, {**strengths}, {"instruments": instruments})


def _check_instrumented(
    spec: Specification, first_stage: str | None, draws: int, permutations: int | None, correlation: bool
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
    if permutations:
        raise FormulaError(NO_PERMUTATIONS)
    check_count("draws", draws, _FEWEST_DRAWS + len(spec.design.names))
    require_known_links(spec.net, "method='instrumented'")
