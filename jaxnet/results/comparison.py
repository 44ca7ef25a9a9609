"""Several fits side by side, as a table for a paper."""

import csv
import io
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, FormulaError, listing
from jaxnet.inference.tables import chosen_terms
from jaxnet.results import markup
from jaxnet.results.base import Summarised
from jaxnet.results.columns import Column
from jaxnet.results.fit import Fit
from jaxnet.results.plots import plot_coefficients
from jaxnet.results.posterior import Posterior
from jaxnet.results.summary import NOT_IDENTIFIED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Result: TypeAlias = Fit | Posterior | pd.DataFrame | Summarised
Destination = str | os.PathLike[str] | None

_STARS = (0.1, 0.05, 0.01)


def compare(
    fits: Mapping[str, Result] | Iterable[Result] | Result,
    *,
    terms: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int = 3,
    stars: bool = False,
    notes: bool = True,
    rows: Mapping[str, Sequence[Any] | None] | None = None,
) -> "Comparison":
    """Set fits, posteriors, marginal effects or scenarios side by side, with standard errors below the estimates.

    Args:
        fits: A list, whose columns are numbered, or a mapping from the columns' names.
        terms: The coefficients to show, in this order. By default all, as they first appear.
        labels: Other names for some coefficients. `to_latex` leaves one as it is if it is a `jaxnet.Latex`.
        digits: The decimals shown.
        stars: Whether to mark p-values below 0.1, 0.05 and 0.01. A posterior has none.
        notes: Whether to repeat the fits' own notes, such as warnings, below the table.
        rows: More rows below the estimates, with a value for each column, as in `{"Controls": ["no", "yes"]}`. None in
            place of the values removes one of the usual rows.
    """
    fits = [fits] if isinstance(fits, Result) else fits
    pairs = fits.items() if isinstance(fits, Mapping) else ((f"({k})", fit) for k, fit in enumerate(fits, 1))
    named = {str(name): fit for name, fit in pairs}
    if not named:
        raise FormulaError(
            "There is nothing to compare. Give a list of fits, or a mapping from names to fits."
        )
    columns = {name: Column.of(fit, name) for name, fit in named.items()}
    for name, values in (rows or {}).items():
        if values is not None and (isinstance(values, str) or np.shape(values) != (len(named),)):
            raise FormulaError(f"The row {name!r} needs a list of {len(named)} values, one for each column.")
    if not isinstance(digits, int) or digits < 0:
        raise FormulaError(f"digits={digits!r} is not a number of decimals. Give a whole number, such as 3.")

    known = list(dict.fromkeys(term for column in columns.values() for term in column.tidy(0.95).index))
    if labels:
        chosen_terms(labels, known)
    chosen = known if terms is None else chosen_terms(terms, known)
    given = [(labels or {}).get(term, term) for term in chosen]
    shown = pd.Index([each if isinstance(each, markup.Latex) else str(each) for each in given], dtype=object)
    if not shown.is_unique:
        raise FormulaError(
            f"Several terms are labelled {listing(shown[shown.duplicated()])}. Give each its own."
        )
    return Comparison(named, dict(zip(chosen, shown, strict=True)), digits, stars, notes, dict(rows or {}))


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. Each `to_` method returns the text, and writes it in UTF-8 if given a path."""

    fits: Mapping[str, Result]
    _labels: Mapping[str, str]
    _digits: int
    _stars: bool
    _notes: bool
    _rows: Mapping[str, Sequence[Any] | None] = field(default_factory=dict)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The fits' own `tidy` tables, stacked, with one row for each fit and term."""
        return pd.concat(self._tables(level), names=["fit", "term"])

    def to_text(self, path: Destination = None) -> str:
        """Aligned columns."""
        return _deliver(markup.as_text(self._text_table()), path)

    def to_markdown(self, path: Destination = None) -> str:
        """A pipe table."""
        return _deliver(markup.as_markdown(self._text_table()), path)

    def to_html(self, path: Destination = None) -> str:
        """A `table` element, which a word processor can open too."""
        return _deliver(markup.as_html(self._text_table()), path)

    def to_latex(self, path: Destination = None) -> str:
        """A `tabular`, which needs the booktabs package."""
        return _deliver(markup.as_latex(self._text_table()), path)

    def to_csv(self, path: Destination = None) -> str:
        """Unrounded numbers, with no stars or brackets: a spreadsheet would read (0.2) as -0.2."""
        tables = self._tables().values()
        rows: list[list[Any]] = [["term", "statistic", *self.fits]]
        for term in self._labels.values():
            shown = [
                "estimate",
                "se",
                *["lower", "upper"] * any(term in each for each in self._inverted().values()),
            ]
            rows += [[term, what, *(_number(table, term, what) for table in tables)] for what in shown]
        rows += [[name, "", *values] for name, values in self._facts().items()]
        if self._notes:
            rows += [
                ["Note", "", *(note if name in names else "" for name in self.fits)]
                for note, names in self._own_notes().items()
            ]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(markup.spreadsheet_safe, row) for row in rows)
        return _deliver(text.getvalue().removesuffix("\n"), path)

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the estimates with their intervals, one colour for each fit. Intercepts are left out."""
        slopes = [label for term, label in self._labels.items() if not term.endswith("Intercept")]
        return plot_coefficients(self._tables(level), ax, slopes or None, level)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    @cached_property
    def _columns(self) -> dict[str, Column]:
        return {name: Column.of(fit, name) for name, fit in self.fits.items()}

    def _tables(self, level: float = 0.95) -> dict[str, pd.DataFrame]:
        tables = {name: column.tidy(level) for name, column in self._columns.items()}
        return {
            name: table.loc[[term for term in self._labels if term in table.index]].rename(index=self._labels)
            for name, table in tables.items()
        }

    def _inverted(self) -> dict[str, set[str]]:
        """By column, the labels of the terms whose intervals do not come from their standard errors."""
        return {
            name: {self._labels[term] for term in column.bracketed if term in self._labels}
            for name, column in self._columns.items()
        }

    def _facts(self) -> dict[str, list[Any]]:
        columns = self._columns.values()
        names = dict.fromkeys(name for column in columns for name in column.facts)
        facts = {name: [column.facts.get(name) for column in columns] for name in names} | dict(self._rows)
        shown = {name: list(values) for name, values in facts.items() if values is not None}
        return {
            name: values for name, values in shown.items() if any(value not in (None, "") for value in values)
        }

    def _own_notes(self) -> dict[str, list[str]]:
        """What each result is, and then its notes, with the columns that share each."""
        sharing: dict[str, list[str]] = {}
        for part in (slice(1), slice(1, None)):
            for name, column in self._columns.items():
                for note in dict.fromkeys(column.notes[part]):
                    sharing.setdefault(note, []).append(name)
        return sharing

    def _text_table(self) -> markup.TextTable:
        tables, inverted, estimates = self._tables(), self._inverted(), []
        for term in self._labels.values():
            cells = [
                self._cells(table.loc[term], term in inverted[name]) if term in table.index else ("", "")
                for name, table in tables.items()
            ]
            estimates += [[term, *(cell[0] for cell in cells)], ["", *(cell[1] for cell in cells)]]
        facts = [[name, *map(_format_fact, values)] for name, values in self._facts().items()]

        legend = "Standard errors in parentheses."
        if posteriors := [name for name, fit in self.fits.items() if isinstance(fit, Posterior)]:
            spread = "Posterior means, with standard deviations in parentheses"
            legend = (
                f"{spread}."
                if len(posteriors) == len(self.fits)
                else f"{legend} {spread}: {', '.join(posteriors)}."
            )
        if any(inverted.values()):
            legend += " In square brackets, 95% intervals that allow for weak instruments or few groups."
        if self._stars and len(posteriors) < len(self.fits):
            legend += (
                " " + ", ".join(f"{'*' * count} p < {limit}" for count, limit in enumerate(_STARS, 1)) + "."
            )
        own = self._own_notes() if self._notes else {}
        notes = [
            f"{'All' if len(names) == len(self.fits) > 1 else 'In ' + ', '.join(names)}: {note}"
            for note, names in own.items()
        ]
        return markup.TextTable(["", *self.fits], estimates, facts, [legend, *notes])

    def _cells(self, row: pd.Series, interval: bool) -> tuple[str, str]:
        """An estimate and its error or `interval`, in scientific notation where decimals would hide the error."""
        estimate, se, unit = row["estimate"], row["se"], 10.0**-self._digits
        if math.isinf(se) and estimate == 0:
            return NOT_IDENTIFIED, ""
        hidden = 0 < se < unit / 2

        def written(value: float) -> str:
            if math.isinf(value):
                return "-∞" if value < 0 else "∞"
            scientific = abs(value) >= 1e7 or (hidden and abs(value) < 10 * unit)
            return f"{value:.2e}" if scientific else f"{value:z.{self._digits}f}"

        stars = sum(row.get("p_value", 1.0) < limit for limit in _STARS) if self._stars else 0
        return (
            written(estimate) + "*" * stars,
            f"[{written(row['lower'])}, {written(row['upper'])}]" if interval else f"({written(se)})",
        )


def _number(table: pd.DataFrame, term: str, column: str) -> float | str | None:
    if term in table.index and math.isinf(table.loc[term, "se"]) and table.loc[term, "estimate"] == 0:
        return NOT_IDENTIFIED if column == "estimate" else None
    return table[column].get(term)


def _format_fact(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.2f}" if abs(value) >= 1 else f"{value:.3f}"
    return "" if value is None else f"{value:,}" if type(value) is int else str(value)


def _deliver(text: str, path: Destination) -> str:
    if path is not None:
        try:
            Path(path).expanduser().write_text(text + "\n", encoding="utf-8")
        except OSError as error:
            raise DataError(
                f"Cannot write {os.fspath(path)!r}: {error.strerror}. Choose another path."
            ) from None
    return text
