"""Networks to and from matrices and NetworkX graphs."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxnet.errors import DataError
from jaxnet.network.ids import positions
from jaxnet.network.network import Network
from jaxnet.network.read import read_network
from jaxnet.network.tables import read_table


def from_adjacency(matrix: Any, nodes: Any, *, directed: bool, **options: Any) -> Network:
    """See `Network.from_adjacency`."""
    id_column = options.get("id", "id")
    labelled = isinstance(matrix, pd.DataFrame) and not isinstance(matrix.index, pd.RangeIndex)
    if labelled and matrix.shape[0] == matrix.shape[1]:
        matrix = matrix.iloc[:, positions(matrix.columns, matrix.index, "adjacency")]
    entries = sparse.coo_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, dtype=float))
    if entries.ndim != 2 or entries.shape[0] != entries.shape[1]:
        raise DataError(f"The adjacency matrix has shape {entries.shape}. It must be square.")
    entries.sum_duplicates()
    size = entries.shape[0]

    rows = matrix.index if labelled else pd.RangeIndex(size)
    frame = pd.DataFrame({id_column: rows}) if nodes is None else read_table(nodes, "nodes", [id_column])
    if len(frame) != size:
        raise DataError(
            f"The matrix has {size} rows and the nodes table {len(frame)}. Give one row for each node."
        )
    if id_column not in frame.columns:
        frame = frame.reset_index() if frame.index.name == id_column else frame.assign(**{id_column: rows})
    if not labelled:
        rows = pd.Index(frame[id_column])
    ends = {
        options.get("source", "source"): rows[entries.row],
        options.get("target", "target"): rows[entries.col],
    }
    edges = pd.DataFrame({**ends, "matrix": entries.data})
    net = read_network(edges, frame, directed=directed, link="matrix", **options)

    reported = np.sum((entries.data > 0) & (entries.row != entries.col))
    if not directed and "reports" not in options and reported != 2 * net.n_links:
        raise DataError(
            "The adjacency matrix is not symmetric. Read it with directed=True, or say what a link that only "
            "one side reports counts for, with reports='either', 'both' or 'half'."
        )
    return net


def from_networkx(graph: Any, **options: Any) -> Network:
    """See `Network.from_networkx`."""
    nodes = pd.DataFrame([{**attributes, "id": node} for node, attributes in graph.nodes(data=True)])
    edges = pd.DataFrame(list(graph.edges()), columns=["source", "target"])
    return read_network(edges, nodes, **{"directed": graph.is_directed(), **options})


def to_networkx(net: Network) -> Any:
    """See `Network.to_networkx`. Half a link has `weight` 0.5."""
    import networkx

    graph = networkx.DiGraph() if net.directed else networkx.Graph()
    graph.add_nodes_from(net.nodes.drop(columns="id").to_dict("index").items())
    graph.add_weighted_edges_from(net.edges.dropna().itertuples(False, None))
    return graph
