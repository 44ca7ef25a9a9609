"""Refits of a dyadic regression with one regressor relabelled."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxnet.dyadic.kernels.regression import fit_pairs, pair_index
from jaxnet.inference.relabelling import PairRows, Permute, permute_nodes, split_regressor
from jaxnet.numerics.distributions import DISTRIBUTIONS, Link
from jaxnet.numerics.sandwich import solve_information
from jaxnet.runtime.precision import matmul

_TOLERANCE = 0.005  # in standard errors: enough to rank a statistic whose error is its square


class RefitData(NamedTuple):
    """Each observed link or gap once, with its regressors. Padding has `weight` 0."""

    ego: Int[Array, " pairs"]
    alter: Int[Array, " pairs"]
    regressors: Float[Array, "p pairs"]
    value: Float[Array, " pairs"]
    weight: Float[Array, " pairs"]


class Null(NamedTuple):
    """The model without regressor number `column`, and the part of it that `moves`, on all ordered pairs."""

    column: Int[Array, ""]
    moves: Float[Array, " ordered"]
    coef: Float[Array, " p"]
    information: Float[Array, "p p"]
    loglik: Float[Array, ""]
    score: Float[Array, " pairs"]
    curvature: Float[Array, " pairs"]


@functools.partial(jax.jit, static_argnames=("permute", "link"))
def fit_null(
    data: RefitData, design: Array, observed: Array, start: Array, column: Array, permute: Permute, link: Link
) -> Null:
    maximum = fit_pairs(data.regressors.at[column].set(0), data.value, data.weight, link, start)
    terms = DISTRIBUTIONS[link].newton_terms(
        pair_index(maximum.coef, data.regressors), data.value, data.weight
    )
    moves = split_regressor(design[:, : len(start)], observed, column, permute)[1]
    return Null(column, moves, maximum.coef, maximum.information, *terms)


def refit_statistics(
    numbers: Array, key: PRNGKeyArray, group: Array, rows: PairRows, data: RefitData, null: Null, link: Link
) -> Float[Array, " turn"]:
    """The signed root of the likelihood ratio, which is like a z statistic but survives separation."""

    def refit(number: Array) -> Array:
        order = permute_nodes(jax.random.fold_in(key, number), group)
        order = jnp.where(number > 0, order, jnp.arange(len(group)))
        # The part that stays is a combination of the other regressors, so the fit is the same without it.
        moved = null.moves[PairRows(*(jnp.asarray(each)[order] for each in rows)).find(data.ego, data.alter)]
        regressors = data.regressors.at[null.column].set(moved)
        # Newton's first step starts from the null model, whose derivatives all the refits share.
        cross = matmul(regressors[: len(null.coef)], null.curvature * moved)
        information = null.information.at[null.column].set(cross).at[:, null.column].set(cross)
        start = null.coef + solve_information(information, matmul(regressors[: len(null.coef)], null.score))
        maximum = fit_pairs(regressors, data.value, data.weight, link, start, tolerance=_TOLERANCE)
        root = jnp.sqrt(2 * jnp.maximum(maximum.loglik - null.loglik, 0))
        return jnp.where(maximum.converged, jnp.sign(maximum.coef[null.column]) * root, jnp.nan)

    return jax.lax.map(refit, numbers)
