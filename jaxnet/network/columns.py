"""Column names as people type them."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxnet.errors import DataError, listing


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


def require_distinct(columns: pd.Index, role: str) -> None:
    """Refuse a table with two columns of one name."""
    if not columns.is_unique:
        repeated = columns[columns.duplicated()].unique()
        raise DataError(
            f"The {role} table has several columns named {listing(repeated)}. Rename or remove one."
        )
