"""Column names as people type them."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxnet.errors import DataError, suggestion


def folded(name: object) -> str:
    """A name without its capitals, and with any run of spaces, hyphens or underscores as one space."""
    return " ".join(str(name).casefold().replace("_", " ").replace("-", " ").split())


def find_column(name: Any, columns: Iterable[Any]) -> Any:
    """The column of this name, or else the only one that differs from it by capitals or spaces, or None."""
    columns = list(columns)
    if name in columns:
        return name
    alike = [column for column in columns if folded(column) == folded(name)]
    return alike[0] if len(alike) == 1 else None


def column_of(frame: pd.DataFrame, column: str, role: str, option: str) -> pd.Series:
    """A column that the user named with `option`, or that has that option's default name."""
    if (found := find_column(column, frame.columns)) is None:
        raise DataError(
            f"The {role} table has no column {column!r}. {suggestion(column, frame.columns)} "
            f"Name the right one with {option}=."
        )
    return frame[found]
