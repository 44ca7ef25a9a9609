"""Regression on a list of pairs, for sweeps over millions of them and for batches of refits."""

import functools

from jaxtyping import Array, Float

from jaxnet.numerics.distributions import DISTRIBUTIONS, Link, PerRow
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise
from jaxnet.runtime.precision import matmul


def pair_index(coef: Float[Array, " p"], regressors: Float[Array, "q pairs"]) -> PerRow:
    """x'β. A row beyond the coefficients is an offset."""
    index = matmul(coef, regressors[: len(coef)])
    return index if len(regressors) == len(coef) else index + regressors[-1]


def pair_likelihood(
    coef: Float[Array, " p"], regressors: Float[Array, "p pairs"], links: PerRow, count: PerRow, link: Link
) -> Evaluation:
    """The likelihood of a list of pairs, with the observed information."""
    loglik, score, curvature = DISTRIBUTIONS[link].newton_terms(pair_index(coef, regressors), links, count)
    regressors = regressors[: len(coef)]
    return Evaluation(loglik, matmul(regressors, score), matmul(regressors * curvature[None], regressors.T))


def fit_pairs(
    regressors: Float[Array, "p pairs"],
    links: PerRow,
    count: PerRow,
    link: Link,
    start: Float[Array, " p"],
    max_steps: int | Array = 100,
    tolerance: float | None = None,
) -> Maximum:
    """Newton's method on a list of pairs: the refit inside permutation tests and bootstraps."""
    evaluate = functools.partial(pair_likelihood, regressors=regressors, links=links, count=count, link=link)
    return maximise(evaluate, start, max_steps=max_steps, tolerance=tolerance)
