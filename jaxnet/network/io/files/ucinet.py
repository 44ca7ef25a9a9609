"""UCINET's DL files: matrices, edge lists and node lists, of one mode or two."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxnet.errors import DataError
from jaxnet.network.io.files.file import File
from jaxnet.network.io.files.pajek import words
from jaxnet.runtime.limits import require_memory

_FORMATS = {
    "fm": "fullmatrix",
    "lh": "lowerhalf",
    "uh": "upperhalf",
    "el1": "edgelist1",
    "nl1": "nodelist1",
    "nl1b": "nodelist1b",
    "el2": "edgelist2",
    "nl2": "nodelist2",
}
_LABELS = r"\b(?:(row|col(?:umn)?|level|matrix)\s+)?labels\s*:"
_EMBEDDED = r"\b(?:(row|col(?:umn)?)\s+)?labels\s+embedded\s*:?"
_SETTING = r"\b(n|nr|nc|nm|format|diagonal)\b\s*[=:]?\s*(\w+)"

Entry = tuple[int, int, float]


def is_dl(text: str) -> bool:
    """Whether the text starts as a DL file does."""
    return re.match(r"\s*dl[\s,]+(n[rcm]?|format)\b", text[:200], re.IGNORECASE) is not None


@dataclass
class _Header:
    """What stands before `DATA:`. In a file of one mode, `rows` and `columns` are one list."""

    height: int
    width: int
    format: str
    diagonal: bool
    rows: list[str]
    columns: list[str]
    matrices: list[str]
    embedded: tuple[bool, bool]


def read_dl(text: str, file: File) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Links by `source`, `target` and `weight`, and the nodes. An entry that is not a number is unobserved."""
    top, *body = re.split(r"\bdata\s*:", text, maxsplit=1, flags=re.IGNORECASE)
    try:
        if not body:
            raise ValueError("it has no DATA:")
        header = _header(top)
        chosen = header.matrices.index(file.choose(header.matrices, "matrices"))
        entries = (_lists if "list" in header.format else _matrix)(header, body[0], chosen)
        two_modes = header.rows is not header.columns
        rows, columns = (
            _ids(labels, size, prefix * two_modes)
            for labels, size, prefix in [
                (header.rows, header.height, "row "),
                (header.columns, header.width, "column "),
            ]
        )
    except ValueError as error:
        raise DataError(
            f"The UCINET file {file} cannot be read: {error}. Correct it, or export it again."
        ) from None
    edges = pd.DataFrame(
        [(rows[i], columns[j], value) for i, j, value in entries], columns=["source", "target", "weight"]
    )
    if two_modes:
        return edges, pd.DataFrame({"id": rows + columns, "mode": [1] * len(rows) + [2] * len(columns)})
    return edges, pd.DataFrame({"id": rows})


def _header(text: str) -> _Header:
    embedded = [str(side).lower()[:3] for side in re.findall(_EMBEDDED, text, re.IGNORECASE)]
    first, *lists = re.split(_LABELS, re.sub(_EMBEDDED, " ", text, flags=re.IGNORECASE), flags=re.IGNORECASE)
    labels, settings = {}, first
    for side, content in zip(lists[::2], lists[1::2], strict=True):
        names, *later = re.split(r"(?im)^\s*(?=(?:format|diagonal|nm)\s*=)", content, maxsplit=1)
        labels[(side or "").lower()[:3].replace("mat", "lev")], settings = (
            words(names),
            " ".join([settings, *later]),
        )
    given = {name.lower(): value.lower() for name, value in re.findall(_SETTING, settings, re.IGNORECASE)}
    sizes = [given.get(name, given.get("n", "")) for name in ("nr", "nc")] + [given.get("nm", "1")]
    if not all(re.fullmatch(r"[1-9]\d{0,8}", size, re.ASCII) for size in sizes):
        raise ValueError("it does not state its size, as in N=10")
    height, width, count = map(int, sizes)
    require_memory(200.0 * (height + width + count), "Reading a UCINET file of this size", "Check its N.")
    layout = _FORMATS.get(stated := given.get("format", "fm"), stated)
    if layout not in _FORMATS.values():
        raise ValueError(f"its format {stated[:30]!r} is not read. Use FULLMATRIX or EDGELIST1")
    rows = labels.get("row", labels.get("", []))
    columns = labels.get("col", [])
    one_mode = height == width and not layout.endswith("2") and ("n" in given or set(rows) == set(columns))
    if one_mode and rows and columns and rows != columns:
        raise ValueError("its rows and its columns have different labels")
    matrices = labels.get("lev") or [str(number) for number in range(1, count + 1)]
    if len(matrices) != count or len(set(matrices)) < count:
        raise ValueError(f"it does not have {count} names for its matrices")
    rows = (rows or columns) if one_mode else rows
    sides = ("" in embedded or "row" in embedded, "" in embedded or "col" in embedded)
    return _Header(
        height,
        width,
        layout,
        given.get("diagonal") != "absent",
        rows,
        rows if one_mode else columns,
        matrices,
        sides,
    )


