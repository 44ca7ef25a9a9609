"""Sums over one tile of pairs, for a regression whose pairs are too many to hold at once."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxnet.dyadic.kernels.regression import pair_index
from jaxnet.numerics.distributions import DISTRIBUTIONS, Link
from jaxnet.numerics.scoring import Evaluation
from jaxnet.runtime.precision import matmul

_FEW = 6


class Tile(NamedTuple):
    """Unordered pairs, in runs. Each has one side, or two if links are directed.

    A link that is unobserved, or padding, is NaN. Only the first `filled` runs hold pairs.
    """

    regressors: Float[Array, "runs p sides run"]
    links: Float[Array, "runs sides run"]
    ends: Int[Array, "runs 2 run"]
    filled: Int[Array, ""]


class SweepTotals(NamedTuple):
    """What the variances and the marginal effects need, as sums over links and gaps.

    Attributes:
        objective: The log likelihood, or minus half the squared errors.
        information: The expected information.
        density: The sum of F', and `gradient` its derivative in the coefficients.
        squares: Σ s s' over pairs, with s the score of both sides.
        totals: The sum of the scores of each node's pairs.
        table: The sum of the scores by the clusters of the first end and the second, if those are given.
        groups: Each group's sums of weight times regressor, of score and of weight, if groups are given.
    """

    objective: Float[Array, ""]
    information: Float[Array, "p p"]
    density: Float[Array, ""]
    gradient: Float[Array, " p"]
    squares: Float[Array, "p p"]
    totals: Float[Array, "n p"]
    table: Float[Array, "clusters clusters p"] | None
    groups: Float[Array, "groups p+2"] | None = None


@functools.partial(jax.jit, static_argnames="link")
def add_likelihood(total: Evaluation, coef: Float[Array, " p"], tile: Tile, link: Link) -> Evaluation:
    """Add the likelihood of the tile, with the observed information."""

    def add(total: Evaluation, x: Array, links: Array, count: Array, _: Array) -> Evaluation:
        loglik, score, curvature = DISTRIBUTIONS[link].newton_terms(pair_index(coef, x), links, count)
        x = x[: len(coef)]
        return jax.tree.map(jnp.add, total, Evaluation(loglik, matmul(x, score), _gram(x, curvature)))

    return _over_runs(add, total, tile)


@functools.partial(jax.jit, static_argnames="link", donate_argnames="total")
def add_moments(
    total: SweepTotals,
    coef: Float[Array, " p"],
    tile: Tile,
    cluster: Int[Array, " n"] | None,
    link: Link,
    group: Int[Array, " n"] | None = None,
) -> SweepTotals:
    """Add the moments of the tile."""

    def add(total: SweepTotals, x: Array, links: Array, count: Array, ends: Array) -> SweepTotals:
        index, x = pair_index(coef, x), x[: len(coef)]
        at = DISTRIBUTIONS[link].response(index)
        scores = (
            (x * (count * at.slope * (links - at.mean))[None]).reshape(len(x), -1, ends.shape[1]).sum(axis=1)
        )
        table = total.table
        if table is not None and cluster is not None:
            table = table.at[cluster[ends[0]], cluster[ends[1]]].add(scores.T)
        groups = total.groups
        if groups is not None and group is not None:
            parts = jnp.vstack([x * at.weight[None], at.slope * (links - at.mean), at.weight]) * count[None]
            groups = groups.at[group[ends[0]]].add(parts.reshape(len(parts), -1, ends.shape[1]).sum(axis=1).T)
        return SweepTotals(
            total.objective + DISTRIBUTIONS[link].newton_terms(index, links, count)[0],
            total.information + _gram(x, count * at.weight),
            total.density + jnp.sum(count * at.density),
            total.gradient + matmul(x, count * at.density * at.bend),
            total.squares + _gram(scores, 1.0),
            total.totals.at[ends[0]].add(scores.T).at[ends[1]].add(scores.T),
            table,
            groups,
        )

    return _over_runs(add, total, tile)


def _gram(x: Float[Array, "p pairs"], weight: Array | float) -> Float[Array, "p p"]:
    """Σ weight x x'. With few regressors a CPU does it in half the time as products with vectors."""
    if len(x) > _FEW:
        return matmul(x * jnp.atleast_2d(weight), x.T)
    return jnp.stack([matmul(x, row * weight) for row in x])


def _over_runs(add: Callable[..., Any], total: Any, tile: Tile) -> Any:
    def step(run: Array, total: Any) -> Any:
        x, links = tile.regressors[run], tile.links[run].ravel().astype(tile.regressors.dtype)
        known = ~jnp.isnan(links)
        return add(
            total, x.reshape(len(x), -1), jnp.where(known, links, 0), known.astype(x.dtype), tile.ends[run]
        )

    return jax.lax.fori_loop(0, tile.filled, step, total)
