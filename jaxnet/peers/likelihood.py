"""The likelihood of each node's actions, given its indices and the correlations of its shocks."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnet.numerics.precision import einsum
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise
from jaxnet.numerics.shocks import cdf, log_pdf, log_tails
from jaxnet.peers.game import density

# The quadrature below is accurate up to this correlation, and the likelihood is NaN beyond it.
LARGEST_CORRELATION = 0.99
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)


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
    """Each action's own log likelihood, with its score and information in the index."""
    (log_p, log_q), log_f = log_tails(index, "normal"), log_pdf(index, "normal")
    up, down = jnp.exp(log_f - log_p), jnp.exp(log_f - log_q)
    return jnp.where(actions > 0, log_p, log_q), jnp.where(actions > 0, up, -down), up * down


def action_covariance(
    a: Float[Array, " n"], b: Float[Array, " n"], rho: Float[Array, ""]
) -> Float[Array, " n"]:
    """N₂(a, b; ρ) - N(a) N(b): the bivariate density integrated over its correlation, from 0 to ρ = sin t."""
    end = jnp.arcsin(rho)
    sine = jnp.sin(end * jnp.asarray((_NODES + 1) / 2, a.dtype))
    cross, square, scale = a * b, (a**2 + b**2) / 2, 1 / (1 - sine**2)
    terms = (
        float(weight) * jnp.exp((cross * sine[k] - square) * scale[k]) for k, weight in enumerate(_WEIGHTS)
    )
    return end * sum(terms) / (4 * math.pi)


def bivariate_probit(
    index: Float[Array, "n 2"], rho: Float[Array, ""], actions: Float[Array, "n 2"]
) -> NodeLikelihood:
    """The joint likelihood of two actions, in their two indices and ρ."""
    a, b, spread = index[:, :1], index[:, 1:], jnp.sqrt(1 - rho**2)
    # The signs of the four cells, with the one observed first.
    first = (2 * actions[:, :1] - 1) * jnp.array([[1, 1, -1, -1]], index.dtype)
    second = (2 * actions[:, 1:] - 1) * jnp.array([[1, -1, 1, -1]], index.dtype)
    apart = _signed_cdf(a, first) * _signed_cdf(b, second)
    cells = apart + first * second * action_covariance(a[:, 0], b[:, 0], rho)[:, None]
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
    scores = slopes / cells[:, None]
    curvature = sum(scores[:, :, None, cell] * slopes[:, None, :, cell] for cell in range(4))
    loglik = jnp.where(jnp.abs(rho) <= LARGEST_CORRELATION, jnp.log(cells[:, 0]), jnp.nan)
    return NodeLikelihood(loglik, scores[:, :, 0], jnp.asarray(curvature))


def node_likelihood(
    index: Float[Array, "n r"],
    correlation: Float[Array, " pairs"],
    actions: Float[Array, "n r"],
    *,
    joint: bool,
) -> NodeLikelihood:
    """The likelihood of one or two actions; for more, the sum over pairs of them.

    Unless `joint`, the scores of the indices are those of separate probits, as in NPL.
    """
    (n, r), k = index.shape, index.shape[1] + len(correlation)
    loglik, score, curvature = (jnp.zeros((n, *(k,) * axes), index.dtype) for axes in range(3))
    for number, pair in enumerate(activity_pairs(r)):
        part = bivariate_probit(index[:, pair], correlation[number], actions[:, pair])
        place = jnp.eye(k, dtype=index.dtype)[np.array([*pair, r + number])]
        loglik += part.loglik
        score += einsum("na,ak->nk", part.score, place)
        curvature += einsum("nab,ak,bj->nkj", part.curvature, place, place)
    if r == 1 or not joint:
        own_loglik, own_score, information = probits(index, actions)
        loglik = own_loglik[:, 0] if r == 1 else loglik
        score = score.at[:, :r].set(own_score)
        curvature = curvature.at[:, :r].set(information[:, :, None] * jnp.eye(r, k, dtype=index.dtype)[None])
    return NodeLikelihood(loglik, score, curvature)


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
