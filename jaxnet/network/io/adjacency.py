"""Adjacency matrices, labelled or bare, in memory or in a file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxnet.errors import DataError, listing
from jaxnet.network.columns import find_column
from jaxnet.network.data import Net
from jaxnet.network.gaps import mark_impossible
from jaxnet.network.io.files.file import as_file
from jaxnet.network.io.files.formats import TYPED
from jaxnet.network.io.files.matrix import read_matrix
from jaxnet.network.io.ids import clean_ids, locate, spelled_out
from jaxnet.network.io.nodes import node_frame
from jaxnet.network.io.spelling import without_case_or_spaces
from jaxnet.network.io.tables import Rows, as_frame, is_polars, read_table
from jaxnet.network.labels import labels_of
from jaxnet.network.pairs import pair_keys


def from_adjacency(
    read: Callable[..., Net],
    matrix: Any,
    nodes: Any,
    *,
    directed: bool,
    codes: Mapping | None = None,
    id: str = "id",
    **options: Any,
) -> Net:
    """See `Network.from_adjacency`. `read` is `read_network`."""
    if "link" in options:
        raise DataError("A matrix has no link column: its entries are the links. Leave out link=.")
    cells, labels, notes = _labelled(matrix, list(codes or ()))
    if labels is not None and len(labels) > len(cells):  # people by clubs
        cells, nodes, options = _two_modes(cells, labels, nodes, id, directed, options)
    cells, cannot = (cells, None) if codes is None else _decoded(cells, codes)
    entries = _entries(cells, directed)
    size = entries.shape[0]

    table = (
        Rows(pd.DataFrame(index=range(1, size + 1)), "adjacency")
        if nodes is None
        else read_table(nodes, "nodes", [id])
    )
    by_position = labels is None or nodes is None
    if by_position and len(table.frame) != size:
        raise DataError(
            f"The matrix has {size} rows and the nodes table {len(table.frame)}. Give one row for each."
        )
    if by_position and find_column(id, table.frame.columns) is None:
        table = replace(
            table, frame=table.frame.assign(**{id: np.arange(size) if labels is None else labels})
        )
    frame, doubts = node_frame(table, id)
    if labels is None:
        labels, counted = frame.index, pd.RangeIndex(size)
        if isinstance(matrix, pd.DataFrame) and labels.isin(counted).all() and not labels.equals(counted):
            raise DataError(
                "The matrix's rows are numbered from 0, and so are the nodes, in another order. Sort the nodes by "
                "id, or give matrix.to_numpy() if its rows follow theirs."
            )
    elif len(absent := np.setdiff1d(np.arange(len(frame)), locate(frame.index, labels, "adjacency")[0])):
        raise DataError(
            f"The matrix, labelled {listing(labels, most=3)}, has no row for the nodes {listing(frame.index[absent])}. "
            "Label it by id, or remove its labels if it follows the order of the nodes table."
        )

    # A zero on the diagonal is no link, and has every label looked up, that of an isolate too.
    row, column = (np.concatenate([ends, np.arange(size)]) for ends in entries.coords)
    ends = {options.get("source", "source"): labels[row], options.get("target", "target"): labels[column]}
    edges = pd.DataFrame({**ends, "matrix": np.append(entries.data, np.zeros(size))}, index=row + 1)
    if not directed and "reports" not in options:
        _require_symmetry(entries, labels)
    net = read(Rows(edges, "adjacency"), Rows(frame, "nodes"), directed=directed, link="matrix", **options)
    if cannot is not None and cannot.any():
        place = locate(net.nodes.index, labels, "adjacency")[0]
        ego, alter = (place[end] for end in np.nonzero(cannot))
        ego, alter = (ego, alter) if directed else (np.minimum(ego, alter), np.maximum(ego, alter))
        inside = (ego != alter) & (ego >= 0) & (alter >= 0) & (net.group_codes[ego] == net.group_codes[alter])
        net = mark_impossible(net, np.unique(pair_keys(ego[inside], alter[inside])))
    return replace(net, notes=tuple(dict.fromkeys([*notes, *doubts, *net.notes])))


def _two_modes(
    matrix: pd.DataFrame, labels: pd.Index, nodes: Any, id: str, directed: bool, options: dict
) -> tuple[pd.DataFrame, Any, dict]:
    """The square matrix of rows and columns together, and the nodes with their `mode`: 1 for a row, 2 for a column."""
    height, square = len(matrix), np.zeros((len(labels),) * 2, object)
    square[:height, height:] = matrix.to_numpy(object, na_value=np.nan)
    square[height:, :height] = 0 if directed else square[:height, height:].T
    frame = (
        pd.DataFrame(index=labels) if nodes is None else node_frame(read_table(nodes, "nodes", [id]), id)[0]
    )
    frame = frame.reindex(frame.index.append(labels[locate(frame.index, labels, "adjacency")[0] < 0]))
    if "modes" not in options:
        frame["mode"] = 1 + (locate(labels, frame.index, "nodes")[0] >= height)
    frame = frame.drop(columns="id", errors="ignore").assign(**{id: frame.index}).reset_index(drop=True)
    return pd.DataFrame(square), frame, {"modes": {"mode": 1} if directed else "mode", **options}


def _decoded(matrix: Any, codes: Mapping) -> tuple[np.ndarray, np.ndarray]:
    """The matrix in 1, 0 and NaN, and the cells that cannot link."""
    if wrong := [meaning for meaning in codes.values() if meaning not in (0, 1, "unobserved", "impossible")]:
        raise DataError(
            f"codes= gives the meaning {listing(wrong)}. Choose from 1, 0, 'unobserved' and 'impossible'."
        )
    try:
        written = np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, dtype=float)
        cells = {code: written == float(code) for code in codes}
    except (TypeError, ValueError) as error:
        raise DataError(f"The adjacency matrix and the keys of codes= must be numbers: {error}.") from None
    meanings = [np.nan if meaning == "unobserved" else float(meaning == 1) for meaning in codes.values()]
    cannot = np.any(
        [0 * written > 0, *(cells[code] for code in codes if codes[code] == "impossible")], axis=0
    )
    return np.select(list(cells.values()), meanings, written) if codes else written, cannot


def _labelled(matrix: Any, codes: Sequence) -> tuple[Any, pd.Index | None, list[str]]:
    """The matrix with its columns in the order of its rows, their labels if it has any, and notes."""
    notes: list[str] = []
    if (file := as_file(matrix)) is not None:
        if file.suffix in TYPED:
            matrix = read_table(file, "adjacency", []).frame.reset_index(drop=True)
        else:
            matrix, notes = read_matrix(file, codes)
    elif is_polars(matrix):
        matrix = as_frame(matrix, "adjacency")
    if not isinstance(matrix, pd.DataFrame):
        return matrix, None, notes

    first = matrix.iloc[:, 0] if matrix.shape[1] else pd.Series()
    numbered = isinstance(matrix.index, pd.RangeIndex)
    if (matrix.shape[1] == len(matrix) + 1 and (numbered or first.is_unique)) or (
        numbered and labels_of(first)
    ):
        matrix = matrix.set_index(matrix.columns[0])
    bare_rows, bare_columns = (
        isinstance(axis, pd.RangeIndex) and axis.equals(pd.RangeIndex(len(axis))) for axis in matrix.axes
    )
    counted = [str(number) for number in range(1, matrix.shape[1] + 1)]
    if any(
        list(matrix.columns) == [letter + number for number in counted] for letter in "VX"
    ):  # as R names bare columns
        ours = set(matrix.index.map(str)) == set(counted) and matrix.columns[0] == "X1"
        if not ours and not matrix.index.isin(matrix.columns).any() and len(matrix) == len(counted):
            bare_columns, bare_rows = True, bare_rows or list(matrix.index.map(str)) == counted
    if (bare_rows and bare_columns) or (matrix.shape[1] != len(matrix) and (bare_rows or bare_columns)):
        return matrix.set_axis(range(len(matrix))).set_axis(range(matrix.shape[1]), axis=1), None, notes
    rows, columns = (
        spelled_out(clean_ids(pd.Series(axis, range(1, len(axis) + 1), name="label"), "adjacency"))
        for axis in matrix.axes
    )
    for axis in (rows, columns):
        if not axis.is_unique:
            raise DataError(
                f"The matrix repeats the labels {listing(axis[axis.duplicated()])}. Keep one each."
            )
    if len(rows) != len(columns):
        both = rows.append(columns) if rows.dtype == columns.dtype else rows.map(str).append(columns.map(str))
        return matrix, both if both.is_unique else None, notes
    in_r = (
        rows.map(str)
        .str.replace(r"[^\w.]", ".", regex=True)
        .str.replace(r"^(?=[0-9_]|\.[0-9])", "X", regex=True)
    )
    if in_r.is_unique and set(in_r) == set(columns):  # R turns the header 101 into X101
        return matrix.iloc[:, columns.get_indexer(in_r)], rows, notes
    if rows.inferred_type == columns.inferred_type == "string":
        plain_rows, plain_columns = without_case_or_spaces(rows), without_case_or_spaces(columns)
        if plain_rows.is_unique and set(plain_rows) == set(plain_columns):  # a header in capitals, say
            return matrix.iloc[:, plain_columns.get_indexer(plain_rows)], rows, notes
    place, mended = locate(columns, rows, "adjacency")
    if place.min(initial=0) >= 0:
        return matrix.iloc[:, place], rows, notes + mended
    if bare_rows or bare_columns:
        return matrix, columns if bare_rows else rows, notes
    raise DataError(
        f"The matrix has rows {listing(rows[place < 0])} and no such columns: those are {listing(columns)}. "
        "Label both by id."
    )


def _entries(matrix: Any, directed: bool) -> sparse.coo_array:
    """The cells that are not zero, and the zeros that answer for an unobserved cell across the diagonal."""
    try:
        if isinstance(matrix, pd.DataFrame):
            matrix = matrix.to_numpy(dtype=float, na_value=np.nan)
        elif not sparse.issparse(matrix):
            matrix = np.ma.filled(np.ma.asarray(matrix, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The adjacency matrix must hold only 1, 0 and NaN for unobserved: {error}."
        ) from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise DataError(
            f"The adjacency matrix has shape {matrix.shape}. It must be square. For two modes, such as people by "
            "clubs, give a data frame whose rows and columns have different labels."
        )
    entries = sparse.csr_array(matrix).astype(float).tocoo()  # by way of CSR, which adds up repeated cells
    if len(wrong := entries.data[(np.nan_to_num(entries.data) != 0) & (entries.data != 1)]):
        raise DataError(
            f"The adjacency matrix holds {listing(np.unique(wrong))}. Recode it to 1 for a link, 0 for none and "
            "NaN for unobserved, or say what each means with codes=. matrix > 0 makes a link of any weight."
        )
    keep = (entries.row != entries.col) | (np.nan_to_num(entries.data) != 0)
    row, column, value = entries.row[keep], entries.col[keep], entries.data[keep]
    if not directed:
        gap = np.isnan(value)
        row, column = np.append(row, column[gap]), np.append(column, row[gap])
        value = np.append(value, np.zeros(gap.sum()))
    entries = sparse.coo_array((value, (row, column)), shape=matrix.shape)
    if not directed:
        entries.sum_duplicates()
    return entries


def _require_symmetry(entries: sparse.coo_array, labels: pd.Index) -> None:
    ones = sparse.csr_array((entries.data > 0, entries.coords), shape=entries.shape)
    source, target = (ones > ones.T).nonzero()
    if len(source):
        pair = listing([(labels[source[0]], labels[target[0]])])
        raise DataError(
            f"The adjacency matrix is not symmetric, as at {pair}. Read it with directed=True, or say what "
            "a link that only one side reports counts for, with reports='either', 'both' or 'half'."
        )
