"""NetworkX graphs and the files that hold a whole network as tables, and networks as graphs."""

import inspect
import io
import re
from typing import Any

import pandas as pd
from scipy import sparse

from jaxnet.errors import DataError
from jaxnet.network.data import NetworkData
from jaxnet.network.io.files.decoding import PACKED, inner_suffix, read_bytes, read_text
from jaxnet.network.io.files.file import File
from jaxnet.network.io.files.formats import reading
from jaxnet.network.io.files.pajek import has_time_stamps, read_pajek
from jaxnet.network.io.files.ucinet import is_dl, read_dl
from jaxnet.network.io.files.values import parse_ids, without_codes
from jaxnet.network.io.files.xml import merged_periods, tidied
from jaxnet.runtime.limits import require_memory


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

    edges = list(graph.edges(data=True))
    if not graph.is_directed():  # both ends have reported such a link
        edges += [(second, first, values) for first, second, values in edges if first != second]
    return (
        table(edges, [source, target], graph.graph.get("edge_default", {})),
        table(list(graph.nodes(data=True)), [id], graph.graph.get("node_default", {})),
    )


def read_graph_file(
    file: File, directed: bool, id: str, source: str, target: str
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]] | None:
    """The edges, the nodes and any notes of a file that holds a whole network; None for a table."""
    notes: list[str] = []
    with reading(file, "edges"):
        kind = inner_suffix(file)
        if kind in (".dat", ".txt") and file.suffix not in PACKED:
            with file.location.open("rb") as stream:
                kind = ".dl" if is_dl(stream.read(200).decode("latin-1").lstrip("ï»¿")) else kind
        if kind in (".graphml", ".gexf", ".gml"):
            file.require_only("a graph file", "missing", *["encoding"] * (kind == ".gml"))
            graph, notes = _graph(file, kind)
            edges, nodes = graph_tables(graph, directed, id, source, target)
            nodes = nodes.drop(columns=["viz", "graphics"], errors="ignore")
            if kind == ".gexf" and "weight" in edges:  # the format leaves out a weight of 1
                edges["weight"] = edges["weight"].fillna(1.0)
        elif kind in (".net", ".paj", ".dl", ".mtx", ".mm"):
            file.require_only(
                "a graph file", "missing", "encoding", *["part"] * (kind not in (".mtx", ".mm"))
            )
            text, notes = read_text(file)
            notes += [merged_periods(file)] if kind in (".net", ".paj") and has_time_stamps(text) else []
            edges, nodes = (
                read_dl if kind == ".dl" else read_pajek if kind in (".net", ".paj") else _matrix_market
            )(text, file)
            edges, nodes = (
                edges.rename(columns={"source": source, "target": target}),
                nodes.rename(columns={"id": id}),
            )
        else:
            return None
    of_nodes, of_edges = nodes.columns.drop(id), edges.columns.drop([source, target])
    file.require_columns([*of_nodes, *of_edges])
    nodes, edges = without_codes(nodes, of_nodes, file), without_codes(edges.copy(), of_edges, file)
    written = nodes[id].astype(str)
    nodes[id] = parse_ids(written)
    if written.is_unique:
        for end in (source, target):
            edges[end] = nodes[id].array.take(pd.Index(written).get_indexer(edges[end].astype(str)))
    return edges, nodes, notes


def _graph(file: File, kind: str) -> tuple[Any, list[str]]:
    import networkx

    if kind != ".gml":
        content, notes = tidied(read_bytes(file), kind, file)
        return (networkx.read_graphml if kind == ".graphml" else networkx.read_gexf)(
            io.BytesIO(content)
        ), notes
    text, notes = read_text(file)
    # NetworkX takes 1e-05, as igraph writes it, for a 1 and a key e.
    text = re.sub(
        r'"[^"]*"|(?<![\w.])([0-9]+)(?=[eE][-+]?[0-9]+\b)',
        lambda found: found[0] + ".0" * bool(found[1]),
        text,
    )
    try:
        return networkx.parse_gml(text, label="id"), notes
    except networkx.NetworkXError as error:
        if "is duplicated" not in str(error) or "edge" not in str(error):
            raise
        return networkx.parse_gml(
            re.sub(r"\bgraph\s*\[", r"\g<0> multigraph 1 ", text, count=1), label="id"
        ), notes


def _matrix_market(text: str, file: File) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Nodes are numbered from 1, as in the file."""
    from scipy.io import mminfo, mmread

    rows, columns, entries, *_ = mminfo(io.StringIO(text))
    if rows != columns:
        raise DataError(f"The matrix in {file} has {rows:,} rows and {columns:,} columns. It must be square.")
    require_memory(200.0 * (rows + entries), f"Reading {file}", "Check the sizes in its header.")
    as_array = {"spmatrix": False} if "spmatrix" in inspect.signature(mmread).parameters else {}  # SciPy 1.15
    matrix = sparse.coo_array(mmread(io.StringIO(text + "\n"), **as_array))
    edges = pd.DataFrame(
        {"source": matrix.row + 1, "target": matrix.col + 1, "weight": matrix.data.astype(float)}
    )
    return edges[edges["weight"] != 0], pd.DataFrame({"id": range(1, rows + 1)})


def to_networkx(net: NetworkData) -> Any:
    """See `Network.to_networkx`. Half a link has `weight` 0.5."""
    import networkx

    graph = networkx.DiGraph() if net.directed else networkx.Graph()
    graph.add_nodes_from(net.nodes.drop(columns="id").to_dict("index").items())
    graph.add_weighted_edges_from(net.edges.dropna().itertuples(False, None))
    return graph
