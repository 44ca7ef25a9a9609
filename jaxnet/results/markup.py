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
    "−": "$-$",
}
_SYMBOLS = dict(
    zip(
        "≤≥≠≈±×÷·∞√∑∏∂∈→←↔∩∪°",
        [
            "leq",
            "geq",
            "neq",
            "approx",
            "pm",
            "times",
            "div",
            "cdot",
            "infty",
            "surd",
            "sum",
            "prod",
            "partial",
            "in",
            "rightarrow",
            "leftarrow",
            "leftrightarrow",
            "cap",
            "cup",
            "circ",
        ],
        strict=True,
    )
)
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))  # LaTeX has no commands for these
_IN_EVERY_FONT = "–—ßæÆøØœŒłŁı£§¶¿¡‘’“”€…"


class Latex(str):
    """A label that is LaTeX already, such as `Latex(r"$\\beta_1$")`. Other formats show its source."""

    def __new__(cls, source: str) -> "Latex":
        return super().__new__(cls, source)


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
            line = " ".join(cell.split())
            return text(Latex(line) if isinstance(cell, Latex) else line)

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
        if isinstance(cell, Latex):
            return cell
        letters = (_latex_letter(letter) for letter in unicodedata.normalize("NFC", cell))
        return re.sub(r"^-(?=\d)", "$-$", "".join(letters)).replace("--", "-{}-")

    def number(cell: str) -> str:
        cell = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", cell)
        return "$" + re.sub(r"(\*+)", r"{}^{\1}", cell).replace("∞", r"\infty") + "$" if cell else ""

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


def _latex_letter(letter: str) -> str:
    """One character as pdflatex can set it with no package. Those of other scripts are shown by their number."""
    if letter.isascii() or letter in _LATEX or letter in _IN_EVERY_FONT:
        return _LATEX.get(letter, letter)
    if letter in _SYMBOLS:
        return f"$\\{_SYMBOLS[letter]}$"
    if letter in _LIKE_LATIN:
        return _LIKE_LATIN[letter]
    kind, *parts = unicodedata.decomposition(letter).split() or [""]
    if kind in ("<super>", "<sub>"):
        inner = "".join(_latex_letter(chr(int(part, 16))) for part in parts)
        return rf"\text{kind[1:-1]}script{{{inner}}}"
    base, *marks = list(unicodedata.normalize("NFKD", letter))
    if base != letter:
        text = _latex_letter(base)
        for mark in marks:
            text = (
                f"\\{_ACCENTS[mark]}{{{text}}}"
                if mark in _ACCENTS
                else text + _latex_letter(mark) * (not unicodedata.combining(mark))
            )
        return text
    if "α" <= letter <= "ω" or "Α" <= letter <= "Ω":
        name = unicodedata.name(letter, "SIGMA").split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if letter.isupper() else name}$"
    return f"{{[}}U+{ord(letter):04X}{{]}}"


def spreadsheet_safe(cell: object) -> object:
    """Text that a spreadsheet would take for a formula, behind the apostrophe that marks it as text."""
    if not isinstance(cell, str):
        return cell
    cell = " ".join(cell.split())
    # A spreadsheet set to another separator starts a new cell at a semicolon, whatever the quotes.
    return re.sub(r"""(^|;)(?=[ "]*[-=+@])""", r"\1'", cell)
