"""A result set out for reading, in a terminal or a notebook."""

import html
import textwrap
from collections.abc import Mapping, Sequence

import pandas as pd

NOT_IDENTIFIED = "not identified"


class Summary(str):
    """Plain text that a notebook shows as a table."""

    _html: str

    @classmethod
    def of(
        cls, title: str, facts: Mapping[str, object], table: pd.DataFrame, notes: Sequence[str]
    ) -> "Summary":
        """Set out a title, a few facts, a table with one row for each term, and notes."""
        shown = table.rename_axis(index=None).map(format_number)
        if "p_value" in table:
            shown["p_value"] = [*map(format_p_value, table["p_value"])]
        lines = [f"{name}: {_format_fact(value)}" for name, value in facts.items()]
        wrapped = [textwrap.fill(f"Note: {note}", 100, subsequent_indent="  ") for note in notes]
        blocks = ["\n".join([title, *lines]), shown.to_string(), "\n".join(wrapped)]
        summary = cls("\n\n".join(block for block in blocks if block))
        summary._html = "".join(
            [
                f"<p><strong>{html.escape(title)}</strong><br>{'<br>'.join(map(html.escape, lines))}</p>",
                shown.to_html(border=0),
                *(f"<p>Note: {html.escape(note)}</p>" for note in notes),
            ]
        )
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def format_number(value: object) -> str:
    """Four decimals, or scientific notation where those would hide the number."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e7 else f"{value:.2e}"


def format_p_value(value: float | str) -> str:
    """Four decimals, and never zero."""
    return value if isinstance(value, str) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _format_fact(value: object) -> str:
    return f"{value:,}" if isinstance(value, int) and not isinstance(value, bool) else format_number(value)
