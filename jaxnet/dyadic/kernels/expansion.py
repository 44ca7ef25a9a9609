"""What estimating the effects does to everything else: the bias of order 1/n, and the variance.

Expand the score to second order in the error δ_ij of a fitted index, whose variance is v_ij = 1/D_i + 1/D_j
with D a node's total information. The parameters then have the bias of a weighted regression of
-½ v F''/F' on the regressors and the effects. A smooth function of the indices inherits that bias through its
gradient, and adds half its Hessian times the covariance of δ.

A half link G has the variance F(1 - F) less the mean of G(1 - G). The effects are then less noisy than their
information says, and each term of the expansion that holds a variance takes the smaller one.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxnet.dyadic.kernels.effects import (
    Effects,
    Information,
    Matrix,
    Pairs,
    Parameters,
    margins,
    pairwise,
    spread,
)
from jaxnet.dyadic.kernels.estimates import Estimates
from jaxnet.numerics.arrays import add_by, dot, library, map_rows
from jaxnet.numerics.distributions import DISTRIBUTIONS, Link

Clusters = Literal["independent", "pair", "dyadic", "group", "crossed"]


class IndexSums(NamedTuple):
    """Sums over pairs of functions of the index, with their gradients and their second derivatives in each effect."""

    value: Float[Array, " k"]
    gradient: Float[Array, "k parameters"]
    curvature: Float[Array, "k 2 *blocks n"]


class EffectsExpansion(NamedTuple):
    """The fitted indices, the expected information there, the bias of all parameters, and the effects' variance."""

    fitted: Matrix
    information: Information
    bias: Parameters
    variance: Effects

    @classmethod
    def at(cls, pairs: Pairs, parameters: Parameters, link: Link, halves: bool = False) -> "EffectsExpansion":
        """Expand around the joint maximum. `halves` says that some links are fractions."""
        fitted = pairs.fitted(parameters)
        weight = pairwise(
            lambda index, used: used * DISTRIBUTIONS[link].response(index).weight, fitted, pairs.used
        )
        information = Information.of(pairs, weight)
        pull = pairwise(
            lambda index, weight: -weight * DISTRIBUTIONS[link].response(index).bend / 2, fitted, weight
        )
        pull, variance = pull * spread(information.noise), information.noise
        if halves:
            at = DISTRIBUTIONS[link].response(fitted)
            lacking = pairs.used * at.slope**2 * pairs.links * (1 - pairs.links)  # of each score's variance
            less = information.noise**2 * margins(lacking)
            tilt = at.bend - at.slope * (1 - 2 * at.mean)  # the derivative of log(slope)
            pull += weight * (tilt + at.bend / 2) * spread(less) - lacking * tilt * spread(information.noise)
            variance -= less
        return cls(fitted, information, information.solve(pairs.totals(pull)), variance)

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
    *,
    halves: bool = False,
    sums: IndexSums | None = None,
) -> Estimates:
    """The estimates at the joint maximum `parameters`, with their bias and variance given the true effects.

    `clusters` says which scores may be correlated: none, those of one pair, those of pairs that share a node,
    or those in one `group` (numbered from 0). With "independent" a linear model's error variance counts as 1.
    If pairs span groups, "crossed" allows for any two that touch the same one; `group` must then be concrete.
    Give `halves=True` if some links are fractions. After the coefficients come the `sums`, by default that of F'.
    """
    return estimates_by(lambda step: step, pairs, parameters, link, directed, clusters, group, halves, sums)


def estimates_by(
    run: Callable[[Any], Callable],
    pairs: Pairs,
    parameters: Any,
    link: Link,
    directed: bool,
    clusters: Clusters,
    group: Any,
    halves: bool,
    sums: IndexSums | None,
) -> Estimates:
    """The same, with each compiled step as `run` gives it. They are apart, so that their n x n arrays never meet."""
    sums = run(_density_sums)(pairs, parameters, link) if sums is None else sums
    estimates, influence = run(_linearise)(pairs, parameters, sums, link, halves)
    if clusters == "independent":
        return estimates._replace(vcov=estimates.vcov * (1 if directed else 2))
    count = int(group.max()) + 1 if clusters == "crossed" and group is not None else 0
    return estimates._replace(
        vcov=run(_clustered_variance)(pairs, parameters, influence, link, clusters, group, count)
    )


