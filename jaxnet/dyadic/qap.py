"""QAP tests of a dyadic regression: batches of refits with one regressor relabelled."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxnet.dyadic.links import Link, fit_pairs
from jaxnet.dyadic.permutation import PairRows, Permute, permute_nodes, split_regressor
from jaxnet.dyadic.specification import Specification
from jaxnet.limits import require_memory
from jaxnet.numerics.batching import batched_map
from jaxnet.numerics.padding import bucket, pad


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
    loglik: Float[Array, ""]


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
    cells, _, matrix = specification.on_cells()
    ego, alter = net._all_pairs()
    design, rows = matrix[cells.locate(ego, alter)], PairRows.of(net)
    links, value = net._links if net.directed else net._links.both_ways(), np.zeros(len(ego))
    value[rows.find(links.source, links.target)] = links.value
    observed = ~np.isnan(value)
    once = observed & (net.directed | (ego < alter))

    size, nodes = bucket(once.sum()), bucket(net.n_nodes)
    ego, alter, regressors, value = (pad(each[once], size) for each in (ego, alter, design, value))
    data = Outcomes(ego, alter, regressors.T.copy(), value, pad(np.ones(once.sum()), size))
    design, observed = pad(design, bucket(len(design))), pad(observed, bucket(len(design)))
    group = np.append(net._grouping[0], -1 - np.arange(nodes - net.n_nodes))
    rows = PairRows(*(pad(each, nodes) for each in rows))
    numbers, statistics = np.arange(permutations + 1, dtype=np.uint32), []
    for column in columns:
        null = _null(
            data, design, observed, np.where(np.arange(len(coef)) == column, 0, coef), column, permute, link
        )
        statistics.append(batched_map(_statistic, numbers, key, group, rows, data, null, link, batch_size=1))
    return np.column_stack(statistics)


@functools.partial(jax.jit, static_argnames=("permute", "link"))
def _null(
    data: Outcomes, design: Array, observed: Array, start: Array, column: Array, permute: Permute, link: Link
) -> Null:
    maximum = fit_pairs(data.regressors.at[column].set(0), data.value, data.weight, link, start)
    return Null(column, split_regressor(design, observed, column, permute)[1], maximum.coef, maximum.loglik)


def _statistic(
    number: Array, key: PRNGKeyArray, group: Array, rows: PairRows, data: Outcomes, null: Null, link: Link
) -> Float[Array, ""]:
    """The signed root of the likelihood ratio, which is like a z statistic but survives separation."""
    order = jnp.where(
        number > 0, permute_nodes(jax.random.fold_in(key, number), group), jnp.arange(len(group))
    )
    # The part that stays is a combination of the other regressors, so the fit is the same without it.
    moved = null.moves[rows.find(order[data.ego], order[data.alter])]
    maximum = fit_pairs(data.regressors.at[null.column].set(moved), data.value, data.weight, link, null.coef)
    root = jnp.sqrt(2 * jnp.maximum(maximum.loglik - null.loglik, 0))
    return jnp.where(maximum.converged, jnp.sign(maximum.coef[null.column]) * root, jnp.nan)
