"""The test for more transitive triples than the dyadic model explains (Dzemski 2019; Centeno, section E.2)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnet.dyadic.kernels.effects import Mask, Matrix, Pairs, Parameters, spread
from jaxnet.dyadic.kernels.expansion import EffectsExpansion, scores
from jaxnet.numerics.distributions import DISTRIBUTIONS, Link
from jaxnet.runtime.precision import matmul


class Transitivity(NamedTuple):
    """Counts of triples: `observed - fitted` has about the mean `bias` and spread `se` if the model is true."""

    observed: Float[Array, ""]
    fitted: Float[Array, ""]
    bias: Float[Array, ""]
    se: Float[Array, ""]


def transitive_triples(links: Matrix) -> Float[Array, ""]:
    """Σ G_ij G_jk G_ik, which counts an undirected triangle six times."""
    return jnp.sum(matmul(links, links) * links)


@functools.partial(jax.jit, static_argnames=("link", "directed"))
def excess_transitivity(
    pairs: Pairs, observed: Mask, parameters: Parameters, link: Link, directed: bool
) -> Transitivity:
    """Compare the triples among `observed` pairs with their plug-in prediction at the joint maximum.

    The excess is a cubic in the residuals. Node effects absorb most of its linear part, so the quadratic and
    cubic parts count too: a part of degree d has 1/d times the variance of its own linearisation.
    """
    expansion = EffectsExpansion.at(pairs, parameters, link)
    at, noise = DISTRIBUTIONS[link].response(expansion.fitted), expansion.information.noise
    links = jnp.where(observed, pairs.links, 0).astype(parameters.dtype)
    mean, density = jnp.where(pairs.used, at.mean, links), pairs.used * at.density
    residual = links - mean
    own_variance = mean * (1 - mean)
    with_reverse = residual * residual.mT if directed else own_variance
    closing = _closing(mean, mean)

    # Two links of a triple share a sender, a receiver, or a node that receives one and sends the other.
    score = scores(pairs, expansion.fitted, link)
    through = expansion.own_covariance(score * score.mT if directed else expansion.information.weight)
    shared = (
        jnp.sum(noise[0] * jnp.sum(matmul(density, mean) * density, axis=-1))
        + jnp.sum(noise[1] * jnp.sum(matmul(mean, density) * density, axis=-2))
        + jnp.sum(through * jnp.sum(matmul(density.mT, mean) * density, axis=-1))
    )
    drift = pairs.predictor(expansion.bias) + at.bend * spread(noise) / 2
    overfit = jnp.sum(closing * density * drift) + shared

    def variance(gradient: Matrix) -> Float[Array, ""]:
        net = gradient - at.slope * expansion.influence(pairs, gradient * density)
        return jnp.sum(net * (net * own_variance + net.mT * with_reverse))

    parts = jnp.stack(
        [closing, _closing(mean, residual) + _closing(residual, mean), _closing(residual, residual)]
    )
    linear, quadratic, cubic = jax.lax.map(variance, parts)
    se = jnp.sqrt(linear + quadratic / 2 + cubic / 3)
    counts = transitive_triples(links), jnp.sum(closing * mean) / 3, -overfit, se
    return Transitivity(*(count / (1 if directed else 6) for count in counts))


def _closing(first: Matrix, second: Matrix) -> Matrix:
    """The triples that each pair would complete, with their other two links from `first` and `second`."""
    return matmul(first, second + second.mT) + matmul(first.mT, second)
