"""GraphML and GEXF as other programs write them, put in the form that NetworkX reads."""

import copy
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from jaxnet.errors import DataError, warn
from jaxnet.network.io.files.file import File

_GEXF = "http://www.gexf.net/1.2draft"


def tidied(content: bytes, kind: str, file: File) -> tuple[bytes, list[str]]:
    """The file's content, with notes on what is lost."""
    root = ElementTree.fromstring(content)
    if len(_all(root, "graph")) > 1 or len(_all(root, "nodes")) > 1:
        raise DataError(
            f"{file} holds several graphs, or one inside a node. Save them as one flat graph, with a node attribute "
            "that says which each is in, and name that in group=."
        )
    notes = _tidy_gexf(root, file) if kind == ".gexf" else _tidy_graphml(root)
    return ElementTree.tostring(root), notes


def merged_periods(file: File) -> str:
    """The warning for links with time stamps."""
    text = (
        f"The links in {file} have time stamps, and all periods were read as one network. To keep them apart, export a "
        "table with a column of periods, and name it in period=."
    )
    return warn(text, "periods-merged")


def _all(root: Element, name: str) -> list[Element]:
    return [element for element in root.iter() if element.tag.rpartition("}")[2] == name]


def _tidy_graphml(root: Element) -> list[str]:
    """A key for everything gives its default to nodes and to links."""
    for key in _all(root, "key"):
        if key.get("for", "all") == "all" and len(key):
            twin = copy.deepcopy(key)
            twin.attrib |= {"for": "edge", "id": f"{key.get('id')} of links"}
            key.set("for", "node")
            root.insert(0, twin)
    return []


def _tidy_gexf(root: Element, file: File) -> list[str]:
    """One version's namespace. Where links are of several kinds, those that go both ways become two."""
    own = root.tag.rpartition("}")[0] + "}"
    for element in root.iter():
        if element.tag.startswith(own) or "}" not in element.tag:
            element.tag = f"{{{_GEXF}}}{element.tag.rpartition('}')[2]}"
    root.set("version", "1.2")
    [graph], edges = _all(root, "graph"), _all(root, "edge")
    kinds = [edge.attrib.pop("type", graph.get("defaultedgetype", "undirected")) for edge in edges]
    directed = (
        bool({"directed", "mutual"} & {*kinds}) if edges else graph.get("defaultedgetype") == "directed"
    )
    graph.set("defaultedgetype", "directed" if directed else "undirected")
    for edge, kind in zip(edges, kinds, strict=True):
        if directed and kind != "directed" and edge.get("source") != edge.get("target"):
            back = copy.deepcopy(edge)
            back.attrib |= {
                "id": f"{edge.get('id')} back",
                "source": edge.attrib["target"],
                "target": edge.attrib["source"],
            }
            _all(root, "edges")[0].append(back)
    stamped = any({"start", "end", "timestamp"} & {*each.attrib} for edge in edges for each in edge.iter())
    return [merged_periods(file)] if stamped else []
