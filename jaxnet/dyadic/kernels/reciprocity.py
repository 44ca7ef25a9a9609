"""The correlation ρ between the two shocks of a pair in the directed probit (Dzemski 2019).

A pair is mutual with probability r = Φ₂(z_ij, z_ji; ρ). With the indices z held at their estimates, ρ
maximises the likelihood of which pairs are mutual.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxnet.dyadic.kernels.effects import Pairs, Parameters, spread
from jaxnet.dyadic.kernels.expansion import EffectsExpansion
from jaxnet.numerics.bivariate import LARGEST_CORRELATION, normal_covariance
from jaxnet.numerics.distributions import DISTRIBUTIONS, PerRow
from jaxnet.numerics.scoring import Evaluation, maximise
from jaxnet.numerics.shocks import cdf
from jaxnet.runtime.tiling import in_tiles

Scalar = Float[Array, ""]

_NODES = 12  # of the quadrature, whose error is then far below any standard error
_SURE = 7.0  # an index beyond which a pair says nothing about ρ, and products of tails would underflow


class ShockCorrelation(NamedTuple):
    """The estimate of ρ, with its bias and standard error. Not `converged` if it runs to ±1."""

    rho: Scalar
    bias: Scalar
    se: Scalar
    converged: Bool[Array, ""]


@jax.jit
def fit_reciprocity(pairs: Pairs, parameters: Parameters) -> ShockCorrelation:
    """Estimate ρ at the probit's joint maximum `parameters`. Bias and variance allow for the fitted indices."""
    expansion = EffectsExpansion.at(pairs, parameters, "probit")
    both = pairs.used & pairs.used.mT
    own = jnp.clip(expansion.fitted, -_SURE, _SURE)
    other, at = own.mT, DISTRIBUTIONS["probit"].response(own)
    mutual, by_chance = pairs.links * pairs.links.mT, at.mean * at.mean.mT

    # The search meets each pair once, as a node and the one `step` places on around a circle.
    n = own.shape[-1]
    node, step = jnp.arange(n)[:, None], jnp.arange(1, n // 2 + 1)[None, :]
    *once, count = (each[..., node, (node + step) % n] for each in (own, other, by_chance, mutual, both))
    count = count * jnp.broadcast_to(jnp.where(2 * step == n, 0.5, 1), count.shape).astype(own.dtype)

    def evaluate(rho: Float[Array, " 1"]) -> Evaluation:
        def sums(
            own: Array, other: Array, by_chance: Array, mutual: Array, count: Array
        ) -> tuple[Array, ...]:
            r, density = _mutual(own, other, by_chance, rho[0])
            slope = count * density / (r * (1 - r))
            loglik = count * jnp.log(jnp.where(mutual > 0, r, 1 - r))
            return loglik.sum(), jnp.sum(slope * (mutual - r)), jnp.sum(slope * density)

        loglik, score, information = in_tiles(sums, *once, count)
        return Evaluation(loglik, score[None], information[None, None])

    maximum = maximise(evaluate, jnp.zeros(1, parameters.dtype), max_steps=60)
    rho, information = maximum.coef[0], maximum.information[0, 0]

    # The estimating equation is Σ slope (mutual - r) = 0. A suffix 1 is a derivative in the own index.
    r, density = _mutual(own, other, by_chance, rho)
    slope = both * density / (r * (1 - r))
    r_1 = at.density * cdf((other - rho * own) / jnp.sqrt(1 - rho**2), "normal")
    r_11 = -own * r_1 - rho * density
    slope_1 = -slope * ((own - rho * other) / (1 - rho**2) + r_1 * (1 - 2 * r) / (r * (1 - r)))
    with_mutual = at.slope * r * (1 - at.mean)  # the covariance of a link's score with being mutual
    with_reverse = both * at.slope * at.slope.mT * (r - by_chance)  # and with the reverse link's score

    variance = spread(expansion.information.noise)
    covariance = spread(jnp.stack([expansion.own_covariance(with_reverse)] * 2))
    drift = (
        (slope_1 * (with_mutual - r_1) - slope * r_11 / 2) * variance
        - (slope_1 * r_1.mT + slope * density / 2) * covariance
        - slope * r_1 * pairs.predictor(expansion.bias)
    )
    influence = expansion.influence(pairs, slope * r_1)
    added = influence * (
        influence * expansion.information.weight + influence.mT * with_reverse - 2 * slope * with_mutual
    )
    se = jnp.sqrt(information + added.sum()) / information
    converged = maximum.converged & (jnp.abs(rho) < LARGEST_CORRELATION) & jnp.any(both & (mutual > 0))
    return ShockCorrelation(rho, drift.sum() / information, se, converged & jnp.isfinite(se))


def _mutual(own: PerRow, other: PerRow, by_chance: PerRow, rho: Scalar) -> tuple[PerRow, PerRow]:
    """The probability of a mutual pair, and its derivative in ρ, which is the bivariate density."""
    eps = jnp.finfo(own.dtype).eps
    # With ρ < 0 the sum can cancel to nothing in the tails.
    r = jnp.clip(by_chance + normal_covariance(own, other, rho, _NODES), eps**0.5 * by_chance, 1 - eps)
    exponent = (rho * own * other - (own**2 + other**2) / 2) / (1 - rho**2)
    return r, jnp.exp(exponent) / (2 * np.pi * jnp.sqrt(1 - rho**2))