def _matrix(header: _Header, text: str, chosen: int) -> list[Entry]:
    tokens, (by_row, by_column) = words(text.replace("!", " ")), header.embedded
    if len(tokens) < header.height * (header.width - 1) // 2:
        raise ValueError("it is cut short")
    present = {
        "fullmatrix": np.ones,
        "lowerhalf": lambda shape: np.tri(*shape),
        "upperhalf": lambda shape: np.tri(*shape).T,
    }
    filled = present[header.format]((header.height, header.width)).astype(bool)  # type: ignore[operator]
    if not header.diagonal:
        np.fill_diagonal(filled, False)
    each = int(filled.sum()) + by_row * header.height + by_column * header.width
    if len(tokens) != each * len(header.matrices):
        raise ValueError(
            f"it has {len(tokens):,} values where its header needs {each * len(header.matrices):,}"
        )
    stream, entries = iter(tokens[each * chosen : each * (chosen + 1)]), []
    columns = [
        _place(next(stream), header.columns, header.width, True) if by_column else j
        for j in range(header.width)
    ]
    for row, cells in enumerate(filled):
        i = _place(next(stream), header.rows, header.height, True) if by_row else row
        entries += [
            (i, columns[j], value) for j in np.flatnonzero(cells) if (value := _value(next(stream))) != 0
        ]
    return entries + [(j, i, value) for i, j, value in entries if i != j] * (header.format != "fullmatrix")


def _lists(header: _Header, text: str, chosen: int) -> list[Entry]:
    if len(parts := text.strip().rstrip("!").split("!")) != len(header.matrices):
        raise ValueError(f"it has {len(parts)} lists for {len(header.matrices)} matrices")
    entries: list[Entry] = []
    for number, part in enumerate(parts):  # all of them, since each may bring new labels
        for row, line in enumerate(filter(None, map(words, part.split("\n")))):
            pairs, counted = header.format.startswith("edge"), header.format == "nodelist1b"
            if counted and (
                int(line[0]) != len(line) - 1 or row >= header.height
            ):  # a line for each node, in order
                raise ValueError(
                    f"the line {' '.join(line)[:40]!r} does not start with the number of its links"
                )
            if pairs and len(line) > 3:
                raise ValueError(f"the line {' '.join(line)[:40]!r} is not a link")
            i = row if counted else _place(line[0], header.rows, header.height, header.embedded[0])
            for word in line[1:2] if pairs else line[1:]:
                j = _place(word, header.columns, header.width, header.embedded[1])
                value = _value(line[2]) if pairs and len(line) > 2 else 1.0
                entries += [(i, j, value)] * (number == chosen and value != 0)
    return entries


def _place(word: str, labels: list[str], size: int, embedded: bool) -> int:
    if embedded and word not in labels:  # UCINET ignores case
        word = next((label for label in labels if label.lower() == word.lower()), word)
        labels += [word] * (word not in labels)
    place = labels.index(word) if embedded else int(word) - 1
    if not 0 <= place < size:
        raise ValueError(f"{word[:30]!r} is not one of its {size:,} nodes")
    return place


def _value(word: str) -> float:
    return np.nan if word.lower() in ("na", "nan", ".") or abs(float(word)) >= 1e37 else float(word)


def _ids(labels: list[str], size: int, prefix: str) -> list[str]:
    if len(labels) > size or len(set(labels)) < len(labels):
        raise ValueError(f"it does not have {size:,} different labels")
    return [*labels, *(f"{prefix}{number}" for number in range(len(labels) + 1, size + 1))]
