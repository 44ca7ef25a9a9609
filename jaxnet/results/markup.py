"""A table of text in the syntax of each format. Whatever a cell holds, it comes out as that text."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

Row = Sequence[str]

_LATEX = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    **{letter: f"{{{letter}}}" for letter in "[]*"},  # after a line break these would be its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
    **{letter: f"$\\{unicodedata.name(letter).split()[-1].lower()}$" for letter in "αβγδεηθκμνπρστφχψω"},
    "λ": r"$\lambda$",
    "Λ": r"$\Lambda$",
}


@dataclass(frozen=True)
class TextTable:
    """A header, rows of estimates, rows of facts, and notes. Only the estimates' own cells are ours."""

    header: Row
    estimates: Sequence[Row]
    facts: Sequence[Row]
    notes: Sequence[str]

    def escaped(self, text: Callable[[str], str], number: Callable[[str], str]) -> "TextTable":
        """The table with one function applied to users' text, put on one line, and another to the estimates."""

        def words(cell: str) -> str:
            return text(" ".join(cell.split()))

        return TextTable(
            [*map(words, self.header)],
            [[words(row[0]), *map(number, row[1:])] for row in self.estimates],
            [[*map(words, row)] for row in self.facts],
            [*map(words, self.notes)],
        )


def as_text(table: TextTable) -> str:
    """Aligned columns for a terminal."""
    stars = max(cell.count("*") for row in table.estimates for cell in row[1:])
    margin = max(stars, 1)  # stars and brackets hang to the right, so that the digits line up
    table = table.escaped(str, lambda cell: cell + " " * (margin - len(cell) + len(cell.rstrip("*)"))))
    header, *facts = (
        [row[0], *(cell + " " * margin for cell in row[1:])] for row in [table.header, *table.facts]
    )
    widths = [max(map(len, column)) for column in zip(header, *table.estimates, *facts, strict=True)]

    def line(row: Row) -> str:
        return "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()

    rule = "-" * (sum(widths) + 2 * len(widths) - 2)
    notes = [textwrap.fill(note, max(len(rule), 80), subsequent_indent="  ") for note in table.notes]
    return "\n".join([line(header), rule, *map(line, table.estimates), rule, *map(line, facts), rule, *notes])


def as_markdown(table: TextTable) -> str:
    """A pipe table, with the notes as paragraphs."""
    table = table.escaped(
        lambda cell: re.sub(r"([\\`*_\[\]<>|&~$#^@])", r"\\\1", cell), lambda cell: cell.replace("*", r"\*")
    )
    rows = [table.header, [":--", *["--:"] * (len(table.header) - 1)], *table.estimates, *table.facts]
    return "\n\n".join(["\n".join(f"| {' | '.join(row)} |" for row in rows), *table.notes])


def as_html(table: TextTable) -> str:
    """A `table` element, with the notes as paragraphs."""
    table = table.escaped(lambda cell: html.escape(cell).encode("ascii", "xmlcharrefreplace").decode(), str)

    def line(row: Row, tag: str = "td") -> str:
        cells = "".join(f'<{tag} style="text-align: right">{cell}</{tag}>' for cell in row[1:])
        return f'<tr><th style="text-align: left">{row[0]}</th>{cells}</tr>'

    return "\n".join(
        [
            '<table style="border-collapse: collapse">',
            f"<thead>{line(table.header, 'th')}</thead>",
            *(
                "\n".join(['<tbody style="border-top: 1px solid">', *map(line, rows), "</tbody>"])
                for rows in (table.estimates, table.facts)
            ),
            "</table>",
            *(f"<p>{note}</p>" for note in table.notes),
        ]
    )


def as_latex(table: TextTable) -> str:
    """A `tabular` for the booktabs package, with the notes below it."""

    def text(cell: str) -> str:
        return re.sub(r"^-(?=\d)", "$-$", cell.translate(str.maketrans(_LATEX))).replace("--", "-{}-")

    def number(cell: str) -> str:
        cell = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", cell)
        return "$" + re.sub(r"(\*+)", r"{}^{\1}", cell) + "$" if cell else ""

    def line(row: Row) -> str:
        return " & ".join(row) + r" \\"

    table = table.escaped(text, number)
    return "\n".join(
        [
            rf"\begin{{tabular}}{{l{'c' * (len(table.header) - 1)}}}",
            *[r"\toprule", line(table.header)],
            *[r"\midrule", *map(line, table.estimates)],
            *[r"\midrule", *map(line, table.facts)],
            r"\bottomrule",
            r"\end{tabular}",
            *(rf"\par{{\footnotesize {note}\par}}" for note in table.notes),
        ]
    )


def spreadsheet_safe(cell: object) -> object:
    """Text that a spreadsheet would take for a formula, behind the apostrophe that marks it as text."""
    if not isinstance(cell, str):
        return cell
    cell = " ".join(cell.split())
    # A spreadsheet set to another separator starts a new cell at a semicolon, whatever the quotes.
    return re.sub(r"""(^|;)(?=[ "]*[-=+@])""", r"\1'", cell)
