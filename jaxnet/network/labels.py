"""Columns of labels where a user expects numbers. Compared with 1, "Yes" would be false in silence."""

from typing import Any

import numpy as np
import pandas as pd

from jaxnet.errors import FormulaError, listing

ANSWERS = {"yes": 1, "no": 0, "y": 1, "n": 0, "true": 1, "false": 0}


def labels_of(column: Any) -> list[str]:
    """The distinct values of a column of text; none for anything else."""
    if not isinstance(column, pd.Series) or pd.api.types.is_numeric_dtype(column):
        return []
    distinct = column.dropna().unique().tolist()
    return distinct if all(isinstance(each, str) for each in distinct) else []


def as_answers(column: Any) -> Any:
    """A column of yes and no as 1 and 0. Any other is returned as it is."""
    meaning = {label: ANSWERS.get(label.strip().lower()) for label in labels_of(column)}
    if not meaning or None in meaning.values():
        return column
    return pd.Series(pd.to_numeric(column.astype(object).map(meaning)))


def comparable(column: Any, other: Any) -> Any:
    """The column as it should be compared with a constant or a list. Labels against numbers must be yes and no."""
    constants = other if isinstance(other, list | tuple | set) else [other]
    if not all(isinstance(each, int | float | np.number | np.bool_) for each in constants):
        return column
    if labels := labels_of(column := as_answers(column)):
        raise FormulaError(
            f"A column with the labels {listing(labels)} was compared with {other!r}, which none of them equals. "
            f"Compare it with a label, as in x == {labels[0]!r}, or read a file's codes with jn.File(path, "
            "labels=False)."
        )
    return column


def require_order(column: Any) -> None:
    """Refuse < and > on words, which would go by the alphabet."""
    if (labels := labels_of(column)) and not getattr(column.dtype, "ordered", False):
        raise FormulaError(
            f"The labels {listing(labels)} have no order, so they cannot be compared by < or >. List those that "
            f"count, as in x in [{labels[0]!r}], or make the column an ordered pandas Categorical."
        )


class _Column(pd.Series):
    def __eq__(self, other: Any) -> Any:
        return pd.Series(comparable(self, other)) == other

    def __ne__(self, other: Any) -> Any:
        return pd.Series(comparable(self, other)) != other


class GuardedNodes(pd.DataFrame):
    """The nodes as a user's function gets them: == and != on a column go through `comparable`."""

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return _Column(found) if labels_of(found) else found
