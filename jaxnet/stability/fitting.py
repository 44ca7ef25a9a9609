"""Estimate network externalities from one network: Comola's (2016) procedure P2, or by instruments."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxnet.errors import Caution, FormulaError, check_count, listing, warn
from jaxnet.links.correlation import correlation_notes
from jaxnet.network import Network
from jaxnet.numerics.shocks import Shocks
from jaxnet.results.fit import label, label_df
from jaxnet.results.plan import planned
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed
from jaxnet.stability.checks import NO_PERMUTATIONS
from jaxnet.stability.estimators.instrumented import fit_instrumented, weakness_notes
from jaxnet.stability.estimators.plan import Method, StabilityPlan
from jaxnet.stability.estimators.second_stages import Average, DrawnNetworks, SecondStages
from jaxnet.stability.estimators.variance import VARIANCES, Variance, repair_notes
from jaxnet.stability.kernels.dependence import LinkErrors
from jaxnet.stability.kernels.second_stage import likelihood_errors, with_held
from jaxnet.stability.results import StabilityFit
from jaxnet.statistics.catalogue import Statistics

_LINKS = {"normal": "probit", "logistic": "logit"}
_CAVEATS = {
    "coefficients": Caution(
        "A drawn network is a noisy stand-in for beliefs, which shrinks the coefficients of network statistics "
        "towards zero. The standard errors do not cover that bias, and QAP on single draws has little power. "
        "Read this fit as a test, and estimate the size with method='instrumented'.",
        "drawn-statistics",
    ),
    "regressors": Caution(
        "The standard errors take the first stage and the drawn networks as given. They do not cover the bias "
        "from a first stage that misses some of what people expect.",
        "averaged-statistics",
    ),
    "instrumented": Caution(
        "The intervals and p-values of network terms invert a test, so they hold with a weak instrument and need "
        "not be symmetric. They presume that the formula omits no covariate that the first stage has and that "
        "affects links directly: see sensitivity().",
        "exclusion-assumed",
    ),
    "observed": Caution(
        "The statistics come from the observed network, so they depend on the links that they explain. The "
        "standard errors do not cover the bias that this causes.",
        "observed-statistics",
    ),
}


@planned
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
            tests for an externality, which is not identified unless `first_stage` has a term that `formula`
            excludes. "instrumented" keeps the observed statistics, with their means over the draws as
            instruments, and estimates its size.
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
    if permutations is not None:
        check_count("permutations", permutations, 0)
    if (instrumented := method == "instrumented") and permutations:
        raise FormulaError(NO_PERMUTATIONS)
    options = first_stage, method, draws, average, correlation, vcov, cluster, shocks, statistics, seed
    plan = StabilityPlan.of(formula, net, *options)
    beliefs = None if plan.first is None else plan.first.predict()[plan.spec.pairs]
    drawn = DrawnNetworks.of(plan.spec, beliefs, plan.draws, plan.keys[0], progress)
    stages = SecondStages.of(plan.spec, drawn, plan.average, shocks, progress)
    by_draw, errors, fields = (
        _instrumented(plan, stages, drawn) if instrumented else _likelihood(plan, stages, correlation)
    )

    by_draw, variance, df = with_held(plan.free, by_draw, errors)
    coef, variance = label(
        plan.names, by_draw.mean(axis=0), variance, np.array(plan.names)[~plan.free].tolist()
    )
    df, on_groups = label_df(plan.names, df)
    details, notes = _on_first_stage(plan, first_stage, instrumented)
    details |= fields.pop("details", {})
    details["Standard errors"] = plan.clusters.description if plan.clusters.size else VARIANCES[vcov]
    notes += [
        *fields.pop("notes", ()),
        *repair_notes(errors, plan.clusters),
        *on_groups,
        *plan.clusters.notes,
    ]
    result = StabilityFit(
        coef=coef,
        vcov=variance,
        title=f"Pairwise stability: {'instrumented ' * instrumented}bilateral {_LINKS[shocks]}",
        nobs=net.n_observed,
        details=net.sizes | details,
        notes=(*net.left_out, *notes),
        reference_df=plan.clusters.df,
        first_stage=plan.first,
        coef_by_draw=pd.DataFrame(by_draw, columns=coef.index).rename_axis(index="draw"),
        formula=formula,
        network=net,
        shocks=shocks,
        average=plan.average,
        method=method,
        statistics=dict(plan.spec.functions),
        _df=df,
        _draws=plan.draws,
        _key=np.asarray(jax.random.key_data(plan.keys[0])),
        **fields,
    )._knowing(stages)
    if instrumented:
        result = dataclasses.replace(result, notes=(*result.notes, *_on_unbounded(result)))
    elif permutations != 0 and plan.free.all():
        result = result._with_qap(permutations, plan.keys[1], progress)
    return result._knowing(stages)


_Found = tuple[
    np.ndarray, LinkErrors, dict[str, Any]
]  # the estimates by draw, their errors, and further fields


def _likelihood(plan: StabilityPlan, stages: SecondStages, correlation: bool) -> _Found:
    stages = stages if plan.free.all() else stages.without_statistics()
    maxima, profile = stages.correlated() if correlation else (stages.maxima, None)
    errors, independent = likelihood_errors(stages.features, maxima.coef, stages.sample, plan.dependence)
    fields: dict[str, Any] = {"loglik": float(maxima.loglik[0]) if len(maxima.coef) == 1 else None}
    if profile is not None:
        # The likelihood ratio takes links as independent, so it is scaled by what dependence adds.
        inflation = max(float(errors.vcov[-1, -1] / independent[-1]), 1.0)
        fields |= {
            "profile": profile,
            "_inflation": inflation,
            "notes": correlation_notes(profile, inflation),
        }
    return np.asarray(maxima.coef), errors, fields


def _instrumented(plan: StabilityPlan, stages: SecondStages, drawn: DrawnNetworks) -> _Found:
    coef, errors, instruments = fit_instrumented(stages, drawn, plan.dependence)
    details = {
        f"Instrument strength of {term}": f"{each:.1f}" for term, each in instruments["strength"].items()
    }
    details["Instrument strength"] = instruments["strength"].min().item()
    return (
        coef[None],
        errors,
        {"instruments": instruments, "details": details, "notes": weakness_notes(instruments)},
    )


def _on_first_stage(
    plan: StabilityPlan, first_stage: str | None, instrumented: bool
) -> tuple[dict, list[str]]:
    """The facts and the notes on where the statistics come from."""
    if not plan.spec.formula.features:
        return {}, ["The formula has no network statistic, so the first stage was not used."] * (
            first_stage is not None
        )
    if first_stage is None:
        return {}, [_CAVEATS["observed"]]
    details: dict = {
        "Instruments": f"networks drawn from {first_stage}",
        "Excluded instruments": ", ".join(plan.excluded) or "none",
    }
    if not plan.free.all():
        text = (
            f"Nothing identifies {listing(np.array(plan.names)[~plan.free])}: the first stage has no excluded "
            "instrument, since the covariates of the formula span all of its terms. The other coefficients assume no "
            "such effect. Add to first_stage= a pair covariate that predicts links and that the formula leaves out, "
            "such as the distance between homes, or give method='instrumented'."
        )
        return details, [warn(text, "not-identified")]
    details |= {"Drawn networks": plan.draws} | ({} if instrumented else {"Averaged": plan.average})
    return details, [_CAVEATS["instrumented" if instrumented else plan.average]]


def _on_unbounded(result: StabilityFit) -> list[str]:
    limits = result.confint().loc[list(result.inverted_terms)]
    text = (
        f"These data cannot bound {listing(terms := limits.index[np.isinf(limits).any(axis=1)])}. See power() for how "
        "many such networks would, or jaxnet.ergm for a taste for common friends, which needs no instrument."
    )
    return [Caution(text, "unbounded-interval")] if len(terms) else []
