"""Sparse products of matrices that are constant on cells, for the derivative of a statistic in each link."""

import numpy as np
from jaxtyping import Float

from jaxnet.network import Network
from jaxnet.network.cells import Cells
from jaxnet.network.pairs import split_keys
from jaxnet.numerics.grouped import sum_by
from jaxnet.statistics.forms.field import Entries, Field, Part, PerCell, by_node, common_table


def path_count(cells: Cells) -> float:
    """The work in one sparse product: the paths of two special pairs."""
    return float(np.sum(np.bincount(split_keys(cells.special_keys)[0]).astype(float) ** 2))


def product(
    cells: Cells, first: PerCell, second: PerCell, middle: Float[np.ndarray, "n q"] | None = None
) -> Field:
    """Σ_l first_ul middle_l second_lv, for two matrices that are constant on cells."""
    types = cells.types
    n, width = len(types.kind), types.counts.shape[1]
    middle = np.ones((n, 1)) if middle is None else middle
    (left_table, left), (right_table, right) = split(cells, first), split(cells, second)
    left_values = left.values * middle[left.alter]

    def by_type(node: np.ndarray, other: np.ndarray, values: np.ndarray) -> np.ndarray:
        return sum_by(node * width + types.kind[other], values, n * width).reshape(n, width, -1)

    rows = by_node(types, left_table * types.totals(middle)[:, None]) + by_type(
        left.ego, left.alter, left_values
    )
    columns = by_type(right.alter, right.ego, right.values * middle[right.ego])
    at_ego, at_alter = _apply(cells, rows, right_table), _apply(cells, columns, left_table.swapaxes(1, 2))

    starts = np.searchsorted(right.ego, np.arange(n + 1))
    onward = np.diff(starts)[left.alter]
    one = np.repeat(np.arange(len(onward)), onward)
    two = np.arange(len(one)) + (starts[left.alter] - np.cumsum(onward) + onward)[one]
    distinct = left.ego[one] != right.alter[two]
    one, two = one[distinct], two[distinct]
    paths = Entries(left.ego[one], right.alter[two], left_values[one] * right.values[two])
    return Field(cells, [Part(at_ego)], [Part(at_alter)], [paths])


def split(cells: Cells, values: PerCell) -> tuple[np.ndarray, Entries]:
    """A matrix that is constant on cells, with zero diagonal, as a table of types plus sorted entries."""
    table, nodes = common_table(cells, values), np.arange(len(cells.types.kind))
    ego, alter = (np.concatenate([end, nodes]) for end in split_keys(cells.special_keys))
    wanted = np.concatenate([values[cells.special_cell], np.zeros((len(nodes), values.shape[1]))])
    extra = wanted - table.reshape(-1, values.shape[1])[cells.types.slot(ego, alter)]
    kept = np.flatnonzero(extra.any(axis=1))
    kept = kept[np.argsort(ego[kept], kind="stable")]
    return table, Entries(ego[kept], alter[kept], extra[kept])


def _apply(cells: Cells, rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Each node's row over types, times its group's table, for each of the q columns."""
    types = cells.types
    result = np.empty((*rows.shape[:2], max(rows.shape[2], table.shape[3])))
    for group, members in enumerate(np.split(types.order, np.cumsum(types.counts.sum(axis=1))[:-1])):
        result[members] = (rows[members].transpose(2, 0, 1) @ table[group].transpose(2, 0, 1)).transpose(
            1, 2, 0
        )
    return result


def link_field(net: Network, cells: Cells) -> Field:
    """The adjacency matrix."""
    links = net.present_links
    one_way = Field(cells, entries=[Entries(links.source, links.target, links.value[:, None])])
    return one_way if net.directed else one_way + one_way.reversed()


def others_of(cells: Cells, left_out: int = 1) -> np.ndarray:
    """For each node, n - 1 or n - 2, and at least 1."""
    return np.maximum(cells.types.counts.sum(axis=1) - left_out, 1)[cells.types.group]
