"""The probit, logit and linear models of one link, for sweeps over millions of pairs.

These take one tail probability a pair and stay out of logs, which makes them some three times quicker than
`numerics.binary`. That module remains the one for cells, where 10^12 absent links can multiply one rounding.
"""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnet.numerics.scoring import Evaluation, Maximum, maximise
from jaxnet.numerics.shocks import Shocks, cdf, normal_tail
from jaxnet.runtime.precision import matmul

Link = Literal["probit", "logit", "linear"]
LINKS: tuple[Link, ...] = ("probit", "logit", "linear")
SHOCKS_OF: dict[Link, Shocks] = {"probit": "normal", "logit": "logistic"}

PerPair = Float[Array, "*pairs"]


class Response(NamedTuple):
    """The link probability F at an index, its derivatives, and what they imply for the likelihood.

    A link G has score `slope * (G - mean)` in its index, and expected information `weight`.
    """

    mean: PerPair
    density: PerPair
    slope: PerPair
    weight: PerPair
    bend: PerPair  # F'' / F'
    twist: PerPair  # F''' / F'


@functools.partial(jax.jit, static_argnames="link")
def response(index: PerPair, link: Link) -> Response:
    """Evaluate the model at these indices."""
    one = jnp.ones_like(index)
    if link == "linear":
        return Response(index, one, one, one, 0 * one, 0 * one)
    _, tail, density = _smaller_tail(index, link)
    mean = jnp.where(index > 0, 1 - tail, tail)
    if link == "logit":
        return Response(mean, density, one, density, 1 - 2 * mean, 1 - 6 * density)
    slope = density / (tail * (1 - tail))
    return Response(mean, density, slope, slope * density, -index, index**2 - 1)


def newton_terms(
    index: PerPair, links: PerPair, count: PerPair, link: Link
) -> tuple[Float[Array, ""], PerPair, PerPair]:
    """The log likelihood, and each pair's first and minus second derivative of it. A pair enters `count` times."""
    if link == "linear":
        error = links - index
        return -jnp.sum(count * error**2) / 2, count * error, count * jnp.ones_like(index)
    size, tail, density = _smaller_tail(index, link)
    rare = count * jnp.where(index > 0, 1 - links, links)
    usual = count - rare
    rare_rate, usual_rate = density / tail, density / (1 - tail)
    beyond = rare * rare_rate * (jnp.abs(index) - size)  # past the edge the log tail goes on as a line
    loglik = jnp.sum(rare * jnp.log(tail) + usual * jnp.log(1 - tail) - beyond)
    outward = usual * usual_rate - rare * rare_rate
    if link == "logit":
        curvature = count * density
    else:
        curvature = rare * rare_rate * (rare_rate - size) + usual * usual_rate * (usual_rate + size)
    return loglik, jnp.where(index > 0, outward, -outward), curvature


def pair_index(coef: Float[Array, " p"], regressors: Float[Array, "q pairs"]) -> PerPair:
    """x'β. A row beyond the coefficients is an offset."""
    index = matmul(coef, regressors[: len(coef)])
    return index if len(regressors) == len(coef) else index + regressors[-1]


def pair_likelihood(
    coef: Float[Array, " p"], regressors: Float[Array, "p pairs"], links: PerPair, count: PerPair, link: Link
) -> Evaluation:
    """The likelihood of a list of pairs, with the observed information."""
    loglik, score, curvature = newton_terms(pair_index(coef, regressors), links, count, link)
    regressors = regressors[: len(coef)]
    return Evaluation(loglik, matmul(regressors, score), matmul(regressors * curvature[None], regressors.T))


def fit_pairs(
    regressors: Float[Array, "p pairs"],
    links: PerPair,
    count: PerPair,
    link: Link,
    start: Float[Array, " p"],
    max_steps: int | Array = 100,
    tolerance: float | None = None,
) -> Maximum:
    """Newton's method on a list of pairs: the refit inside permutation tests and bootstraps."""
    evaluate = functools.partial(pair_likelihood, regressors=regressors, links=links, count=count, link=link)
    return maximise(evaluate, start, max_steps=max_steps, tolerance=tolerance)


def _smaller_tail(index: PerPair, link: Link) -> tuple[PerPair, PerPair, PerPair]:
    """|index|, held short of the edge where the tail would underflow, with the tail and the density there."""
    edge = 30.0 if index.dtype == jnp.float64 else 9.0
    size = jnp.minimum(jnp.where(index > 0, index, -index), edge if link == "probit" else edge**2 / 2)
    if link == "probit":
        return size, *normal_tail(size)
    tail = jax.lax.optimization_barrier(cdf(-size, "logistic"))  # once, for every array made from it
    return size, tail, tail * (1 - tail)
