"""From columns of text to numbers, truth values and categories."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, listing, warn
from jaxnet.network.io.files.file import File

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", ".")
# Among numbers these are gaps too, while among words "None" may well be a religion.
_GAPS = r"(?i)|n\.?/?a\.?|<na>|nan|null|none|missing|[-–—?]+|\.[a-z]?|#[a-z/0]+[!?]?"
_PLAIN_INTEGER = r"0|-?[1-9][0-9]{0,17}"
_ROUND_IN_R = r"[1-9](?:\.[0-9]{1,2})?e\+(?:0[5-9]|1[0-4])"
_SPACERS = " '’\u00a0\u202f"


def _number(mark: str, grouper: str) -> str:
    between = f"[{grouper}{_SPACERS}]"
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:{between}[0-9]{{2,3}})*{between}[0-9]{{3}}"
    return rf"[-+−]?(?:(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?|[iI]nf)"


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}


def is_missing(texts: pd.Index, file: File | None, column: object = None) -> np.ndarray:
    """Which cells stand for no value. A code that is a number does so however it is spelt, as -99.0 or -99,00."""
    if file is None or (codes := file.codes(column)) is None:
        return np.asarray(texts.isin(MISSING) | texts.str.fullmatch(r"\.[a-z]"))  # Stata has .a to .z
    numbers = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna()
    plain = texts.str.replace("−", "-").str.replace(
        r",(?![0-9]{3}$)" if file.decimal is None else re.escape(file.decimal), ".", regex=True
    )
    return np.asarray(
        texts.isin(["", *map(str, codes)]) | pd.to_numeric(plain, errors="coerce").isin(numbers)
    )


def without_codes(frame: pd.DataFrame, attributes: pd.Index, file: File) -> pd.DataFrame:
    """A table that already has its types, with the file's codes as missing."""
    for name in attributes:
        if file.codes(name):
            # Through text, so that a float32 that was typed as 99.9 is 99.9.
            place, distinct = pd.factorize(frame[name])
            texts = pd.Index([str(each).strip() for each in np.asarray(distinct)], dtype=object)
            frame[name] = frame[name].mask(np.append(is_missing(texts, file, name), False)[place])
    return frame


def parse_ids(column: pd.Series) -> pd.Series:
    """Integers if every id is written as a plain one, and otherwise the text, so that 007 stays 007."""
    column = column.str.strip()
    if not (plain := column.str.fullmatch(_PLAIN_INTEGER)).all():
        column = column.mask(~plain, spelled_as_digits(column[~plain]))
    return column.astype(np.int64) if plain.all() or column.str.fullmatch(_PLAIN_INTEGER).all() else column


def spelled_as_digits(ids: Any) -> Any:
    """R writes the id 100000 as 1e+05. So few digits were not rounded, as a spreadsheet's 1.23457E+11 is."""
    if not ids.str.fullmatch(_ROUND_IN_R).any():
        return ids
    return ids.str.replace(f"^{_ROUND_IN_R}$", lambda found: f"{float(found[0]):.0f}", regex=True)


def parse_table(
    table: pd.DataFrame, file: File, separator: str, ids: Collection[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Give each column its type, with notes on doubtful ones. The columns named in `ids` hold node ids."""
    columns = {name: _Column(table[name], file) for name in table.columns if name not in ids}
    file.require_columns(list(columns))
    evident = {column.marks[0] for column in columns.values() if len(column.marks) == 1}
    parsed, notes = {}, []
    for name in table.columns:
        if name in ids:
            parsed[name] = parse_ids(table[name])
        elif (column := columns[name]).marks:
            parsed[name] = column.numbers(column.decimal_mark(evident, separator))
            notes += column.merged(parsed[name])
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
        self.missing = is_missing(self.text, file, cells.name)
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

    def merged(self, numbers: pd.Series) -> list[str]:
        """A warning if codes such as 0111 and 111, or 7.1 and 7.10, became one number."""
        if not self.filled.str.contains(r"^0[0-9]|[.,][0-9]*[1-9]0+$").any():
            return []
        spelt = pd.Series(self.text.str.replace(r"[.,]0*$", "", regex=True)[self.codes], numbers.index)
        alike = [tuple(each) for each in spelt.drop_duplicates().groupby(numbers).unique() if len(each) > 1]
        text = (
            f"In {self.cells.name!r} of {self.file}, {listing(alike)} were each read as one number. If they are "
            "different groups or categories, put a letter before them, or give a data frame in which the column is "
            "text."
        )
        return [warn(text, "categories-merged")] if alike else []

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
