"""A grid of text cells, and the table in it: below any title, without blank rows or columns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, listing, warn
from jaxnet.network.columns import folded
from jaxnet.network.io.files.file import File

SAMPLE_ROWS = 200  # how far down the header is sought


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells as they were written. The index numbers the rows as an editor or a spreadsheet shows them."""

    cells: pd.DataFrame
    file: File
    separator: str

    @classmethod
    def of(cls, cells: pd.DataFrame, file: File, separator: str = ",") -> "Grid":
        """The grid of a whole file or sheet."""
        return cls(cells.fillna("").set_axis(pd.RangeIndex(1, len(cells) + 1)), file, separator)

    def header(self, keys: Sequence[str]) -> int | None:
        """The position of the first row that holds all the `keys`."""
        return header_position(self.cells.head(SAMPLE_ROWS).to_numpy(), keys)

    def table(self, keys: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
        """The rows below the header, still as text, with notes on any that were left out."""
        filled = self.cells.apply(lambda column: column.str.strip() != "").to_numpy(dtype=bool)
        if not filled.any():
            raise DataError(f"{self.file} is empty. Check the path, or save the file again.")
        used = filled.any(axis=1)
        if self.file.columns is None:
            top = self.header(keys)
            if top is None:
                top = _first_full_row(filled)
                top -= bool(
                    top and filled[top - 1, :-1].all() and filled.shape[1] > 2
                )  # R's header is a cell short
            header = self.cells.iloc[top]
            names = [" ".join(name.split()) for name in header]
            used[: top + 1] = False
            used &= (self.cells != header).any(axis=1).to_numpy()  # files joined end to end repeat it
        else:
            names = [*self.file.columns, *[""] * (filled.shape[1] - len(self.file.columns))]
            if len(names) > filled.shape[1]:
                raise DataError(
                    f"columns= has {len(names)} names for {filled.shape[1]} columns of {self.file}."
                )
        comments = used & self.cells.iloc[:, 0].str.match("[#%]( |$)").to_numpy(dtype=bool)
        comments &= ~filled[:, 1:].any(axis=1) | (self.separator == " ") | (np.cumsum(used & ~comments) == 0)
        used &= ~comments
        notes = []
        if (inner := comments & ((np.cumsum(used) > 0) | (self.file.columns is None))).any():
            notes.append(
                warn(
                    f"Left out the comments in rows {listing(self.cells.index[inner])} of {self.file}.",
                    "comments-left-out",
                )
            )

        rows, filled = self.cells[used], filled[used]
        if self.file.columns is None and len(rows) > 1 and rows.iloc[:, 0].is_unique:
            # R writes row names under no header cell at all, or under a blank one.
            lacks_id = len(keys) == 1 and header_position([names], keys) is None
            counted = rows.iloc[:, 0].tolist() == [str(number) for number in range(1, len(rows) + 1)]
            if (lacks_id or counted) and all(names[:-1]) and not names[-1] and filled[:, -1].any():
                names = ["", *names[:-1]]
            if lacks_id and not names[0] and filled[:, 0].all():
                names[0] = keys[0]
        named = np.array([bool(name) for name in names])
        last = np.flatnonzero(named)[-1]
        if (overlong := filled[:, last + 1 :].any(axis=1)).any():
            raise DataError(
                f"Rows {listing(rows.index[overlong])} of {self.file} have more cells than its header, "
                f"{listing(names[: last + 1])}. Name every column, and quote text that holds the separator."
            )
        rows = rows.set_axis([name or f"column_{place}" for place, name in enumerate(names, 1)], axis=1)
        return rows.loc[:, named | filled.any(axis=0)], notes


def header_position(rows: Iterable[Iterable[str]], keys: Sequence[str]) -> int | None:
    """The position of the first row that holds all the `keys`, capitals and spaces aside."""
    sought = {folded(key) for key in keys}
    found = (position for position, row in enumerate(rows) if sought <= {folded(cell) for cell in row})
    return next(found, None) if sought else None


def _first_full_row(filled: np.ndarray) -> int:
    """A title has fewer cells than the usual row, and a header has at least as many."""
    counts = filled[:SAMPLE_ROWS].sum(axis=1)
    return (
        int(np.argmax(counts >= np.median(counts[counts > 0])))
        if counts.any()
        else int(filled.any(1).argmax())
    )
