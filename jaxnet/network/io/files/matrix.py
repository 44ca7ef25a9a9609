"""The adjacency matrix in a grid of cells."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxnet.errors import DataError
from jaxnet.network.io.files.file import File
from jaxnet.network.io.files.formats import read_grid
from jaxnet.network.io.files.values import is_missing, parse_ids

_DIAGONAL_MARKS = ("-", "x", "X")
_TITLE_ROWS = 10


def read_matrix(file: File, others: Sequence = ()) -> tuple[pd.DataFrame, list[str]]:
    """The matrix in a text file or a sheet, with NaN for blanks, labelled if the file is.

    Its entries are 0, 1 and the `others`.
    """
    file.require_columns([])
    grid, notes = read_grid(file, "adjacency")
    codes, distinct = pd.factorize(grid.cells.to_numpy().ravel())
    text = pd.Index(distinct).str.strip()
    blank = is_missing(text, file)
    value = pd.to_numeric(text.str.lower().str.replace(",", ".").map(_truth), errors="coerce").to_numpy(float)
    value = np.where(blank, np.nan, value)
    is_entry = blank | np.isin(value, (0, 1, *pd.to_numeric(list(others), errors="coerce")))

    codes = codes.reshape(grid.cells.shape)
    rows, columns = _under_labels(np.asarray(text)[codes]) or _extent((text != "")[codes], is_entry[codes])
    codes, numbers = codes[np.ix_(rows, columns)], grid.cells.index[rows]

    def labels(cells: np.ndarray) -> pd.Index | None:
        """Labels are all there and all different, which entries of 0 and 1 cannot be for long."""
        if is_entry[cells].all() or (text[cells] == "").any() or 2 * len(set(cells)) <= len(cells):
            return None
        return pd.Index(parse_ids(pd.Series(text[cells])))

    height, width = codes.shape
    if height == width > 2 and text[codes[0, -1]] == "" and labels(codes[0, :-1]) is not None:
        codes[0] = np.roll(codes[0], 1)  # R leaves out the corner above the row labels
    clubs, people = labels(codes[0, 1:]), labels(codes[1:, 0])
    two_modes = height != width and clubs is not None and people is not None and not clubs.isin(people).any()
    top = int(two_modes or height > width or (height == width and labels(codes[0, 1:]) is not None))
    left = int(two_modes or width > height - top)
    body = codes[top:, left:]
    across = labels(codes[0, left:]) if top else None
    down = labels(codes[top:, 0]) if left else None
    misplaced = not body.size or (
        len(body) > 2 and not (is_entry[body[0]].any() and is_entry[body[:, 0]].any())
    )
    misplaced |= len(body) != body.shape[1] and not two_modes
    if misplaced or (top and across is None) or (left and down is None):
        raise DataError(
            f"The adjacency matrix in {file} has {height} rows and {width} columns. It must be square, apart from "
            "a first row and a first column of ids. Remove any totals or remarks."
        )

    off_diagonal = (np.eye(len(body), body.shape[1]) == 0) | two_modes
    wrong = ~is_entry[body] & (off_diagonal | ~text.isin(_DIAGONAL_MARKS)[body])
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise DataError(
            f"The adjacency matrix in {file} holds {text[body[row, column]]!r} in row {numbers[row + top]}. "
            "Recode it to 1 for a link, 0 for none and blank for unobserved, or say what it means with codes=."
        )
    entries = value[body]
    if np.isnan(entries[off_diagonal]).any() and not (entries[off_diagonal] == 0).any():
        raise DataError(
            f"The adjacency matrix in {file} has blanks and no zeros. A blank means that the link is unobserved: "
            "write 0 where there is none."
        )
    if down is None or across is None:
        down = across = across if down is None else down
    return pd.DataFrame(entries, down, across), notes


def _truth(cell: str) -> str:
    return {"true": "1", "false": "0"}.get(cell, cell)


def _under_labels(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows and columns of a matrix whose header repeats the labels down its side, however blank the rest is."""
    filled = cells != ""
    for top in np.flatnonzero(filled.any(axis=1))[:_TITLE_ROWS]:
        if not filled[top + 1 :].any():
            break
        left = np.argmax(filled[top + 1 :].any(axis=0))
        rows = top + 1 + np.flatnonzero(filled[top + 1 :].any(axis=1))
        columns = left + 1 + np.flatnonzero(filled[top:, left + 1 :].any(axis=0))
        down, across = cells[rows, left], cells[top, columns]
        if len(down) == len(across) == len({*down} - {""}) > 2 and {*down} == {*across}:
            return np.append(top, rows), np.append(left, columns)
    return None


def _extent(filled: np.ndarray, is_entry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the matrix, without a title or blank margins."""
    counts = filled.sum(axis=1)
    first = np.argmax(
        (filled & is_entry).any(axis=1) & (counts > 1) & (2 * (filled & is_entry).sum(axis=1) >= counts)
    )
    above = np.flatnonzero(counts[:first])
    width = filled[first:].any(axis=0).sum()
    if len(above) and counts[above[-1]] >= max(width - 1, 2):
        first = above[-1]
    rows = first + np.flatnonzero(counts[first:])
    columns = np.flatnonzero(filled[rows].any(axis=0))
    if is_entry.all() and len(rows):  # in a bare matrix, a blank row or column is somebody who was absent
        if filled.shape[0] == filled.shape[1]:
            return np.arange(len(filled)), np.arange(len(filled))
        spans = [np.arange(each[0], each[-1] + 1) for each in (np.flatnonzero(counts), columns)]
        if len(spans[0]) == len(spans[1]):
            return spans[0], spans[1]
    return rows, columns
