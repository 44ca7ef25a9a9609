"""The one evaluator of expressions, for formulas of pairs and of nodes. It walks the tree, and never calls `eval`.

It is given some rows, which may be a tile of pairs or one pair for each cell. Whatever depends on a whole column is
computed once, over all the nodes or all the pairs, and kept in `frozen` for every later evaluation.
"""

import abc
import ast
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxnet.errors import DataError, FormulaError, listing
from jaxnet.formula import syntax
from jaxnet.formula.arithmetic import binary, compare, flag, is_categories, number, plain
from jaxnet.formula.expression import function_name

Frozen = dict[tuple[str, str], Any]

_KEEP_INTEGERS = ("abs", "absolute", "sign", "minimum", "maximum", "clip", "round")
_ANY_VALUES = ("where", "isin")


class Rows(abc.ABC):
    """Some nodes or some pairs, with their columns."""

    unit: str

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def read(self, node: ast.expr, frozen: Frozen) -> Any:
        """The value of a column's name, or of a call that belongs to the model, such as `ego(x)`."""

    @abc.abstractmethod
    def take(self, positions: np.ndarray) -> "Rows":
        """Some of these rows."""

    @abc.abstractmethod
    def whole(self) -> "Rows":
        """All the rows that a mean or a quantile is taken over."""


@dataclass(frozen=True, eq=False)
class Nodes(Rows):
    """All nodes. `in_cells` says that nodes with equal attributes must get equal values."""

    columns: Mapping[str, Any]
    size: int
    in_cells: bool = False
    unit = "nodes"

    def __len__(self) -> int:
        return self.size

    def read(self, node: ast.expr, frozen: Frozen) -> Any:
        if isinstance(node, ast.Name) and node.id in self.columns:
            return self.columns[node.id]
        raise FormulaError(
            f"{ast.unparse(node)!r} is neither a node column nor a function that a formula knows."
        )

    def take(self, positions: np.ndarray) -> "Nodes":
        return Nodes(
            {name: each.iloc[positions].reset_index(drop=True) for name, each in self.columns.items()},
            len(positions),
        )

    def whole(self) -> "Nodes":
        return self


def evaluate(node: ast.expr, rows: Rows, frozen: Frozen) -> Any:
    """The expression's value: a column, several, or a constant."""
    value = _allowed(node, rows, frozen) if syntax.is_allowed(node) else _beyond(node, rows, frozen)
    if (
        isinstance(value, np.ndarray)
        and not hasattr(value, "__formulaic_metadata__")
        and value.shape == (len(rows),)
    ):
        return pd.Series(value)
    return value


def _allowed(node: ast.expr, rows: Rows, frozen: Frozen) -> Any:
    value, text = functools.partial(evaluate, rows=rows, frozen=frozen), ast.unparse(node)
    match node:
        case ast.Constant(value=constant):
            return constant
        case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
            return [
                np.asarray(each).item()
                if isinstance(each, np.ndarray | np.generic) and not each.ndim
                else each
                for each in map(value, items)
            ]
        case ast.Name():
            return rows.read(node, frozen)
        case ast.Attribute(value=ast.Name(id=module), attr=name):
            return getattr(TRANSFORMS[module], name)
        case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
            return ~flag(value(operand), text)
        case ast.UnaryOp(op=op, operand=operand):
            return binary(ast.Sub if isinstance(op, ast.USub) else ast.Add, 0, value(operand), text)[()]
        case ast.BinOp(left=left, op=op, right=right):
            sides = _categories_or_plain(value(left)), _categories_or_plain(value(right))
            if isinstance(op, ast.Add) and all(map(is_categories, sides)):
                return _count_by_category(sides, text, frozen)
            return _like(binary(type(op), *sides, text)[()], sides)
        case ast.BoolOp(op=op, values=parts):
            return functools.reduce(
                np.logical_and if isinstance(op, ast.And) else np.logical_or,
                (flag(value(each), text) for each in parts),
            )
        case ast.Compare(left=left, ops=ops, comparators=others):
            sides = tuple(map(value, [left, *others]))
            return functools.reduce(
                np.logical_and, (compare(type(op), sides[k], sides[k + 1], text) for k, op in enumerate(ops))
            )
        case ast.IfExp(test=test, body=body, orelse=otherwise):
            return np.where(flag(value(test), text), plain(value(body)), plain(value(otherwise)))
    assert isinstance(node, ast.Call)
    return _call(node, rows, frozen)


