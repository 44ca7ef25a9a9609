"""The likelihood of each node's actions, given its indices and the correlations of its shocks."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnet.numerics.bivariate import LARGEST_CORRELATION, normal_covariance
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise
from jaxnet.numerics.shocks import cdf, log_tails, normal_tail
from jaxnet.peers.kernels.game import CERTAIN, density
from jaxnet.runtime.precision import einsum


class NodeLikelihood(NamedTuple):
    """For each node, in its k arguments: the r indices, then any correlations.

    `curvature` is minus the expected derivative of `score`, with a row for each score.
    """

    loglik: Float[Array, " n"]
    score: Float[Array, "n k"]
    curvature: Float[Array, "n k k"]


def activity_pairs(activities: int) -> list[tuple[int, int]]:
    """The pairs of activities, in the order of their correlations."""
    return list(itertools.combinations(range(activities), 2))


def probits(index: Float[Array, "n r"], actions: Float[Array, "n r"]) -> tuple[Array, Array, Array]:
    """Each action's probability, and its own probit's score and information in the index: 0 for an action of NaN."""
    size = jnp.minimum(
        jnp.abs(index), CERTAIN if index.dtype == jnp.float64 else 12.0
    )  # or the tail underflows
    tail, slope = normal_tail(size)
    p, q = jnp.where(index > 0, 1 - tail, tail), jnp.where(index > 0, tail, 1 - tail)
    known = jnp.where(jnp.isnan(actions), 0, slope)
    return p, known / jnp.where(actions > 0, p, -q), known / p * (slope / q)


def bivariate_probit(
    index: Float[Array, "n 2"], rho: Float[Array, ""], actions: Float[Array, "n 2"]
) -> NodeLikelihood:
    """The joint likelihood of two actions, in their two indices and ρ. It is NaN beyond |ρ| = 0.99.

    A node with an action of NaN counts for nothing.
    """
    both = ~jnp.isnan(actions).any(axis=1)
    actions = jnp.where(both[:, None], actions, 0)
    a, b, spread = index[:, :1], index[:, 1:], jnp.sqrt(1 - rho**2)
    # The signs of the four cells, with the one observed first.
    first = (2 * actions[:, :1] - 1) * jnp.array([[1, 1, -1, -1]], index.dtype)
    second = (2 * actions[:, 1:] - 1) * jnp.array([[1, -1, 1, -1]], index.dtype)
    apart = _signed_cdf(a, first) * _signed_cdf(b, second)
    cells = apart + first * second * normal_covariance(a, b, rho)
    limits = jnp.finfo(index.dtype)
    cells = jnp.maximum(cells, 100 * limits.eps * apart + limits.tiny**0.5)  # the sum can cancel to nothing
    b_given_a, a_given_b = (b - rho * a) / spread, (a - rho * b) / spread
    slopes = jnp.stack(
        [
            first * density(a) * _signed_cdf(b_given_a, second),
            second * density(b) * _signed_cdf(a_given_b, first),
            first * second * density(a) * density(b_given_a) / spread,
        ],
        axis=1,
    )
    scores = jnp.where(both[:, None, None], slopes / cells[:, None], 0)
    curvature = sum(scores[:, :, None, cell] * slopes[:, None, :, cell] for cell in range(4))
    loglik = jnp.where(jnp.abs(rho) <= LARGEST_CORRELATION, jnp.where(both, jnp.log(cells[:, 0]), 0), jnp.nan)
    return NodeLikelihood(loglik, scores[:, :, 0], jnp.asarray(curvature))


def node_likelihood(
    index: Float[Array, "n r"],
    correlation: Float[Array, " pairs"],
    actions: Float[Array, "n r"],
    *,
    joint: bool,
) -> NodeLikelihood:
    """The likelihood of one or two actions; for more, the sum over pairs of them.

    Unless `joint`, the scores of the indices are those of separate probits, as in NPL. An action of NaN is unknown,
    and leaves the other of its pair with a probit of its own.
    """
    (n, r), k = index.shape, index.shape[1] + len(correlation)
    loglik, score, curvature = (jnp.zeros((n, *(k,) * axes), index.dtype) for axes in range(3))
    for number, pair in enumerate(activity_pairs(r)):
        part = bivariate_probit(index[:, pair], correlation[number], actions[:, pair])
        place = jnp.eye(k, dtype=index.dtype)[np.array([*pair, r + number])]
        loglik += part.loglik
        score += einsum("na,ak->nk", part.score, place)
        curvature += einsum("nab,ak,bj->nkj", part.curvature, place, place)
    unknown = jnp.isnan(actions)
    alone = jnp.where(unknown, 0, 1 if r == 1 else unknown.sum(axis=1, keepdims=True)).astype(index.dtype)
    loglik += jnp.sum(alone * log_tails(jnp.where(actions > 0, index, -index), "normal")[0], axis=1)
    _, own_score, information = probits(index, actions)
    information = information[:, :, None] * jnp.eye(r, k, dtype=index.dtype)[None]
    if joint:
        score = score.at[:, :r].add(alone * own_score)
        curvature = curvature.at[:, :r].add(alone[:, :, None] * information)
    else:
        score, curvature = score.at[:, :r].set(own_score), curvature.at[:, :r].set(information)
    return NodeLikelihood(loglik, score, curvature)


@jax.jit
def action_probability(
    index: Float[Array, "n r"], correlation: Float[Array, " pairs"], actions: Float[Array, "n r"]
) -> Float[Array, " n"]:
    """The probability that each node takes these actions, of one or two activities."""
    return jnp.exp(node_likelihood(index, correlation, actions, joint=True).loglik)


@jax.jit
def fit_correlation(
    index: Float[Array, "n 2"], actions: Float[Array, "n 2"], counted: Float[Array, " n"]
) -> Maximum:
    """The correlation of two activities' shocks by maximum likelihood, with their indices held fixed."""

    def evaluate(rho: Float[Array, " 1"]) -> Evaluation:
        nodes = bivariate_probit(index, rho[0], actions)
        parts = nodes.loglik, nodes.score[:, 2:], nodes.curvature[:, 2:, 2:]
        return Evaluation(*(einsum("n,n...->...", counted, part) for part in parts))

    return maximise(evaluate, jnp.zeros(1, index.dtype), max_steps=100)


def _signed_cdf(x: Float[Array, "n 1"], sign: Float[Array, "n 4"]) -> Float[Array, "n 4"]:
    """N(sign x), from one evaluation of the smaller tail."""
    tail = cdf(-jnp.abs(x), "normal")
    return jnp.where((sign > 0) == (x > 0), 1 - tail, tail)
