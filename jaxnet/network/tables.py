"""Any table that a user gives, as a pandas data frame."""

import os
from collections.abc import Sequence
from typing import TypeAlias

import pandas as pd

from jaxnet.errors import DataError, suggestion

Table: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def read_table(table: Table, role: str, id_columns: Sequence[str]) -> pd.DataFrame:
    """The table as a data frame. In a file, the id columns stay the text that they were written as."""
    if isinstance(table, pd.DataFrame):
        return table
    if not isinstance(table, str | os.PathLike):
        raise DataError(f"The {role} table is a {type(table).__name__}. Give a path or a data frame.")
    try:
        return pd.read_csv(table, converters=dict.fromkeys(id_columns, str.strip))
    except (OSError, ValueError) as error:
        raise DataError(f"The {role} table {os.fspath(table)!r} cannot be read: {error}") from error


def column_of(frame: pd.DataFrame, column: str, role: str, option: str) -> pd.Series:
    """A column that the user named with `option`, or that has that option's default name."""
    if column not in frame.columns:
        raise DataError(
            f"The {role} table has no column {column!r}. {suggestion(column, frame.columns)} "
            f"Name the right one with {option}=."
        )
    return frame[column]
