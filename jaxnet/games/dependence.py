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
from jaxnet.runtime.padding import bucket, pad

_LEAST_ENTRIES = 2**12


def dependence_of(problem: Problem, sigma: Float[np.ndarray, " cells"], clusters: Clusters) -> Dependence:
    """`sigma` stands in for links that are unobserved, and centres those of pairs with unusual covariates."""
    layout, net, cells = problem.layout, problem.layout.net, problem.layout.cells
    size, sides = len(layout.game.pairs), 1 + net.directed
    if cells.types.counts.max() == 1:  # nothing varies within a type
        first, second, products, totals = (
            np.zeros(1, int),
            np.zeros(1, int),
            np.zeros(1),
            np.zeros(sides * size),
        )
    else:
        counts = _links_by_cell(layout, sigma)
        gram = (counts.T @ counts).tocoo()
        first, second, products, totals = gram.row, gram.col, gram.data, counts.sum(axis=0)
    length = bucket(len(products), _LEAST_ENTRIES if len(products) > 1 else 1)
    length = 2 ** (length - 1).bit_length() if length < 2**17 else length

    def by_type(columns: list) -> np.ndarray:
        codes = combined_codes([pd.Series(column).iloc[one_of_each] for column in columns])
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


def _links_by_cell(layout: Layout, sigma: np.ndarray) -> sparse.csr_array:
    """Each node's links in each cell of which it is the ego: those it sends, then those it receives."""
    net, cells, size = layout.net, layout.cells, len(layout.game.pairs)
    links = net.links
    cell = cells.locate(links.source, links.target)
    value = (
        np.where(np.isnan(links.value), sigma[cell], links.value)
        if len(net.unobserved_links.value)
        else links.value
    )
    received = size * net.directed
    entries = [(links.source, cell, value), (links.target, received + cells.mirror[cell], value)]
    if len(cells.special_keys):
        # An unusual pair takes the place of a common one, and so changes what its ego expects.
        ego, special = split_keys(cells.special_keys)[0], cells.special_cell
        common = cells.common[cells.slot[special]]
        for each, sign in [(special, -1.0), (np.maximum(common, 0), 1.0 * (common >= 0))]:
            entries.append((ego, each, sign * sigma[each]))
            if net.directed:
                entries.append((ego, received + each, sign * sigma[cells.mirror[each]]))
    rows, columns = (
        np.concatenate([entry[k] for entry in entries], dtype=np.int32, casting="same_kind") for k in (0, 1)
    )
    values = np.concatenate([entry[2] for entry in entries])
    return sparse.csr_array((values, (rows, columns)), shape=(net.n_nodes, size + received))


def _mutual(layout: Layout) -> Float[np.ndarray, " cells"]:
    links = layout.net.present_links
    if not layout.net.directed:
        return np.zeros(len(layout.cells))
    returned = find_keys(pair_keys(links.source, links.target), pair_keys(links.target, links.source)) >= 0
    return layout.cells.count(links.where(returned), directed=True)
