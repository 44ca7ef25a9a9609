"""Any table that a user gives, as a pandas data frame."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, suggestion
from jaxnet.network.columns import find_column, folded, require_distinct
from jaxnet.network.io.files.file import File, as_file
from jaxnet.network.io.files.formats import read_file

Table: TypeAlias = str | os.PathLike[str] | File | pd.DataFrame | Any  # Polars and Arrow are not imported


@dataclass(frozen=True, eq=False)
class Rows:
    """A table that has been read. Its index numbers the rows, and `role` names it, for messages."""

    frame: pd.DataFrame
    role: str
    notes: tuple[str, ...] = ()

    def column(self, name: str, option: str) -> pd.Series:
        """A column that the user named with `option`, or that has that option's default name."""
        columns = self.frame.columns
        if (found := find_column(name, columns)) is None:
            remedy = f"Name the right one with {option}=."
            if all(str(column).isdigit() for column in columns):
                remedy = "If a file has no header, name its columns with jn.File(path, columns=[...])."
            raise DataError(
                f"The {self.role} table has no column {name!r}. {suggestion(name, columns)} {remedy}"
            )
        return self.frame[found]

    def where(self, keep: np.ndarray) -> "Rows":
        """The rows that `keep` marks."""
        return self if keep.all() else replace(self, frame=self.frame[keep])


def read_table(table: Table, role: str, keys: Sequence[str], more_ids: Sequence[str] = ()) -> Rows:
    """Read a table whose columns `keys` hold node ids, as do those that match a pattern in `more_ids`."""
    if isinstance(table, Rows):
        return table
    if (file := as_file(table)) is not None:
        frame, notes = read_file(file, role, keys, lambda columns: matching([*keys, *more_ids], columns))
    else:
        frame, notes = as_frame(table, role, keys), []
        if any(name is not None and name not in frame.columns for name in matching(keys, frame.index.names)):
            frame = frame.reset_index()
        frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    frame = frame.rename(columns=lambda name: name.strip() if isinstance(name, str) else name)
    require_distinct(frame.columns, role)
    for name in frame.columns[frame.dtypes == "object"].drop(
        matching([*keys, *more_ids], frame.columns), errors="ignore"
    ):
        if pd.api.types.infer_dtype(frame[name]) == "decimal":  # as databases keep money
            frame = frame.copy(deep=False)
            frame[name] = frame[name].astype(float)
    return Rows(frame, role, tuple(notes))


def matching(patterns: Sequence[str], columns: Sequence[Any]) -> list[Any]:
    """The columns that have one of these names, in which `*` stands for any text."""
    named = [find_column(pattern, columns) for pattern in patterns]
    wild = [folded(pattern) for pattern in patterns if "*" in str(pattern)]
    return [
        name for name in columns if name in named or any(fnmatchcase(folded(name), each) for each in wild)
    ]


def as_frame(table: Any, role: str, keys: Sequence[str] = ()) -> pd.DataFrame:
    """A table in memory: of pandas, Polars or Arrow, a mapping of columns, or rows that hold just the `keys`."""
    if isinstance(table, pd.DataFrame):
        return table
    if is_polars(table):
        return pd.DataFrame({column.name: _from_polars(column) for column in table.lazy().collect()})
    if type(table).__module__.startswith("pyarrow"):
        return table.to_pandas(integer_object_nulls=True)
    try:
        if isinstance(table, Mapping):
            return pd.DataFrame(table)
        if isinstance(table, list | tuple | np.ndarray):
            return pd.DataFrame(table if isinstance(table, np.ndarray) else list(table), columns=list(keys))
    except ValueError as error:
        raise DataError(f"The {role} table cannot be read: {error}. Give a data frame.") from None
    raise DataError(
        f"The {role} table is a {type(table).__name__}. Give a path or a data frame, or for a matrix or a graph "
        "use Network.from_adjacency or Network.from_networkx."
    )


def is_polars(table: Any) -> bool:
    """Whether this is a Polars frame, eager or lazy."""
    return type(table).__module__.startswith("polars") and hasattr(table, "lazy")


def _from_polars(column: Any) -> Any:
    """Without Arrow, which a user of Polars may not have, and without floats in place of integers."""
    if column.dtype.is_integer() and column.has_nulls():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    return column.to_numpy()
