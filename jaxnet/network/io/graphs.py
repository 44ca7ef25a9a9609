"""NetworkX graphs and GraphML files as tables, and networks as graphs."""

from typing import Any

import pandas as pd

from jaxnet.errors import DataError
from jaxnet.network.data import NetworkData
from jaxnet.network.io.files.file import File
from jaxnet.network.io.files.formats import reading
from jaxnet.network.io.files.values import parse_ids


def graph_tables(
    graph: Any, directed: bool, id: str = "id", source: str = "source", target: str = "target"
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The edges and nodes of a graph, with their attributes. One that is called `id` becomes `id_attribute`."""
    if not hasattr(graph, "is_directed"):
        raise DataError(
            f"A {type(graph).__name__} is not a NetworkX graph. Read files and tables with read_network."
        )
    if directed and not graph.is_directed():
        raise DataError("The graph is undirected, so its links have no sender. Read it with directed=False.")

    def table(items: list[tuple], names: list[str], defaults: dict) -> pd.DataFrame:
        frame = pd.DataFrame([defaults | item[-1] for item in items], index=range(len(items)))
        frame = frame.rename(columns={name: f"{name}_attribute" for name in names})
        for place, name in enumerate(names):
            frame[name] = pd.Series([item[place] for item in items], dtype=object)
        return frame

    return (
        table(list(graph.edges(data=True)), [source, target], graph.graph.get("edge_default", {})),
        table(list(graph.nodes(data=True)), [id], graph.graph.get("node_default", {})),
    )


def read_graphml(
    file: File, directed: bool, id: str, source: str, target: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The edges and nodes of a GraphML file, where every id is text."""
    with reading(file, "GraphML"):
        import networkx

        graph = networkx.read_graphml(file.location)
    edges, nodes = graph_tables(graph, directed, id, source, target)
    nodes[id] = parse_ids(nodes[id].astype(str))
    return edges, nodes


def to_networkx(net: NetworkData) -> Any:
    """See `Network.to_networkx`. Half a link has `weight` 0.5."""
    import networkx

    graph = networkx.DiGraph() if net.directed else networkx.Graph()
    graph.add_nodes_from(net.nodes.drop(columns="id").to_dict("index").items())
    graph.add_weighted_edges_from(net.edges.dropna().itertuples(False, None))
    return graph
