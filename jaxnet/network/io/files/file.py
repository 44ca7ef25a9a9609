"""A file, with what cannot be told from its content."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from pathlib import Path

from jaxnet.errors import DataError, check_choice, listing, suggestion
from jaxnet.network.columns import find_column

Codes = Sequence[str | float] | str | float


@dataclass(frozen=True)
class File:
    """A path with options for reading it. It serves wherever a path does; most files need none of them.

    Attributes:
        sheet: The name of a workbook's sheet. By default, the one that has the columns sought.
        encoding: The encoding of a text file, such as `"cp1251"`, if it is not Unicode.
        separator: The character between cells; `" "` stands for any run of spaces.
        decimal: The decimal mark, `"."` or `","`.
        missing: The codes for a missing value, such as `[-99]`, or codes by column, such as `{"kids": [9]}`. They
            replace the usual words, so with `missing=[]` a category may be called `NA`. They never apply to ids.
        columns: Names for the columns of a text file or sheet that has no header.
        labels: Whether a Stata or SPSS file gives its value labels, or the codes behind them.
        part: Which matrix of a UCINET file, network of a Pajek project or file of a zip archive: its name, or its
            number from 1.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing: Codes | Mapping[str, Codes] | None = None
    columns: Sequence[str] | None = None
    labels: bool = True
    part: str | int | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (".", ",", None))
        if self.separator is not None and len(self.separator) != 1:
            raise DataError(f"separator={self.separator!r} is not one character. Give one, such as ';'.")
        if isinstance(self.missing, str | int | float):
            object.__setattr__(self, "missing", [self.missing])

    def __str__(self) -> str:
        return repr(os.fspath(self.path))

    @property
    def location(self) -> Path:
        """The path, with `~` expanded."""
        return Path(self.path).expanduser()

    @property
    def suffix(self) -> str:
        """The path's ending in lower case, such as `.csv`."""
        return self.location.suffix.lower()

    def codes(self, column: object = None) -> list[str | float] | None:
        """The codes for a missing value in this column, or None for the usual words."""
        given = self.missing
        if isinstance(given, Mapping):
            given = next(
                (codes for name, codes in given.items() if find_column(name, [column]) is not None), None
            )
        return None if given is None else [given] if isinstance(given, str | int | float) else list(given)

    def require_columns(self, columns: Collection) -> None:
        """Refuse codes for a column that is not among these attributes."""
        for name in self.missing if isinstance(self.missing, Mapping) else ():
            if find_column(name, columns) is None:
                raise DataError(
                    f"missing= names {name!r}, which is no attribute in {self}. {suggestion(name, columns)}"
                )

    def require_only(self, kind: str, *options: str) -> None:
        """Refuse any other option, which this kind of file would ignore. Any file may be a `part` of an archive."""
        allowed = {"path", *options, *["part"] * (self.suffix == ".zip")}
        if given := [
            each.name
            for each in fields(self)
            if each.name not in allowed and getattr(self, each.name) is not each.default
        ]:
            raise DataError(f"{self} is {kind}, to which {given[0]}= does not apply. Leave that option out.")

    def choose(self, names: Sequence[str], what: str) -> str:
        """The name that `part` picks among those in the file, or the only one."""
        if not names:
            raise DataError(f"{self} holds no {what}. Check the path, or save the file again.")
        if self.part is None and len(names) == 1:
            return names[0]
        if isinstance(self.part, int) and 1 <= self.part <= len(names):
            return names[self.part - 1]
        if isinstance(self.part, str) and (name := find_column(self.part, names)) is not None:
            return name
        raise DataError(
            f"{self} holds the {what} {listing(names, most=20)}. Choose one, as in {self.remedy(f'part={names[0]!r}')}."
        )

    def remedy(self, option: str) -> str:
        """The call that sets an option for this file, for a message."""
        return f"jn.File({self}, {option})"


def as_file(table: object) -> File | None:
    """The file that a path or a `File` stands for, or None if the table is in memory."""
    if isinstance(table, str | os.PathLike):
        return File(table)
    return table if isinstance(table, File) else None
