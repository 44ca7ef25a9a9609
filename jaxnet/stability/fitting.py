"""Estimate network externalities from one network: Comola's (2016) procedure P2."""

import dataclasses
from typing import Literal, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import linalg

from jaxnet import dyadic
from jaxnet.errors import check_choice, check_count
from jaxnet.inference.clusters import shared_node_meat
from jaxnet.network import Network
from jaxnet.numerics.shocks import SHOCKS, Shocks
from jaxnet.results.fit import label
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_key
from jaxnet.stability.checks import require_known_links
from jaxnet.stability.first_stage import excluded_instruments
from jaxnet.stability.kernels.second_stage import influence
from jaxnet.stability.procedure import AVERAGES, Average, Procedure
from jaxnet.stability.results import StabilityFit
from jaxnet.stability.specification import Specification

Variance = Literal["dyadic", "pair"]
_VARIANCES = {"dyadic": "dyadic-robust", "pair": "independent pairs"}

_CAVEATS = {
    "coefficients": (
        "A drawn network is a noisy stand-in for beliefs, which shrinks the coefficients of network statistics "
        "towards zero. The standard errors do not cover that bias, and QAP on single draws has little power."
    ),
    "regressors": (
        "The standard errors take the first stage and the drawn networks as given. They do not cover the bias "
        "from a first stage that misses some of what people expect."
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
    draws: int = 50,
    permutations: int | None = None,
    average: Average = "coefficients",
    vcov: Variance = "dyadic",
    shocks: Shocks = "normal",
    seed: Seed,
) -> StabilityFit:
    """Fit P(G_ij = 1) = F(z_ij'θ) F(z_ji'θ), with the network statistics in z taken from drawn networks.

    Args:
        formula: What i gains from a link with j. It may hold `geodesic_gain(y, step)` and `common_friends()`.
        net: An undirected network. With a first stage, unobserved links stay out of both likelihoods.
        first_stage: The symmetric formula of the probit from which networks are drawn. It needs a term that
            `formula` excludes. With None the statistics are those of the observed network.
        draws: The number of drawn networks.
        permutations: QAP refits for each draw and each term with a statistic; by default enough for 250 over
            all draws. 0 skips the test, which takes most of the time. See `StabilityFit.qap` for more options.
        average: "coefficients" fits once for each draw and averages the estimates, as the paper does.
            "regressors" averages the statistics over the draws, and fits once.
        vcov: "dyadic" lets pairs that share a node be correlated, and "pair" does not.
        shocks: F, normal or logistic. The first stage is a probit either way.
        seed: Fixes the drawn networks and the permutations.
    """
    check_choice("average", average, AVERAGES)
    check_choice("vcov", vcov, _VARIANCES)
    check_choice("shocks", shocks, SHOCKS)
    check_count("draws", draws)
    draws = 1 if first_stage is None else int(draws)
    if permutations is not None:
        check_count("permutations", permutations, 0)
    for_draws, for_permutations = jax.random.split(as_key(seed))
    spec = Specification.of(formula, net, draws)
    net.require_variation()

    first, notes, details = None, net.left_out, net.sizes
    if not spec.formula.features:
        draws = 1
        if first_stage is not None:
            notes.append("The formula has no network statistic, so the first stage was not used.")
    elif first_stage is None:
        require_known_links(net, "A fit with no first stage")
        notes.append(_CAVEATS["observed"])
    else:
        instruments = excluded_instruments(first_stage, spec)
        first = cast(dyadic.DyadicFit, dyadic.fit(first_stage, net, vcov="independent"))
        details |= {
            "Excluded instruments": ", ".join(instruments),
            "Drawn networks": draws,
            "Averaged": average,
        }
        notes.append(_CAVEATS[average])

    procedure = Procedure.of(spec, first, draws, average, shocks, for_draws)
    maxima = procedure.maxima
    coef, variance = label(spec.design.names, maxima.coef.mean(axis=0), _variance(procedure, vcov))
    result = StabilityFit(
        coef=coef,
        vcov=variance,
        title=f"Pairwise stability: bilateral {'probit' if shocks == 'normal' else 'logit'}",
        nobs=net.n_observed,
        loglik=float(maxima.loglik[0]) if len(maxima.coef) == 1 else None,
        details=details | {"Standard errors": _VARIANCES[vcov]},
        notes=tuple(notes),
        first_stage=first,
        coef_by_draw=pd.DataFrame(maxima.coef, columns=coef.index).rename_axis(index="draw"),
        formula=formula,
        network=net,
        shocks=shocks,
        average=average,
        _draws=draws,
        _key=np.asarray(jax.random.key_data(for_draws)),
    )._knowing(procedure)
    if permutations == 0 or spec.design.names == ("Intercept",):
        return result
    table, failures = result._qap(None, permutations, "residual", "two-sided", for_permutations)
    p_values = {f"QAP p-value of {term}": float(p_value) for term, p_value in table["p_value"].items()}
    return dataclasses.replace(
        result, permutation_test=table, details={**result.details, **p_values}, notes=(*notes, *failures)
    )._knowing(procedure)


def _variance(procedure: Procedure, vcov: Variance) -> Float[np.ndarray, "p p"]:
    """The variance of the mean estimate, given the drawn networks, from each link's mean influence on it."""
    ego, alter = procedure.spec.pairs
    once = np.flatnonzero(ego < alter)
    moves = procedure.average(influence, procedure.maxima)[once]
    independent = moves.T @ moves
    if vcov == "pair":
        return independent
    # What pairs with a node in common add is itself a variance, but its estimate can be negative in some
    # directions, above all in small networks. There it is set to zero.
    ratios, directions = linalg.eigh(shared_node_meat(moves, ego[once], alter[once]), independent)
    root = independent @ directions
    return root * np.maximum(ratios, 1) @ root.T
