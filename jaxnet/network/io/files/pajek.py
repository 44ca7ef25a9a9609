"""Pajek's networks and projects. NetworkX reads only the first section of links, and most files have two."""

import re
from typing import NoReturn

import pandas as pd

from jaxnet.errors import DataError
from jaxnet.network.io.files.file import File
from jaxnet.runtime.limits import require_memory

Line = tuple[int, list[str]]
Section = tuple[str, list[str], list[Line]]

_LINKS = ("arcs", "edges", "arcslist", "edgeslist", "matrix")


def words(line: str) -> list[str]:
    """The words of a line. Quotation marks keep one together."""
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,]+)', line)]


def has_time_stamps(text: str) -> bool:
    """Whether some line ends as `1 2 1 [2-3]` does."""
    return re.search(r"(?m)^\s*[0-9]+\s.*\s\[[-0-9,* ]+\]\s*$", text) is not None


def read_pajek(text: str, file: File) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Links by `source`, `target` and `weight`, with an edge in both directions, and the nodes.

    A node's id is its label if all have their own, and otherwise its number. Partitions and vectors are attributes.
    """

    def refuse(number: int, problem: str) -> NoReturn:
        raise DataError(
            f"Line {number} of the Pajek file {file} {problem}. Correct it, or export the file again."
        )

    def number_in(line: Line, word: str, most: float | None = None) -> float:
        if not re.fullmatch(
            r"\d{1,9}" if most else r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word, re.ASCII
        ) or (most and not 1 <= int(word) <= most):
            refuse(line[0], f"has {word[:30]!r} for {f'a vertex from 1 to {most}' if most else 'a number'}")
        return int(word) if most else float(word)

    networks, attributes = _sections(text)
    # With one network, `part` is about its relations.
    related = len(networks) == 1 and len(re.findall(r"(?m)^\s*\*\w+\s+:", text)) > 1
    chosen = next(iter(networks)) if related else file.choose(list(networks), "networks")
    (_, counts, vertices), *sections = networks[chosen] or [("", [], [])]
    if (
        not counts
        or not re.fullmatch(r"[1-9]\d{0,8}", counts[0], re.ASCII)
        or not sections
        or sections[0][0] == "vertices"
    ):
        raise DataError(
            f"{file} is not a whole Pajek network: it needs *Vertices with their number, and then links."
        )
    n = int(counts[0])
    require_memory(200.0 * n, f"Reading the {n:,} vertices of {file}", "Check their number.")
    first_mode = int(number_in((1, []), counts[1], n)) if len(counts) > 1 else 0
    listed: set[float] = set()
    for line in vertices:
        if (vertex := number_in(line, line[1][0], n)) in listed:
            refuse(line[0], f"lists the vertex {vertex} again")
        listed.add(vertex)
    labels = {number_in(line, line[1][0], n): line[1][1] for line in vertices if len(line[1]) > 1}
    relations = {
        f"{' '.join(options[1:]) or options[0]}" if options and options[0].startswith(":") else "": None
        for _, options, _ in sections
    }
    wanted = file.choose(list(relations), "relations") if len(relations) > 1 else next(iter(relations))

    rows: list[tuple[float, float, float]] = []
    for kind, options, lines in sections:
        if kind not in _LINKS:
            raise DataError(f"{file} has the section *{kind[:30]}, which is not read. Export arcs or edges.")
        if len(relations) > 1 and (" ".join(options[1:]) or "".join(options[:1])) != wanted:
            continue
        found = []
        if kind == "matrix":
            values = [number_in(line, word) for line in lines for word in line[1]]
            height, width = (first_mode, n - first_mode) if first_mode else (n, n)
            if len(values) != height * width:
                raise DataError(
                    f"The matrix in {file} has {len(values):,} values for {height:,} x {width:,} cells."
                )
            found = [
                (k // width + 1, k % width + 1 + first_mode, value) for k, value in enumerate(values) if value
            ]
        for line in () if kind == "matrix" else lines:
            ends = [number_in(line, word, n) for word in (line[1] if kind.endswith("list") else line[1][:2])]
            if len(ends) < 2 and not kind.endswith("list"):
                refuse(line[0], "names one end of a link")
            weighted = (
                not kind.endswith("list")
                and len(line[1]) > 2
                and not (line[1][2].isalpha() or line[1][2].startswith("["))
            )
            found += [(ends[0], end, number_in(line, line[1][2]) if weighted else 1.0) for end in ends[1:]]  # type: ignore[misc]
        rows += found + [(j, i, value) for i, j, value in found if i != j] * kind.startswith("edges")

    named = len(set(labels.values())) == n
    ids = pd.Series([labels[k] if named else str(k) for k in range(1, n + 1)])
    nodes = pd.DataFrame(
        {"id": ids, **({"label": [labels.get(k) for k in range(1, n + 1)]} if labels and not named else {})}
    )
    if first_mode:
        nodes["mode"] = 1 + (nodes.index >= first_mode)
    for name, lines in attributes.items():
        if len(lines) == n:
            nodes[name] = pd.to_numeric([number_in(line, line[1][0]) for line in lines], downcast=None)
    # Files often list a mutual pair as an edge and as an arc too.
    edges = pd.DataFrame(rows, columns=["source", "target", "weight"]).drop_duplicates()
    return edges.assign(
        **{end: ids.to_numpy()[edges[end].to_numpy(int) - 1] for end in ("source", "target")}
    ), nodes


def _sections(text: str) -> tuple[dict[str, list[Section]], dict[str, list[Line]]]:
    """Each network's sections, and the values of each partition or vector."""
    networks: dict[str, list[Section]] = {}
    attributes: dict[str, list[Line]] = {}
    network: list[Section] | None = None
    lines: list[Line] = []
    in_attribute = False
    for number, line in enumerate(text.split("\n"), 1):
        if not (parts := words(line)) or line.lstrip().startswith("%"):
            continue
        if not line.lstrip().startswith("*"):
            lines.append((number, parts))
            continue
        kind, name = parts[0][1:].lower(), " ".join(parts[1:])
        if kind in ("partition", "vector", "permutation", "cluster"):
            lines, in_attribute = [], True
            column = name.rpartition(".")[0] or name or kind
            while column in attributes:  # as x.vec beside x.clu
                column += f"_{kind}"
            attributes[column] = lines if kind in ("partition", "vector") else []
        elif kind == "network":
            network, in_attribute = [], False
            networks[name if name and name not in networks else str(len(networks) + 1)] = network
        elif not (in_attribute and kind == "vertices"):
            network, lines = networks.setdefault("1", []) if network is None else network, []
            network.append((kind, parts[1:], lines))
    return networks, attributes
