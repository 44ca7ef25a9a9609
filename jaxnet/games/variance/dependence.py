"""What robust standard errors need of a network: how its nodes' links vary, and which types share a shift."""

import numpy as np
from jaxtyping import Float

from jaxnet.games.cells.grid import GridCells
from jaxnet.games.first_stage.observed import ObservedGame
from jaxnet.games.first_stage.types import has_many_values
from jaxnet.games.kernels.robust import GameDependence
from jaxnet.games.specification import GameLayout
from jaxnet.inference.clusters import Clusters
from jaxnet.network.cells import combined_codes
from jaxnet.network.pairs import find_keys, pair_keys, split_keys
from jaxnet.numerics.arrays import ratio, sparse_dot
from jaxnet.numerics.grouped import sum_by
from jaxnet.runtime.chunks import chunks
from jaxnet.runtime.padding import bucket, pad

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]  # of a sparse matrix: rows, columns and values

_LEAST_ENTRIES = 2**12


def dependence_of(
    observed: ObservedGame, sigma: Float[np.ndarray, " cells"], clusters: Clusters
) -> GameDependence:
    """`sigma` stands in for links that are unobserved, and centres those of pairs with unusual covariates."""
    layout, net, types = observed.layout, observed.layout.net, observed.layout.cells.types
    size, sides = len(layout.game.pairs), 1 + net.directed
    (row, column, entry), totals = _link_matrix(layout, sigma)
    length = bucket(max(len(entry), row.max() + 1), _LEAST_ENTRIES if len(entry) > 1 else 1)
    length = 2 ** (length - 1).bit_length() if length < 2**17 else length

    each_side = np.repeat(np.eye(sides), size, axis=0)
    ego_type, totals = types.flat[layout.cells.ego], totals.reshape(sides, size)
    degrees = sum_by(ego_type, layout.trimmed(totals.T), types.counts.size)
    squares = (sparse_dot(row, column, entry, each_side) ** 2).sum(axis=0)

    one_of_each = types.member(np.flatnonzero(types.counts.ravel()), 0)

    def by_type(columns: list) -> np.ndarray:
        table = np.zeros(layout.game.counts.shape, np.int32)
        codes = combined_codes([getattr(column, "values", column)[one_of_each] for column in columns])
        table[types.group[one_of_each], types.kind[one_of_each]] = codes
        return table.ravel()

    columns, continuous = observed.likeness.node_columns, observed.smoothing.continuous
    exact = [net.attribute(name) for name in columns if name not in continuous]
    shared = [column for column in exact if not has_many_values(column)]
    parts = [[net.group_codes, *shared]]
    if len(net.group_sizes) > 1 and shared:
        parts += [shared] if layout.game.absorbs_groups else [[net.group_codes], shared]
    arrays = {
        "row": pad(row.astype(np.int32), length),
        "column": pad(column.astype(np.int32), length),
        "entry": pad(entry, length),
        "totals": totals,
        "degree_squares": squares - ratio(degrees**2, types.counts.reshape(-1, 1)).sum(axis=0),
        "mutual": layout.padded(_mutual(layout)),
        "stage": by_type([types.flat] if observed.is_thin else [net.group_codes, *exact]),
        "parts": np.stack([by_type(part) for part in parts]),
        "clusters": None if clusters.codes is None else by_type([clusters.codes]),
    }
    return GameDependence(**arrays)


def _link_matrix(layout: GameLayout, sigma: np.ndarray) -> tuple[Triplets, np.ndarray]:
    """R and Σ_i a_i of `GameDependence`."""
    net, cells, types = layout.net, layout.cells, layout.cells.types
    sides, size = 1 + net.directed, len(layout.game.pairs)
    if types.counts.max() == 1:  # nothing varies within a type
        return (np.zeros(1, int), np.zeros(1, int), np.zeros(1)), np.zeros(sides * size)
    entries = _links_by_cell(layout, sigma)
    owner = np.tile(layout.padded(types.flat[cells.ego], fill=types.counts.size), sides)
    widths = np.bincount(owner)[: types.counts.size]
    if net.n_nodes * (width := widths.max()) > 4 * net.n_links or widths @ widths > net.n_links:
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        return (rows, columns, values), sum_by(columns, values, len(owner))

    # A node's links fall in its own type's few cells. So a type needs no more rows than that, however large it is.
    own_columns = np.split(np.argsort(owner, kind="stable"), np.cumsum(widths))[:-1]
    place, totals = np.zeros(len(owner), np.min_scalar_type(width)), np.zeros(len(owner))
    place[np.concatenate(own_columns)] = np.concatenate([np.arange(each) for each in widths])
    # The links land all over the table, so its size is the cost. A count of whole links is at most a type's size.
    whole = all((values == 1).all() for *_, values in entries)
    table = np.zeros((net.n_nodes, width), np.min_scalar_type(types.counts.max()) if whole else float)
    for entry in entries:
        for chunk in chunks(len(entry[0])):
            rows, columns, values = (each[chunk] for each in entry)
            np.add.at(table.ravel(), rows * width + place.take(columns), values.astype(table.dtype))
    parts, members = [], np.split(types.order, types.counts.cumsum())
    for nodes, columns, first in zip(members, own_columns, widths.cumsum() - widths, strict=False):
        block = table.take(nodes, axis=0)[:, : len(columns)].astype(float)
        totals[columns] = np.ones(len(block)) @ block
        squares, directions = np.linalg.eigh(block.T @ block)
        root = (directions * np.sqrt(np.maximum(squares, 0))).T
        row, column = np.indices(root.shape).reshape(2, -1)
        parts.append((first + row, columns[column], root.ravel()))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return (rows, columns, values), totals


def _links_by_cell(layout: GameLayout, sigma: np.ndarray) -> list[Triplets]:
    """Nodes, cells of which they are the ego, and their links there: those sent, then those received."""
    net, cells, size = layout.net, layout.cells, len(layout.game.pairs)
    links = net.links
    cell = cells.locate(links.source, links.target)
    value = links.value
    if len(net.unobserved_links.value):
        value = np.where(np.isnan(value), sigma[cell], value)
    received = size * net.directed
    entries = [(links.source, cell, value), (links.target, (received + cells.mirror).take(cell), value)]
    if isinstance(cells, GridCells):
        for side, (node, own, expected) in enumerate(cells.expected_links(sigma)):
            entries.append((node, side * received + own, -expected))
    elif len(cells.special_keys):
        # An unusual pair takes the place of a common one, and so changes what its ego expects.
        ego, special = split_keys(cells.special_keys)[0], cells.special_cell
        common = cells.common[cells.slot[special]]
        for each, sign in [(special, -1.0), (np.maximum(common, 0), 1.0 * (common >= 0))]:
            entries.append((ego, each, sign * sigma[each]))
            if net.directed:
                entries.append((ego, received + each, sign * sigma[cells.mirror[each]]))
    return entries


def _mutual(layout: GameLayout) -> Float[np.ndarray, " cells"]:
    links = layout.net.present_links
    if not layout.net.directed:
        return np.zeros(len(layout.cells))
    returned = find_keys(pair_keys(links.source, links.target), pair_keys(links.target, links.source)) >= 0
    return layout.cells.count(links.where(returned), directed=True)
