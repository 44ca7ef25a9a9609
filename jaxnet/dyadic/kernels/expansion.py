"""What estimating the effects does to everything else: the bias of order 1/n, and the variance.

Expand the score to second order in the error δ_ij of a fitted index, whose variance is v_ij = 1/D_i + 1/D_j
with D a node's total information. The parameters then have the bias of a weighted regression of
-½ v F''/F' on the regressors and the effects. A smooth function of the indices inherits that bias through its
gradient, and adds half its Hessian times the covariance of δ.
"""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxnet.dyadic.kernels.effects import Effects, Information, Matrix, Pairs, Parameters, margins, spread
from jaxnet.dyadic.kernels.estimates import Estimates
from jaxnet.dyadic.kernels.response import Link, response
from jaxnet.runtime.precision import matmul
from jaxnet.runtime.tiling import in_tiles

Clusters = Literal["independent", "pair", "dyadic", "group"]


class Expansion(NamedTuple):
    """The fitted indices, the expected information there, and the bias of all parameters."""

    fitted: Matrix
    information: Information
    bias: Parameters

    @classmethod
    def at(cls, pairs: Pairs, parameters: Parameters, link: Link) -> "Expansion":
        """Expand around the joint maximum."""
        fitted = pairs.predictor(parameters)
        weight = in_tiles(lambda index, used: used * response(index, link).weight, fitted, pairs.used)
        information = Information.of(pairs, weight)
        pull = in_tiles(lambda index, weight: -weight * response(index, link).bend / 2, fitted, weight)
        return cls(fitted, information, information.solve(pairs.totals(pull * spread(information.noise))))

    def influence(self, pairs: Pairs, gradient: Matrix) -> Matrix:
        """The change in a function of the fitted indices, with this gradient, per unit of each pair's score."""
        return pairs.predictor(self.information.solve(pairs.totals(gradient)))

    def own_covariance(self, score_covariance: Matrix) -> Float[Array, "*blocks n"]:
        """The covariance of a node's two effects, given that of the two scores of each pair."""
        return score_covariance.sum(axis=-1) * self.information.noise.prod(axis=0)


def bias_and_variance(
    pairs: Pairs,
    parameters: Parameters,
    link: Link,
    directed: bool,
    clusters: Clusters = "pair",
    group: Int[Array, "*blocks n"] | None = None,
) -> Estimates:
    """The estimates at the joint maximum `parameters`, with their bias and variance given the true effects.

    `clusters` says which scores may be correlated: none, those of one pair, those of pairs that share a node,
    or those in one `group` (numbered from 0). With "independent" a linear model's error variance counts as 1.
    """
    # Separate compiled steps, so that the n x n arrays of each are gone before the next.
    estimates, influence = _linearise(pairs, parameters, *_density_sums(pairs, parameters, link), link)
    if clusters == "independent":
        return estimates._replace(vcov=estimates.vcov * (1 if directed else 2))
    return estimates._replace(vcov=_clustered_variance(pairs, parameters, influence, link, clusters, group))


@functools.partial(jax.jit, static_argnames="link")
def _density_sums(pairs: Pairs, parameters: Parameters, link: Link) -> tuple[Array, Parameters, Effects]:
    """The sum of F' over pairs, its gradient, and its second derivative in each effect."""

    def terms(index: Array, used: Array) -> tuple[Array, Array, Array]:
        at = response(index, link)
        density = used * at.density
        return density.sum(), density * at.bend, density * at.twist

    total, slope, curvature = in_tiles(terms, pairs.predictor(parameters), pairs.used)
    return total, pairs.totals(slope), margins(curvature)


@functools.partial(jax.jit, static_argnames="link")
def _linearise(
    pairs: Pairs, parameters: Parameters, total: Array, gradient: Parameters, curvature: Effects, link: Link
) -> tuple[Estimates, Float[Array, "k parameters"]]:
    """The estimates with independent ordered pairs, and the inverse information times the gradient of each."""
    p, expansion = len(pairs.regressors), Expansion.at(pairs, parameters, link)
    gradients = jnp.vstack([jnp.eye(p, len(parameters), dtype=parameters.dtype), gradient])
    influence = jax.lax.map(expansion.information.solve, gradients)
    convexity = jnp.sum(curvature * expansion.information.noise) / 2
    bias = matmul(gradients, expansion.bias).at[p].add(convexity)
    vcov = matmul(gradients, influence.T)
    return Estimates(jnp.append(parameters[:p], total), bias, (vcov + vcov.T) / 2), influence


@functools.partial(jax.jit, static_argnames=("link", "clusters"))
def _clustered_variance(
    pairs: Pairs,
    parameters: Parameters,
    influence: Float[Array, "k parameters"],
    link: Link,
    clusters: Clusters,
    group: Array | None,
) -> Float[Array, "k k"]:
    score = scores(pairs, pairs.predictor(parameters), link)

    def meat(direction: Parameters) -> Parameters:
        return pairs.totals(score * _cluster_totals(score * pairs.predictor(direction), clusters, group))

    vcov = matmul(jax.lax.map(meat, influence), influence.T)
    return (vcov + vcov.T) / 2


def scores(pairs: Pairs, index: Matrix, link: Link) -> Matrix:
    """Each pair's score in its index."""

    def score(index: Array, links: Array, used: Array) -> Array:
        at = response(index, link)
        return used * at.slope * (links - at.mean)

    return in_tiles(score, index, pairs.links, pairs.used)


def _cluster_totals(values: Matrix, clusters: Clusters, group: Array | None) -> Matrix:
    """For each pair, the sum of `values` over the pairs that may be correlated with it."""
    if clusters == "pair":
        return values + values.mT
    sent, received = margins(values)
    if clusters == "dyadic":
        return spread(jnp.stack([sent + received] * 2)) - values - values.mT
    assert group is not None, "Clustering by group needs each node's group."
    return jax.ops.segment_sum(sent.ravel(), group.ravel(), group.size)[group][..., None]
