"""The statistics of an observed network, from its edge list."""

from collections.abc import Sequence

import numpy as np

from jaxnet.limits import require_memory
from jaxnet.network import Network
from jaxnet.terms.cells import Cells, sum_by
from jaxnet.terms.expression import Feature, StatisticCall
from jaxnet.terms.statistics import expected
from jaxnet.terms.statistics.field import Entries, Field, Part, by_node
from jaxnet.terms.statistics.triangles import shared_partners


def is_sparse(feature: Feature, calls: Sequence[StatisticCall]) -> bool:
    """Whether `realised_features` can hold this feature. Others need every pair."""
    at_alter = {
        "alter_degree",
        "alter_outdegree",
        "alter_indegree",
        "alter_triangles",
        "reciprocity",
        "supported",
    }
    allowed = at_alter if feature.statistic is None else {*at_alter, "ego_indegree"}
    return all(calls[number].name in allowed for number in feature.inputs)


def realised_features(
    features: Sequence[Feature], statistics: Sequence[expected.Statistic], net: Network, cells: Cells
) -> list[Field]:
    """Each feature's value on every pair, in O(links + triangle work)."""
    fields = [_realised(statistic, net, cells) for statistic in statistics]

    def transformed(feature: Feature) -> Field:
        def function(*values: np.ndarray) -> np.ndarray:
            return feature.evaluate(dict(zip(feature.inputs, values, strict=True)), np)

        return Field.map(function, [fields[number] for number in feature.inputs])

    return [transformed(each) if each.statistic is None else fields[each.statistic] for each in features]


def link_field(net: Network, cells: Cells) -> Field:
    """The adjacency matrix."""
    links = net._present
    one_way = Field(cells, entries=[Entries(links.source, links.target, links.value[:, None])])
    return one_way if net.directed else one_way + one_way.reversed()


def others(cells: Cells, left_out: int = 1) -> np.ndarray:
    """For each node, n - 1 or n - 2, and at least 1."""
    return np.maximum(cells.types.counts.sum(axis=1) - left_out, 1)[cells.types.group]


def _realised(statistic: expected.Statistic, net: Network, cells: Cells) -> Field:
    match statistic:
        case expected.Degree():
            return _degree(statistic, net, cells)
        case expected.EgoIndegree():
            return _degree(expected.Degree(incoming=True), net, cells).reversed()
        case expected.Reciprocity():
            return link_field(net, cells).reversed()
        case expected.Supported():
            return _supported(net, cells)
        case expected.Triangles():
            return _triangles(net, cells)
    raise AssertionError(f"is_sparse let {statistic} through")


def _degree(statistic: expected.Degree, net: Network, cells: Cells) -> Field:
    types, links = cells.types, link_field(net, cells)
    worth = 1 / others(cells)
    if statistic.weight is not None:
        worth *= by_node(types, np.asarray(statistic.weight))
    width = 1 if statistic.same is None else types.counts.shape[1]

    degree, entries = np.zeros((net.n_nodes, width)), []
    for partner, alter, values in (links if statistic.incoming else links.reversed()).entries:
        values = values * worth[partner, None]
        slot = alter if width == 1 else alter * width + types.kind[partner]
        degree += sum_by(slot, values[:, 0], degree.size).reshape(degree.shape)
        entries.append(Entries(partner, alter, -values))  # where the partner is ego, the link does not count
    if statistic.same is not None:
        for members, codes in zip(net._members, np.asarray(statistic.same)[:, :width], strict=True):
            degree[members] = degree[members] @ (codes[:, None] == codes)
    return Field(cells, at_alter=[Part(degree[..., None])], entries=entries)


def _supported(net: Network, cells: Cells) -> Field:
    adjacency = net.sparse_adjacency()
    forks = min(np.sum(np.diff(adjacency.indptr).astype(float) ** 2), net.n_pairs)
    require_memory(64 * forks, "Listing the pairs that share a supporter", "Use first_stage='plug-in'.")
    shared = (adjacency.T @ adjacency).tocoo()
    ego, alter, count = (array[shared.row != shared.col] for array in (shared.row, shared.col, shared.data))
    return Field(cells, entries=[Entries(ego, alter, (count / others(cells)[ego])[:, None])])


def _triangles(net: Network, cells: Cells) -> Field:
    links = net._present
    closed = links.value * shared_partners(links, net.n_nodes)
    source, target, closed = (array[closed > 0] for array in (links.source, links.target, closed))
    closed /= (others(cells).astype(float) * others(cells, 2))[source]
    at_node = sum_by(source, closed, net.n_nodes) + sum_by(target, closed, net.n_nodes)
    through_ego = Field(cells, entries=[Entries(source, target, -2 * closed[:, None])])
    return Field(cells, at_alter=[Part(at_node[:, None, None])]) + through_ego + through_ego.reversed()