def _call(call: ast.Call, rows: Rows, frozen: Frozen) -> Any:
    kind, name, text = syntax.kind_of_call(call), str(function_name(call)), ast.unparse(call)
    if kind == "model":
        return rows.read(call, frozen)

    def given(on: Rows) -> tuple[list, dict[str, Any]]:
        def argument(node: ast.expr, place: int) -> Any:
            if isinstance(node, ast.Name) and name == "astype" and place and node.id in syntax.TYPES:
                return syntax.TYPES[node.id]
            if isinstance(node, ast.Name) and kind == "coding" and place and node.id in syntax.CONTRASTS:
                return TRANSFORMS[node.id]
            return evaluate(node, on, frozen)

        values = [argument(node, place) for place, node in enumerate(syntax.operands(call))]
        first = len(values) - len(call.keywords)
        return values[:first], {
            str(each.arg): value for each, value in zip(call.keywords, values[first:], strict=True)
        }

    if kind in ("summary", "learned") and (key := (rows.unit, text)) not in frozen:
        (column, *rest), options = given(rows.whole())
        if kind == "learned":
            TRANSFORMS[name](_floats(column, text), *rest, _state=(state := {}), **options)  # type: ignore[var-annotated]
            frozen[key] = state
        elif _is_method(call) or not hasattr(np, name):
            frozen[key] = np.asarray(getattr(pd.Series(plain(column)), name)(*rest, **options))[()]
        elif name in ("min", "max") and rest and not _is_method(call) and isinstance(call.func, ast.Name):
            raise FormulaError(
                f"In {text!r}, {name}() is that of a whole column. For each row's, write {name}imum()."
            )
        else:
            frozen[key] = getattr(np, name)(number(column, text), *rest, **options)
    if kind == "summary":
        return frozen[rows.unit, text]
    arguments, options = given(rows)
    match kind:
        case "learned":
            return TRANSFORMS[name](
                _floats(arguments[0], text), *arguments[1:], _state=frozen[rows.unit, text], **options
            )
        case "identity":
            return TRANSFORMS["I"](*arguments, **options)
        case "operator":
            return binary(syntax.OPERATORS[name], *arguments, text)  # type: ignore[call-arg]
        case "coding":
            column = plain(arguments[0])
            column = (
                column.cat.remove_unused_categories()
                if isinstance(column.dtype, pd.CategoricalDtype)
                else column
            )
            return TRANSFORMS[name](column, *arguments[1:], **options)
        case "contrast":
            return (
                getattr(TRANSFORMS["contr"], name)
                if isinstance(call.func, ast.Attribute)
                else TRANSFORMS[name]
            )(*arguments, **options)
        case "method":
            return getattr(pd.Series(plain(arguments[0])), name)(*arguments[1:], **options)
    if name in _ANY_VALUES:
        return getattr(np, name)(*(np.asarray(plain(each)) for each in arguments), **options)
    numbers: list[Any] = [each if each is None else number(each, text) for each in arguments]
    numbers = numbers if name in _KEEP_INTEGERS else [each.astype(float) for each in numbers]
    return _like(10 ** numbers[0] if name == "exp10" else getattr(np, name)(*numbers, **options), arguments)


def _is_method(call: ast.Call) -> bool:
    return isinstance(call.func, ast.Attribute) and bool(syntax.operands(call.func))


def _floats(column: Any, text: str) -> Any:
    values = number(column, text).astype(float)
    return pd.Series(values) if values.ndim == 1 else values


def _like(result: Any, arguments: Any) -> Any:
    """Several columns, as of a spline, keep their names."""
    frames = [each for each in map(plain, arguments) if isinstance(each, pd.DataFrame)]
    return pd.DataFrame(result, columns=frames[0].columns) if frames else result


def _categories_or_plain(value: Any) -> Any:
    coded = (
        hasattr(value, "__formulaic_metadata__") and value.__formulaic_metadata__.kind.value == "categorical"
    )
    return pd.Series(plain(value)).astype("category") if coded else plain(value)


def _count_by_category(sides: tuple, text: str, frozen: Frozen) -> pd.DataFrame:
    """The sum of two categories' dummies: how many of a pair's ends are in each category but the first."""
    columns = [pd.Series(side).astype("category") for side in sides]
    both = pd.Index([*columns[0].cat.categories, *columns[1].cat.categories]).unique()
    present = [level for level in both if any((column == level).any() for column in columns)]
    levels = frozen.setdefault(("levels", text), present)
    if new := [level for level in present if level not in levels]:
        raise DataError(f"The new data hold a category with no coefficient: {listing(new)}. Recode it.")
    if len(levels) < 2:
        raise DataError(f"{text!r} has the same category for every pair. Remove its terms.")
    return pd.DataFrame(
        {f"T.{level}": sum((column == level).to_numpy(float) for column in columns) for level in levels[1:]}
    )


@dataclass(frozen=True, eq=False)
class _Table:
    """The values that an expression took at the fit, for each distinct row of its inputs or else for each row."""

    inputs: pd.MultiIndex
    values: pd.Series


