"""QAP tests of a dyadic regression: batches of refits with one regressor relabelled."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxnet.dyadic.links import Link, fit_pairs, newton_terms
from jaxnet.dyadic.permutation import PairRows, Permute, permute_nodes, split_regressor
from jaxnet.dyadic.specification import Specification
from jaxnet.limits import require_memory
from jaxnet.numerics.batching import batched_map
from jaxnet.numerics.padding import bucket, pad
from jaxnet.numerics.precision import matmul
from jaxnet.numerics.sandwich import solve_information

_TURN = 8
_TOLERANCE = 0.005  # in standard errors: enough to rank a statistic whose error is its square


class Outcomes(NamedTuple):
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


def permuted_statistics(
    specification: Specification,
    link: Link,
    coef: Float[np.ndarray, " p"],
    columns: Sequence[int],
    permutations: int,
    permute: Permute,
    key: PRNGKeyArray,
) -> Float[np.ndarray, "rows columns"]:
    """Each column's statistic on the data (row 0) and under each permutation."""
    net = specification.net
    require_memory(
        (100.0 + 64 * len(coef)) * net.n_pairs,
        f"QAP on {net.n_pairs:,} pairs",
        "Use the dyadic-robust standard errors, which need no list of all pairs.",
    )
    (ego, alter, design), rows = specification.on_pairs(), PairRows.of(net)
    links, value = net._links if net.directed else net._links.both_ways(), np.zeros(len(ego))
    value[rows.find(links.source, links.target)] = links.value
    observed = ~np.isnan(value)
    once = observed & (net.directed | (ego < alter))

    size, nodes = bucket(once.sum()), bucket(net.n_nodes)
    listed = ego.astype(np.int32), alter.astype(np.int32), design, value, np.ones(len(value))
    data = Outcomes(*jax.device_put([pad(each[once], size).T for each in listed]))
    design, observed = pad(design, bucket(len(design))), pad(observed, bucket(len(design)))
    group = np.append(net._grouping[0], -1 - np.arange(nodes - net.n_nodes))
    rows = PairRows(*(pad(np.asarray(each), nodes) for each in rows))
    # A refit is quick, so each call takes several in turn. Under vmap they would wait for the slowest.
    numbers = np.arange(-(-(permutations + 1) // _TURN) * _TURN, dtype=np.uint32).reshape(-1, _TURN)
    statistics = []
    for column in columns:
        start = np.where(np.arange(len(coef)) == column, 0, coef)
        null = _null(data, design, observed, start, column, permute, link)
        statistics.append(batched_map(_statistics, numbers, key, group, rows, data, null, link, batch_size=1))
    return np.stack(statistics, axis=-1).reshape(-1, len(columns))[: permutations + 1]


@functools.partial(jax.jit, static_argnames=("permute", "link"))
def _null(
    data: Outcomes, design: Array, observed: Array, start: Array, column: Array, permute: Permute, link: Link
) -> Null:
    maximum = fit_pairs(data.regressors.at[column].set(0), data.value, data.weight, link, start)
    terms = newton_terms(matmul(maximum.coef, data.regressors), data.value, data.weight, link)
    moves = split_regressor(design, observed, column, permute)[1]
    return Null(column, moves, maximum.coef, maximum.information, *terms)


def _statistics(
    numbers: Array, key: PRNGKeyArray, group: Array, rows: PairRows, data: Outcomes, null: Null, link: Link
) -> Float[Array, " turn"]:
    """The signed root of the likelihood ratio, which is like a z statistic but survives separation."""

    def refit(number: Array) -> Array:
        order = permute_nodes(jax.random.fold_in(key, number), group)
        order = jnp.where(number > 0, order, jnp.arange(len(group)))
        # The part that stays is a combination of the other regressors, so the fit is the same without it.
        moved = null.moves[PairRows(*(jnp.asarray(each)[order] for each in rows)).find(data.ego, data.alter)]
        regressors = data.regressors.at[null.column].set(moved)
        # Newton's first step starts from the null model, whose derivatives all the refits share.
        cross = matmul(regressors, null.curvature * moved)
        information = null.information.at[null.column].set(cross).at[:, null.column].set(cross)
        start = null.coef + solve_information(information, matmul(regressors, null.score))
        maximum = fit_pairs(regressors, data.value, data.weight, link, start, tolerance=_TOLERANCE)
        root = jnp.sqrt(2 * jnp.maximum(maximum.loglik - null.loglik, 0))
        return jnp.where(maximum.converged, jnp.sign(maximum.coef[null.column]) * root, jnp.nan)

    return jax.lax.map(refit, numbers)
