"""How a weighted sum of a statistic moves with each link, where pair covariates are sparse.

Without pair covariates, autodiff of `expected` gives this in type space. With them the derivative differs
from node to node, according to each one's special pairs, and these sparse products keep it exact.
"""

import numpy as np
from jaxtyping import Float

from jaxnet.network.pairs import split_keys
from jaxnet.terms.cells import Cells, sum_by
from jaxnet.terms.statistics import expected
from jaxnet.terms.statistics.field import Entries, Field, Part, PerCell, by_node, common_table
from jaxnet.terms.statistics.realised import others


def derivative(statistic: expected.Statistic, cells: Cells, weights: PerCell, sigma: PerCell) -> Field:
    """∂/∂G_uv of Σ_ij weights_ij γ_ij(G) at G = sigma. For an undirected link, add the reversed field."""
    if isinstance(statistic, expected.Reciprocity):
        return Field.constant(cells, weights[cells.mirror])
    weights = weights / others(cells)[cells.ego, None]
    reverse = weights[cells.mirror]
    match statistic:
        case expected.Degree():
            outgoing = _product(cells, reverse, _counts_for(statistic, cells))
            return outgoing.reversed() if statistic.incoming else outgoing
        case expected.EgoIndegree():
            return _product(cells, np.ones_like(sigma), reverse)
        case expected.Supported():
            return _product(cells, sigma, weights + reverse)
        case expected.Triangles():
            return _triangles(cells, weights / others(cells, 2)[cells.ego, None], sigma)
    raise AssertionError(f"{statistic} has no sparse derivative")


def path_count(cells: Cells) -> float:
    """The work in one sparse product: the paths of two special pairs."""
    return float(np.sum(np.bincount(split_keys(cells.special_keys)[0]).astype(float) ** 2))


def _counts_for(degree: expected.Degree, cells: Cells) -> PerCell:
    """For the pair (i, k), what a link to k adds to the degree that i looks at."""
    value = np.ones(len(cells))
    if degree.weight is not None:
        value *= by_node(cells.types, np.asarray(degree.weight))[cells.alter]
    if degree.same is not None:
        codes = by_node(cells.types, np.asarray(degree.same))
        value *= codes[cells.ego] == codes[cells.alter]
    return value[:, None]


def _triangles(cells: Cells, weights: PerCell, sigma: PerCell) -> Field:
    """The triangle uvl is worth the weights on its three corners, less those of egos inside it."""
    n, kind = len(cells.types.kind), cells.types.kind
    inside = weights + weights[cells.mirror]
    table, (ego, alter, extra) = _split(cells, weights)
    corner = by_node(cells.types, np.einsum("gs,gstq->gtq", cells.types.counts, table)) + sum_by(
        alter, extra, n
    )

    paths = _product(cells, sigma, sigma)
    [(from_ego, _)], [(from_alter, _)], [(ego, alter, extra)] = paths.at_ego, paths.at_alter, paths.entries
    twice = 2 * corner.reshape(len(kind), 1, -1)
    at_ends = Field(
        cells,
        [Part(twice * from_ego), Part(twice, from_alter)],
        [],
        [Entries(ego, alter, twice[ego, 0] * extra)],
    )
    at_middle = _product(cells, sigma, sigma, middle=corner)
    return at_ends + at_middle + paths.times(-inside) + _product(cells, -2 * inside * sigma, sigma)


def _split(cells: Cells, values: PerCell) -> tuple[np.ndarray, Entries]:
    """A matrix that is constant on cells, with zero diagonal, as a table of types plus sorted entries."""
    table, nodes = common_table(cells, values), np.arange(len(cells.types.kind))
    ego, alter = (np.concatenate([end, nodes]) for end in split_keys(cells.special_keys))
    wanted = np.concatenate([values[cells.special_cell], np.zeros((len(nodes), values.shape[1]))])
    extra = wanted - table.reshape(-1, values.shape[1])[cells.types.slot(ego, alter)]
    kept = np.flatnonzero(extra.any(axis=1))
    kept = kept[np.argsort(ego[kept], kind="stable")]
    return table, Entries(ego[kept], alter[kept], extra[kept])


def _product(
    cells: Cells, first: PerCell, second: PerCell, middle: Float[np.ndarray, "n q"] | None = None
) -> Field:
    """Σ_l first_ul middle_l second_lv, for two matrices that are constant on cells."""
    types = cells.types
    n, width = len(types.kind), types.counts.shape[1]
    middle = np.ones((n, 1)) if middle is None else middle
    (left_table, left), (right_table, right) = _split(cells, first), _split(cells, second)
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


def _apply(cells: Cells, rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Each node's row over types, times its group's table, for each of the q columns."""
    types = cells.types
    result = np.empty((*rows.shape[:2], max(rows.shape[2], table.shape[3])))
    for group, members in enumerate(np.split(types.order, np.cumsum(types.counts.sum(axis=1))[:-1])):
        result[members] = (rows[members].transpose(2, 0, 1) @ table[group].transpose(2, 0, 1)).transpose(
            1, 2, 0
        )
    return result