def _beyond(node: ast.expr, rows: Rows, frozen: Frozen) -> Any:
    """Any other use of NumPy or of a column's methods. What it does is found by trying it on some of the rows."""
    text = ast.unparse(node)
    if (key := (rows.unit, text)) not in frozen:
        frozen[key] = None if _is_row_wise(node, rows, frozen) else _over_whole(node, rows.whole(), frozen)
    if (known := frozen[key]) is None:
        return _python(node, rows, frozen)
    if not isinstance(known, _Table):
        return known
    inputs = _inputs(node, rows, frozen)
    if inputs.equals(known.inputs):
        return known.values
    if not known.inputs.is_unique or (found := known.inputs.get_indexer(inputs)).min() < 0:
        raise FormulaError(
            f"{text!r} depends on a whole column, and has no value for data that the fit did not see. Add it to "
            "the data as a column."
        )
    return known.values.iloc[found].reset_index(drop=True)


def _is_row_wise(node: ast.expr, rows: Rows, frozen: Frozen) -> bool:
    value, rng = _python(node, rows, frozen), np.random.default_rng(0)
    if np.shape(value)[:1] != (len(rows),):
        return False
    for size in (1, 1, 2, 3, 40, 41):
        some = rng.integers(len(rows), size=size)
        try:
            part, expected = np.asarray(_python(node, rows.take(some), frozen)), np.asarray(value)[some]
        except (ValueError, IndexError, KeyError):
            return False
        if (
            part.shape != expected.shape
            or not ((part == expected) | (pd.isna(part) & pd.isna(expected))).all()
        ):
            return False
    return True


def _over_whole(node: ast.expr, rows: Rows, frozen: Frozen) -> Any:
    value = _python(node, rows, frozen)
    if np.shape(value) != (len(rows),) or not _sources(node):
        return value
    inputs, values = _inputs(node, rows, frozen), pd.Series(value).reset_index(drop=True)
    first = ~inputs.duplicated()
    table = _Table(inputs[first], values[first].reset_index(drop=True))
    if table.values.iloc[table.inputs.get_indexer(inputs)].reset_index(drop=True).equals(values):
        return table
    if isinstance(rows, Nodes) and not rows.in_cells:
        return _Table(inputs, values)
    raise FormulaError(
        f"{ast.unparse(node)!r} depends on the order of the {rows.unit}. Add it to the data as a column."
    )


def _sources(node: ast.expr) -> list[ast.expr]:
    """The columns and the model's own calls that the expression reads."""
    if isinstance(node, ast.Name) or (isinstance(node, ast.Call) and syntax.kind_of_call(node) == "model"):
        return [] if isinstance(node, ast.Name) and node.id in syntax.TYPES else [node]
    return [source for operand in syntax.operands(node) for source in _sources(operand)]


def _inputs(node: ast.expr, rows: Rows, frozen: Frozen) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays(
        [np.asarray(plain(evaluate(each, rows, frozen))) for each in _sources(node)]
    )


def _python(node: ast.expr, rows: Rows, frozen: Frozen) -> Any:
    def value(part: ast.expr) -> Any:
        if isinstance(part, ast.Name) and part.id == "np":
            return np
        chained = isinstance(part, ast.Call) and _is_method(part) and not syntax.is_allowed(part.func.value)  # type: ignore[attr-defined]
        return plain(
            _python(part, rows, frozen)
            if chained or not syntax.is_allowed(part)
            else evaluate(part, rows, frozen)
        )

    match node:
        case ast.Call(func=function, args=arguments, keywords=keywords):
            called = (
                TRANSFORMS[function.id]
                if isinstance(function, ast.Name) and function.id in TRANSFORMS
                else _python(function, rows, frozen)
            )
            return called(*map(value, arguments), **{str(each.arg): value(each.value) for each in keywords})
        case ast.Attribute(value=owner, attr=name) if not name.startswith("_"):
            return getattr(value(owner), name)
        case ast.Subscript(value=owner, slice=place):
            return value(owner)[value(place)]
        case ast.Slice(lower=lower, upper=upper, step=step):
            return slice(*(None if each is None else value(each) for each in (lower, upper, step)))
        case ast.Dict(keys=keys, values=values) if None not in keys:
            return {value(key): value(each) for key, each in zip(keys, values, strict=True)}  # type: ignore[arg-type]
        case ast.BinOp(left=left, op=op, right=right):
            return {ast.MatMult: np.matmul, ast.LShift: np.left_shift, ast.RShift: np.right_shift}[type(op)](
                value(left), value(right)
            )
    raise FormulaError(f"A formula cannot hold {ast.unparse(node)!r}. Add its value to the data as a column.")
