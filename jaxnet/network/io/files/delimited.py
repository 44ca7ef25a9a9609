"""From the text of a CSV file and its kin to a grid of cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxnet.errors import DataError
from jaxnet.network.io.files.file import File
from jaxnet.network.io.files.grid import SAMPLE_ROWS, Grid, header_position

_SEPARATORS = ("\t", ";", "|", ",", " ")  # a comma may be a decimal mark, and a space part of a name


def split_cells(text: str, file: File, keys: Sequence[str]) -> Grid:
    """The cells of a text whose header, if there is one, holds the `keys`."""
    separator = file.separator
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's way to state it
        text, separator = "\n" + text[declared.end() :], separator or declared[1]
    if not text or text.isspace():
        raise DataError(f"{file} is empty. Check the path, or save the file again.")
    lines = text.split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]
    separator = separator or _find_separator(lines, keys)
    width = max(1, *map(len, _split(lines, separator)))
    try:
        cells = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if separator == " " else separator,
            names=range(width),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=f'{separator} "' in text,
        )
    except pd.errors.ParserError as error:
        reason = str(error).rpartition("error: ")[2].strip()
        raise DataError(
            f"{file} cannot be split at {separator!r}: {reason}. Look there for a stray quotation mark or separator."
        ) from None
    return Grid.of(cells, file, separator)


def without_comments(text: str, file: File, keys: Sequence[str]) -> tuple[str, File]:
    """An edge list as SNAP and KONECT give it, with comments and no header: its links, and names for its columns.

    Any other text is returned as it is.
    """
    lines = text.split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]
    comments = list(itertools.takewhile(lambda line: not line.strip() or line.lstrip()[0] in "#%", lines))
    listed = file.suffix in (".edges", ".edgelist") or any(line.strip() for line in comments)
    body = [line for line in lines[len(comments) :] if line.strip() and line.lstrip()[0] not in "#%"]
    if file.columns is not None or not listed or not body:
        return text, file
    separator = file.separator or _find_separator(body, keys)
    first, *rest = _split(body, separator)
    if len(first) < 2 or header_position(_split(lines, separator), keys) is not None:
        return text, file
    # A header with other names does not come again, and is not made of numbers.
    if not (
        all(cell.strip().isdigit() for cell in first[:2])
        or {*first[:2]} & {cell for row in rest for cell in row[:2]}
    ):
        return text, file
    stated = [re.split(r"[\s,;|]+", line.strip("#% \t")) for line in comments]
    stated = [
        names for names in stated if len(names) == len(first) and header_position([names], keys) is not None
    ]
    names = (
        stated[-1]
        if stated
        else [*keys, "weight", *(f"column_{k}" for k in range(4, len(first) + 1))][: len(first)]
    )
    return re.sub(r"(?m)^[ \t]*[#%].*", "", text), replace(file, columns=names, separator=separator)


def plain_integers(text: str, keys: Sequence[str]) -> pd.DataFrame | None:
    """The table, if it is just the `keys` over plain integers. Huge edge lists are, and need no text made."""
    if not keys or not (start := re.match(r"([,\t])".join(map(re.escape, keys)) + r"\n[0-9]", text)):
        return None
    content, separator = text.encode(), start[1] if len(keys) > 1 else ","
    try:
        frame = pd.read_csv(io.BytesIO(content), sep=separator, dtype=np.int64, na_filter=False)
    except (ValueError, OverflowError):
        return None
    if (frame.dtypes != np.int64).any() or re.search("[eE]", text[start.end() :]):
        return None
    # With no exponents, any other spelling (007, 7.0, a blank row) takes more room than the number's digits.
    powers = 10 ** np.arange(1, 19)
    room = sum(np.searchsorted(powers, frame[key], "right").sum() + 2 * len(frame) for key in keys)
    if room != len(content) - (start.end() - 1) + (not text.endswith("\n")):
        return None
    return frame.set_axis(pd.RangeIndex(2, len(frame) + 2))


def _split(lines: list[str], separator: str) -> list[list[str]]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))


def _find_separator(lines: list[str], keys: Sequence[str]) -> str:
    """The first that shows the header, or else the one that cuts most lines into the same number of cells."""
    agreement = {}
    for separator in _SEPARATORS:
        rows = _split(lines, separator)
        if header_position(rows, keys) is not None:
            return separator
        agreement[separator] = max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)
    if any(agreement[separator] > agreement[" "] / 2 for separator in _SEPARATORS[:-1]):
        del agreement[" "]
    return max(agreement, key=agreement.__getitem__)
