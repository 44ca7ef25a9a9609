"""Operators that mean the same whatever a column's type: truth values count as 0 and 1, and integers never wrap."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxnet.errors import FormulaError
from jaxnet.network.labels import comparable, require_order

_ARITHMETIC: dict[type, Callable] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.true_divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
}
_BITS: dict[type, Callable] = {ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor}
_COMPARISONS: dict[type, Callable] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def plain(value: Any) -> Any:
    """The value without Formulaic's wrapper; a column as a Series, and several as a data frame."""
    value = getattr(value, "__wrapped__", value) if hasattr(value, "__formulaic_metadata__") else value
    return pd.DataFrame(value) if isinstance(value, dict) and all(map(np.ndim, value.values())) else value


def is_categories(value: Any) -> bool:
    """Whether this is a column of anything but numbers and truth values."""
    return isinstance(value, pd.Series | np.ndarray) and not pd.api.types.is_numeric_dtype(value)


def number(value: Any, text: str) -> np.ndarray:
    """Wide integers or floats."""
    if is_categories(value := plain(value)) or isinstance(value, str):
        raise FormulaError(f"{text!r} needs numbers, and was given categories. Compare them, as in x == 'a'.")
    array = np.asarray(value)
    return array.astype(np.int64 if array.dtype.kind in "biu" else float, copy=False)


def is_flag(value: Any) -> bool:
    """Whether it holds only truth values, or 0 and 1."""
    return not is_categories(value) and bool(np.isin(np.asarray(value), (0, 1)).all())


def flag(value: Any, text: str) -> np.ndarray:
    """Truth values."""
    if not is_flag(value := plain(value)):
        raise FormulaError(f"{text!r} needs true or false, or 0 and 1. Write a comparison, such as x > 0.")
    return np.asarray(value).astype(bool)


def binary(op: type, left: Any, right: Any, text: str) -> np.ndarray:
    """left op right. Integers stay integers while that is exact."""
    if op is ast.BitXor and not (np.ndim(left) and np.ndim(right) and is_flag(left) and is_flag(right)):
        raise FormulaError(f"In {text!r}, ^ is not a power. For a square, write **2, as in I(x**2).")
    if op in _BITS and is_flag(left) and is_flag(right):
        return _BITS[op](flag(left, text), flag(right, text))
    left, right = number(left, text), number(right, text)
    if op in _BITS:
        if left.dtype.kind != "i" or right.dtype.kind != "i" or (left.ndim and right.ndim):
            raise FormulaError(f"In {text!r}, & and | bind before a comparison. Write (x > 1) & (y > 1).")
        return _BITS[op](left, right)
    result = _ARITHMETIC[op](left.astype(float), right.astype(float))
    whole = left.dtype.kind == right.dtype.kind == "i" and op is not ast.Div
    if whole and (np.abs(result) < 2.0**62).all() and not (op is ast.Pow and (right < 0).any()):
        return _ARITHMETIC[op](left, right)
    return result


def compare(op: type, left: Any, right: Any, text: str) -> np.ndarray:
    """left op right, for numbers and for categories."""
    left, right = comparable(plain(left), plain(right)), comparable(plain(right), plain(left))
    if op in (ast.In, ast.NotIn):
        return pd.Series(left).isin(list(right)).to_numpy() == (op is ast.In)
    if op not in _COMPARISONS:
        raise FormulaError(f"In {text!r}, write == in place of 'is'.")
    if op in (ast.Eq, ast.NotEq):  # the two sides' categories need not be the same
        left, right = (
            each.astype(object) if isinstance(getattr(each, "dtype", None), pd.CategoricalDtype) else each
            for each in (left, right)
        )
    else:
        for side in (left, right):
            require_order(side)
    return np.asarray(_COMPARISONS[op](left, right))
