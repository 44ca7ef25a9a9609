"""What robust standard errors need of a network: how its nodes' links vary, and which types share a shift."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from jaxnet.errors import DataError
from jaxnet.games.kernels.robust import Dependence
from jaxnet.games.problem import Problem, has_many_values
from jaxnet.games.specification import Layout
from jaxnet.inference.clusters import Clusters
from jaxnet.network import Network
from jaxnet.network.cells import combined_codes
from jaxnet.network.pairs import find_keys, pair_keys, split_keys
from jaxnet.numerics.arrays import ratio
from jaxnet.numerics.grouped import sum_by
from jaxnet.runtime.padding import bucket, pad

_LEAST_ENTRIES = 2**12


def dependence_of(problem: Problem, sigma: Float[np.ndarray, " cells"], clusters: Clusters) -> Dependence:
    """`sigma` stands in for links that are unobserved, and centres those of pairs with unusual covariates."""
    layout, net, cells = problem.layout, problem.layout.net, problem.layout.cells
    size, sides = len(layout.game.pairs), 1 + net.directed
    first, second, products, totals = _link_products(layout, sigma)
    side, counts = first // size, cells.types.counts.reshape(-1, 1)
    degrees = sum_by(cells.types.flat[cells.ego], totals.reshape(sides, size).T[: len(cells)], len(counts))
    squares = sum_by(side, products * (side == second // size), sides) - ratio(degrees**2, counts).sum(axis=0)
    length = bucket(len(products), _LEAST_ENTRIES if len(products) > 1 else 1)
    length = 2 ** (length - 1).bit_length() if length < 2**17 else length

    def by_type(columns: list) -> np.ndarray:
        codes = combined_codes([getattr(column, "values", column)[one_of_each] for column in columns])
        table = np.zeros(layout.game.counts.shape, np.int32)
        table[cells.types.group[one_of_each], cells.types.kind[one_of_each]] = codes
        return table.ravel()

    one_of_each = cells.types.member(np.flatnonzero(cells.types.counts.ravel()), 0)
    exact = [
        net.attribute(name)
        for name in problem.likeness.node_columns
        if name not in problem.smoothing.continuous
    ]
    shared = [column for column in exact if not has_many_values(column)]
    parts = [[net.group_codes, *shared]]
    if len(net.group_sizes) > 1 and shared:
        parts += [[net.group_codes], shared]
    stage = [cells.types.flat] if problem.is_thin else [net.group_codes, *exact]
    arrays = {
        "first": pad(first.astype(np.int32), length),
        "second": pad(second.astype(np.int32), length),
        "products": pad(products, length),
        "totals": totals.reshape(sides, size),
        "degree_squares": squares,
        "mutual": layout.padded(_mutual(layout)),
        "stage": by_type(stage),
        "parts": np.stack([by_type(part) for part in parts]),
        "clusters": None if clusters.codes is None else by_type([clusters.codes]),
    }
    return Dependence(**jax.device_put(arrays))


def require_whole_groups(net: Network, clusters: Clusters) -> None:
    """Refuse clusters that cut through a network, whose links would join them."""
    if (
        clusters.codes is not None
        and (pd.Series(clusters.codes).groupby(net.group_codes).nunique() > 1).any()
    ):
        raise DataError(
            f"Nodes that can link are in different clusters of {clusters.column!r}, so those are not independent. "
            "Cluster on whole networks, or leave out cluster= and name the column in types=."
        )


def _link_products(layout: Layout, sigma: np.ndarray) -> tuple[np.ndarray, ...]:
    """Σ_i a_i a_i' as rows, columns and values, and Σ_i a_i. See `Dependence`."""
    net, cells, types = layout.net, layout.cells, layout.cells.types
    sides, size = 1 + net.directed, len(layout.game.pairs)
    if types.counts.max() == 1:  # nothing varies within a type
        return np.zeros(1, int), np.zeros(1, int), np.zeros(1), np.zeros(sides * size)
    entries = _links_by_cell(layout, sigma)
    owner = np.tile(layout.padded(types.flat[cells.ego], fill=types.counts.size), sides)
    widths = np.bincount(owner)[: types.counts.size]
    if net.n_nodes * (width := widths.max()) > 4 * net.n_links:
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        counts = sparse.csr_array((values, (rows, columns)), shape=(net.n_nodes, len(owner)))
        gram = (counts.T @ counts).tocoo()
        return gram.row, gram.col, gram.data, counts.sum(axis=0)

    # A node's links fall in its own type's few cells, and fill most of them: dense products are faster.
    own_columns = np.split(np.argsort(owner, kind="stable"), np.cumsum(widths))[:-1]
    place, totals = np.zeros(len(owner), np.min_scalar_type(width)), np.zeros(len(owner))
    place[np.concatenate(own_columns)] = np.concatenate([np.arange(each) for each in widths])
    table, parts = np.zeros((net.n_nodes, width)), []
    for rows, columns, values in entries:
        np.add.at(table.ravel(), rows * width + place.take(columns), values)
    for members, columns in zip(np.split(types.order, types.counts.cumsum()), own_columns, strict=False):
        block = table.take(members, axis=0)[:, : len(columns)]
        parts.append(
            (np.repeat(columns, len(columns)), np.tile(columns, len(columns)), (block.T @ block).ravel())
        )
        totals[columns] = np.ones(len(block)) @ block
    return *map(np.concatenate, zip(*parts, strict=True)), totals


def _links_by_cell(layout: Layout, sigma: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """Nodes, cells of which they are the ego, and their links there: those sent, then those received."""
    net, cells, size = layout.net, layout.cells, len(layout.game.pairs)
    links = net.links
    cell = cells.locate(links.source, links.target)
    value = links.value
    if len(net.unobserved_links.value):
        value = np.where(np.isnan(value), sigma[cell], value)
    received = size * net.directed
    entries = [(links.source, cell, value), (links.target, (received + cells.mirror).take(cell), value)]
    if len(cells.special_keys):
        # An unusual pair takes the place of a common one, and so changes what its ego expects.
        ego, special = split_keys(cells.special_keys)[0], cells.special_cell
        common = cells.common[cells.slot[special]]
        for each, sign in [(special, -1.0), (np.maximum(common, 0), 1.0 * (common >= 0))]:
            entries.append((ego, each, sign * sigma[each]))
            if net.directed:
                entries.append((ego, received + each, sign * sigma[cells.mirror[each]]))
    return entries


def _mutual(layout: Layout) -> Float[np.ndarray, " cells"]:
    links = layout.net.present_links
    if not layout.net.directed:
        return np.zeros(len(layout.cells))
    returned = find_keys(pair_keys(links.source, links.target), pair_keys(links.target, links.source)) >= 0
    return layout.cells.count(links.where(returned), directed=True)
