"""From columns of text to numbers, truth values and categories."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, listing, warn
from jaxnet.network.io.files.file import File

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", ".")
# Among numbers these are gaps too, while among words "None" may well be a religion.
_GAPS = r"(?i)|n\.?/?a\.?|<na>|nan|null|none|missing|[-–—?]+|\.[a-z]?|#[a-z/0]+[!?]?"
_PLAIN_INTEGER = r"0|-?[1-9][0-9]{0,17}"
_SPACERS = " '’\u00a0\u202f"


def _number(mark: str, grouper: str) -> str:
    between = f"[{grouper}{_SPACERS}]"
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:{between}[0-9]{{2,3}})*{between}[0-9]{{3}}"
    return rf"[-+−]?(?:(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?|[iI]nf)"


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}


def missing_words(file: File | None) -> list[str]:
    """The cells that stand for no value."""
    return list(MISSING) if file is None or file.missing is None else ["", *map(str, file.missing)]


def parse_ids(column: pd.Series) -> pd.Series:
    """Integers if every id is written as a plain one, and otherwise the text, so that 007 stays 007."""
    column = column.str.strip()
    return column.astype(np.int64) if column.str.fullmatch(_PLAIN_INTEGER).all() else column


def parse_table(
    table: pd.DataFrame, file: File, separator: str, ids: Collection[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Give each column its type, with notes on doubtful ones. The columns named in `ids` hold node ids."""
    columns = {name: _Column(table[name], file) for name in table.columns if name not in ids}
    evident = {column.marks[0] for column in columns.values() if len(column.marks) == 1}
    parsed, notes = {}, []
    for name in table.columns:
        if name in ids:
            parsed[name] = parse_ids(table[name])
        elif (column := columns[name]).marks:
            parsed[name] = column.numbers(column.decimal_mark(evident, separator))
        else:
            parsed[name] = column.words()
            notes += column.doubts()
    return pd.DataFrame(parsed, index=table.index), notes


class _Column:
    """One column of text. Each distinct cell is looked at once."""

    def __init__(self, cells: pd.Series, file: File):
        self.cells, self.file = cells, file
        self.codes, self.written = pd.factorize(cells)
        self.text = self.written.str.strip()
        self.missing = self.text.isin(missing_words(file))
        self.gaps = self.missing | self.text.str.fullmatch(_GAPS)
        self.filled = self.text[~self.gaps]
        marks = [file.decimal] if file.decimal else list(_NUMBERS)
        # The decimal marks under which the whole column is numbers.
        self.marks = [mark for mark in marks if self.filled.str.fullmatch(_NUMBERS[mark]).all()]

    def decimal_mark(self, evident: set[str], separator: str) -> str:
        """The column's own mark, or for cells such as 1.234 the one that is `evident` in the other columns."""
        doubtful = self.filled[self.filled.str.contains("[.,]")]
        if len(self.marks) == 1 or not len(doubtful):
            return self.marks[0]
        if evident == {"."} or (evident == {","} and separator != ","):
            return next(iter(evident))
        if "," not in evident and separator != ";" and not doubtful.str.contains(",").any():
            return "."
        raise DataError(
            f"In {self.file}, the mark in {self._example(doubtful)} may stand before decimals or thousands. "
            f"Give the decimal mark, as in {self.file.remedy('decimal=' + repr(','))}."
        )

    def numbers(self, mark: str) -> pd.Series:
        """The column as integers if it has no fractions and no gaps, and otherwise as floats."""
        groupers = _SPACERS + ("," if mark == "." else ".")
        digits = self.filled.str.replace(f"[{groupers}+]", "", regex=True)
        digits = digits.str.replace(mark, ".").str.replace("−", "-")
        if not self.gaps.any() and digits.str.fullmatch("-?[0-9]{1,18}").all():
            values = digits.astype(np.int64).to_numpy()
        elif digits.str.fullmatch("[0-9]+").all() and (digits.str.len() > 15).any():
            return self.words()  # long codes, which floats would round
        else:
            values = np.full(len(self.text), np.nan)
            values[~self.gaps] = digits.astype(float)
        return self._spread(values)

    def words(self) -> pd.Series:
        """The column as truth values if it holds nothing else, and otherwise as trimmed text."""
        lower = self.text.str.lower()
        if lower[~self.gaps].isin(["true", "false"]).all():
            return self._spread(
                np.where(self.gaps, np.nan, lower == "true") if self.gaps.any() else lower == "true"
            )
        return self._spread(self.text.where(~self.missing))

    def doubts(self) -> list[str]:
        """Warnings about text that was probably meant otherwise."""
        notes = []
        if (merged := self.text.duplicated(keep=False) & ~self.missing).any():
            spellings = listing(self.written[merged].sort_values())
            notes.append(
                warn(
                    f"Trimmed spaces in {self.cells.name!r}, which merges categories: {spellings}.",
                    "categories-merged",
                )
            )
        numeric = self.text.str.fullmatch(r"[-+($€£¥₹<>~' ]*[0-9][0-9.,' ]*\s?[%)$€£]?")
        if 2 * numeric[self.codes].sum() > (~self.gaps)[self.codes].sum():
            odd = self.filled[~self.filled.str.fullmatch(_NUMBERS[self.file.decimal or "."])]
            if len(odd):
                notes.append(
                    warn(
                        f"A column of {self.file} that looks like numbers was read as categories, because of "
                        f"{self._example(odd)}. Correct such cells, or name them in "
                        f"{self.file.remedy('missing=[...]')}.",
                        "numbers-as-text",
                    )
                )
        return notes

    def _spread(self, distinct: np.ndarray | pd.Index) -> pd.Series:
        return pd.Series(distinct[self.codes], index=self.cells.index)

    def _example(self, texts: pd.Index) -> str:
        row = self.cells.index[np.argmax((self.text == texts[0])[self.codes])]
        return f"{texts[0]!r} (column {self.cells.name!r}, row {row})"
