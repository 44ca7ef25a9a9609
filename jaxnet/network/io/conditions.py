"""Which rows of an edge list are links: a condition such as `(wave == 2) & (tie == 1)`."""

import ast
import functools
import operator
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, FormulaError, listing, suggestion
from jaxnet.network.io.tables import Rows
from jaxnet.network.labels import as_answers, comparable, labels_of, require_order

_ORDERS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_LOGIC = {ast.BitAnd: operator.and_, ast.And: operator.and_, ast.BitOr: operator.or_, ast.Or: operator.or_}
_ARITHMETIC = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.Pow: operator.pow, ast.Mod: operator.mod, ast.FloorDiv: operator.floordiv},
}
_METHODS = (
    "between",
    "fillna",
    "isna",
    "notna",
    "isnull",
    "notnull",
    "abs",
    "round",
    "mean",
    "median",
    "quantile",
)
# One comparison, in which a column's name may hold spaces.
_SIMPLE = re.compile(r"\s*(\w[\w. ]*?)\s*((?:[<>]=?|[=!]=)[^&|]+)")


def is_condition(link: Any) -> bool:
    """Whether the text is more than a column's name."""
    return isinstance(link, str) and re.search(r"[<>=&|~(]|\b(in|and|or|not)\b", link) is not None


class Condition:
    """A condition on an edge list's columns. A blank makes it unknown, unless its other parts decide it.

    Attributes:
        values: 1, 0 or NaN for each row.
        selects: Whether it picks among stacked waves or relations, so that a pair may have several rows.
    """

    def __init__(self, text: str, rows: Rows):
        self.text, self.rows, self.selects, self._read = text, rows, False, set[Any]()
        simple = _SIMPLE.fullmatch(text)
        written = (
            f"`{simple[1]}` {simple[2]}"
            if simple and not re.search(r"\b(in|and|or|not)\b", simple[1])
            else text
        )
        self._quoted = re.findall(r"`([^`]*)`", written)
        numbers = iter(range(len(self._quoted)))
        try:
            tree = ast.parse(
                re.sub(r"`[^`]*`", lambda _: f"_quoted_{next(numbers)}", written).strip(), mode="eval"
            )
            self.values = self._flag(tree.body).to_numpy(float, na_value=np.nan)
        except (FormulaError, SyntaxError, TypeError, ValueError, AttributeError) as error:
            raise DataError(
                f"link={text!r} is not a condition that the edges table can meet: {str(error).rstrip('.')}. Write "
                "one as in 'flow > 0' or \"(wave == 2) & (tie == 'advice')\"."
            ) from None
        self.selects |= len(self._read) > 1

    def _flag(self, node: ast.expr) -> pd.Series:
        return as_answers(self._value(node)).astype("boolean")

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=constant):
                return constant
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
                return [self._value(item) for item in items]
            case ast.Name(id=name):
                quoted = name.startswith("_quoted_")
                column = self.rows.column(
                    self._quoted[int(name.removeprefix("_quoted_"))] if quoted else name, "link"
                )
                self._read.add(column.name)
                return column
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return ~self._flag(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -self._value(operand)
            case ast.BoolOp(op=op, values=parts):
                return functools.reduce(_LOGIC[type(op)], map(self._flag, parts))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _LOGIC:
                if any(isinstance(side, ast.Constant) for side in (left, right)):
                    raise ValueError("& and | bind before a comparison, so put each comparison in brackets")
                return _LOGIC[type(op)](self._flag(left), self._flag(right))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](*(as_answers(self._value(side)) * 1.0 for side in (left, right)))
            case ast.Compare(left=left, ops=ops, comparators=others):
                sides = [self._value(side) for side in (left, *others)]
                return functools.reduce(operator.and_, map(self._compare, ops, sides, sides[1:]))
            case ast.Call(
                func=ast.Name(id=name) | ast.Attribute(ast.Name("np"), name), args=arguments, keywords=[]
            ):
                if isinstance(function := getattr(np, name, None), np.ufunc):
                    return function(*map(self._value, arguments))
            case ast.Call(func=ast.Attribute(owner, "isin"), args=[items]):
                return self._compare(ast.In(), self._value(owner), self._value(items))
            case ast.Call(func=ast.Attribute(owner, name), args=arguments, keywords=[]) if name in _METHODS:
                column = self._value(owner)
                found = getattr(column, name)(*map(self._value, arguments))
                return found.astype("boolean").mask(column.isna()) if name == "between" else found
        raise ValueError(f"{ast.unparse(node)!r} is not known")

    def _compare(self, op: ast.cmpop, left: Any, right: Any) -> pd.Series:
        left, right = comparable(left, right), comparable(right, left)
        columns = [side for side in (left, right) if isinstance(side, pd.Series)]
        for column, other in ((left, right), (right, left)):
            if isinstance(column, pd.Series) and not isinstance(other, pd.Series):
                _require_words(column, other if isinstance(other, list) else [other])
        if type(op) in _ORDERS:
            for column in columns:
                require_order(column)
            found = _ORDERS[type(op)](left, right)
        else:
            self.selects = True
            found = left.isin(right) if isinstance(op, ast.In | ast.NotIn) else left == right
            found = found != isinstance(op, ast.NotIn | ast.NotEq)
        return found.astype("boolean").mask(np.any([column.isna() for column in columns], axis=0))


def _require_words(column: pd.Series, constants: list) -> None:
    """A word that no row has is a slip, which would leave no links."""
    known = [*labels_of(column), *getattr(column.dtype, "categories", ())]
    if pd.api.types.is_datetime64_any_dtype(column):
        return
    if absent := [each for each in constants if isinstance(each, str) and each not in known]:
        hint = suggestion(absent[0], known) if known else "It holds numbers, so leave out the quotes."
        raise ValueError(f"no row of {column.name!r} has {listing(absent)}. {hint}")