@functools.partial(jax.jit, static_argnames="link")
def _density_sums(pairs: Pairs, parameters: Parameters, link: Link) -> IndexSums:
    def terms(index: Array, used: Array) -> tuple[Array, Array, Array]:
        at = DISTRIBUTIONS[link].response(index)
        density = used * at.density
        return density.sum(), density * at.bend, density * at.twist

    total, slope, curvature = pairwise(terms, pairs.fitted(parameters), pairs.used)
    return IndexSums(total[None], pairs.totals(slope)[None], margins(curvature)[None])


@functools.partial(jax.jit, static_argnames=("link", "halves"))
def _linearise(
    pairs: Pairs, parameters: Parameters, sums: IndexSums, link: Link, halves: bool
) -> tuple[Estimates, Float[Array, "k parameters"]]:
    """The estimates with independent ordered pairs, and the inverse information times the gradient of each."""
    p, expansion = len(pairs.regressors), EffectsExpansion.at(pairs, parameters, link, halves)
    xp = library(parameters)
    gradients = xp.vstack([xp.eye(p, len(parameters), dtype=parameters.dtype), sums.gradient])
    influence = map_rows(expansion.information.solve, gradients)
    convexity = xp.sum((sums.curvature * expansion.variance[None]).reshape(len(sums.value), -1), axis=1) / 2
    bias = dot(gradients, expansion.bias) + xp.pad(convexity, (p, 0))
    vcov = dot(gradients, influence.T)
    return Estimates(xp.append(parameters[:p], sums.value), bias, (vcov + vcov.T) / 2), influence


@functools.partial(jax.jit, static_argnames=("link", "clusters", "count"))
def _clustered_variance(
    pairs: Pairs,
    parameters: Parameters,
    influence: Float[Array, "k parameters"],
    link: Link,
    clusters: Clusters,
    group: Array | None,
    count: int,
) -> Float[Array, "k k"]:
    score = scores(pairs, pairs.fitted(parameters), link)

    def meat(direction: Parameters) -> Parameters:
        return pairs.totals(
            score * _cluster_totals(score * pairs.predictor(direction), clusters, group, count)
        )

    vcov = dot(map_rows(meat, influence), influence.T)
    return (vcov + vcov.T) / 2


def scores(pairs: Pairs, index: Matrix, link: Link) -> Matrix:
    """Each pair's score in its index."""

    def score(index: Array, links: Array, used: Array) -> Array:
        at = DISTRIBUTIONS[link].response(index)
        return used * at.slope * (links - at.mean)

    return pairwise(score, index, pairs.links, pairs.used)


def _cluster_totals(values: Matrix, clusters: Clusters, group: Array | None, count: int) -> Matrix:
    """For each pair, the sum of `values` over the pairs that may be correlated with it."""
    if (xp := library(values)) is jnp:
        values = jax.lax.optimization_barrier(
            values
        )  # or XLA makes them again for the transpose, out of order
    if clusters == "pair":
        return values + values.mT
    sent, received = margins(values)
    if clusters == "dyadic":
        return spread(xp.stack([sent + received] * 2)) - values - values.mT
    assert group is not None, "Clustering by group needs each node's group."
    if clusters == "crossed":
        ends = group[..., :, None] * count + group[..., None, :]
        table = add_by((values + values.mT).ravel(), ends.ravel(), count**2).reshape(count, count)
        touching = table.sum(axis=0) - table.diagonal() / 2
        either = touching[:, None] + touching[None, :] - table
        return xp.where(xp.eye(count, dtype=bool), touching[:, None], either).ravel()[ends]
    return add_by(sent.ravel(), group.ravel(), group.size)[group][..., None]
