"""One factor of a formula, read as a Python expression without running it."""

import ast
import operator
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from jaxnet.errors import FormulaError, listing
from jaxnet.statistics.base import StatisticCall

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
FUNCTIONS = ("exp", "log", "log1p", "sqrt", "square", "tanh")


@dataclass(frozen=True)
class Feature:
    """A function of a formula's statistics, such as `_0 ** 2`, where `_k` stands for the kth statistic."""

    expression: str

    @property
    def statistic(self) -> int | None:
        """The number of the statistic, if the feature is that statistic and nothing more."""
        return int(self.expression[1:]) if re.fullmatch(r"_\d+", self.expression) else None

    @property
    def inputs(self) -> tuple[int, ...]:
        """The numbers of the statistics that the feature reads."""
        return tuple(sorted({int(number) for number in re.findall(r"\b_(\d+)", self.expression)}))

    @property
    def is_polynomial(self) -> bool:
        """Whether it only adds, multiplies and takes whole powers of statistics."""
        for node in ast.walk(ast.parse(self.expression, mode="eval")):
            match node:
                case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int())):
                    pass
                case ast.BinOp(op=ast.Div(), right=ast.Constant()):
                    pass
                case ast.BinOp(op=ast.Pow() | ast.Div()):
                    return False
                case ast.Call() if function_name(node) != "square":
                    return False
        return True

    def evaluate(self, statistics: Sequence[Any] | dict[int, Any], xp: ModuleType) -> Any:
        """Its value, given the statistics' values and their array library (`numpy` or `jax.numpy`)."""

        def value(node: ast.expr) -> Any:
            match node:
                case ast.Constant(value=number):
                    return number
                case ast.Name(id=name):
                    return statistics[int(name[1:])]
                case ast.UnaryOp(op=op, operand=operand):
                    return _OPERATORS[type(op)](value(operand))
                case ast.BinOp(left=left, op=op, right=right):
                    return _OPERATORS[type(op)](value(left), value(right))
                case ast.Call(func=ast.Name(id=name), args=[argument]):
                    return getattr(xp, name)(value(argument))
            raise AssertionError(f"as_feature let {ast.unparse(node)} through")

        return value(ast.parse(self.expression, mode="eval").body)


def parse_expression(text: str) -> ast.expr:
    """The syntax tree of a factor. A name in backticks becomes a name like any other."""
    quoted = re.findall(r"`([^`]*)`", text)
    numbers = iter(range(len(quoted)))
    tree = ast.parse(re.sub(r"`[^`]*`", lambda _: f"_quoted_{next(numbers)}", text).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id.startswith("_quoted_"):
            node.id = quoted[int(node.id.removeprefix("_quoted_"))].strip()
    return tree


def function_name(node: ast.AST) -> str | None:
    """The name that a call ends in: `log` for both `log(x)` and `np.log(x)`."""
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return None


def as_feature(tree: ast.expr, text: str, statistics: Collection[str], calls: list[StatisticCall]) -> str:
    """The expression with `_k` for each statistic. New statistics join `calls`, whose positions give k."""

    def rewrite(node: ast.expr) -> ast.expr:
        name = function_name(node)
        match node:
            case ast.Call() if name in statistics:
                if (call := statistic_call(node, text)) not in calls:
                    calls.append(call)
                return ast.Name(f"_{calls.index(call)}")
            case ast.Call(args=[argument], keywords=[]) if name == "I":
                return rewrite(argument)
            case ast.Call(args=[argument], keywords=[]) if name in FUNCTIONS:
                return ast.Call(ast.Name(name), [rewrite(argument)], [])
            case ast.Constant(value=int() | float()):
                return node
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return ast.UnaryOp(op, rewrite(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return ast.BinOp(rewrite(left), op, rewrite(right))
            case ast.BinOp(op=ast.BitXor()):
                raise FormulaError(f"In {text!r}, ^ is not a power. For a square, write **2, as in I(x**2).")
        raise FormulaError(
            f"The term {text!r} mixes a network statistic with {ast.unparse(node)!r}. A statistic takes "
            f"arithmetic with numbers and other statistics, and the functions {listing(FUNCTIONS, most=10)}. "
            "To multiply it by a covariate, write an interaction such as ego(x):alter_degree()."
        )

    return ast.unparse(rewrite(tree))


def statistic_call(call: ast.Call, text: str) -> StatisticCall:
    """The statistic that this part of the factor `text` calls."""

    def argument(node: ast.expr) -> str | float:
        match node:
            case ast.Name(id=value) | ast.Constant(value=str() | int() | float() as value):
                return value
        raise FormulaError(
            f"In {text!r}, {ast.unparse(node)!r} is neither a node column nor a number. Add it to the nodes "
            "as a column, and give that column's name."
        )

    options = sorted((str(keyword.arg), argument(keyword.value)) for keyword in call.keywords)
    return StatisticCall(str(function_name(call)), tuple(map(argument, call.args)), tuple(options))
