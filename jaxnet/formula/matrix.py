"""From the text of a formula to its terms, and from those to a matrix. Formulaic parses, and codes categories."""

import ast
import copy
import functools
import itertools
import keyword
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term

from jaxnet.errors import DataError, FormulaError
from jaxnet.formula.evaluation import Frozen, Nodes, Rows, evaluate
from jaxnet.formula.expression import parse_expression
from jaxnet.formula.syntax import beyond_syntax
from jaxnet.formula.text import bind
from jaxnet.network.columns import find_column


def parse_terms(text: str, columns: Iterable[Any] = (), *, intercept: bool = True) -> list[Term]:
    """The terms of a one-sided formula: the intercept, unless removed, then the rest as written.

    A name that is none of `columns` may be one of the caller's variables, and `factor_tree` then gives its value.
    """
    if not isinstance(text, str):
        raise FormulaError(f"The formula is a {type(text).__name__}. Give it as a string.")
    formula, terms = bind(text, columns := list(columns)), list(_parse(str(text)))
    if variables := {
        name: value for name, value in formula.variables.items() if find_column(name, columns) is None
    }:
        terms = [
            Term(
                [
                    Factor(each.expr, eval_method=each.eval_method, metadata={"variables": variables})
                    for each in term.factors
                ]
            )
            for term in terms
        ]
    for factor in () if formula.trusted else (factor for term in terms for factor in term.factors):
        if (part := beyond_syntax(factor_tree(factor))) is not None:
            raise FormulaError(
                f"This formula came from a file, and {ast.unparse(part)[:80]!r} in it could run any code. If you "
                "trust the file, open it with jaxnet.load(path, trusted=True)."
            )
    return terms if intercept else [term for term in terms if term != "1"]


@functools.lru_cache(maxsize=256)  # a Monte Carlo loop parses one formula again and again
def _parse(text: str) -> tuple[Term, ...]:
    try:
        # Inside a call Formulaic unquotes `class`, which Python then refuses. A space keeps the quotes on.
        spaced = re.sub(
            r"`(\w+)`(?=[^(]*\))",
            lambda found: f"`{found[1]} `" if keyword.iskeyword(found[1]) else found[0],
            text,
        )
        parsed = formulaic.Formula(spaced, _ordering="none")
    except (FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
        raise FormulaError(f"The formula {text!r} cannot be parsed: {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise FormulaError(f"The formula {text!r} has several parts. Give only the terms, with no ~ or |.")
    tokens = [str(token) for token in tokenize(text)]
    for base, operator in itertools.pairwise(tokens):
        if operator in ("**", "^") and base != ")":  # Formulaic would drop the power in silence
            raise FormulaError(f"In a formula, {operator} crosses terms. For a square, write I({base}**2).")
    return tuple(sorted(parsed, key=lambda term: term != "1"))


def factor_tree(factor: Factor) -> ast.expr:
    """The syntax tree of a factor, with values for the caller's variables. A column's name is never parsed."""
    if factor.eval_method.value == "lookup":
        return ast.Name(factor.expr)
    return _Written(factor.metadata.get("variables", {})).visit(parse_expression(factor.expr))


class _Written(ast.NodeTransformer):
    """Writes out what a formula abbreviates."""

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self.variables = variables

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id not in self.variables or node.id in ("np", "contr"):
            return node
        value = self.variables[node.id]
        return ast.List([*map(_constant, value)]) if isinstance(value, list) else _constant(value)

    def visit_Call(self, call: ast.Call) -> ast.AST:
        function = call.func
        self.generic_visit(call)
        call.func = function if isinstance(function, ast.Name) else call.func
        match call:
            case ast.Call(func=ast.Name(id="ends"), args=[column], keywords=[]):
                ego, alter = (
                    ast.Call(ast.Name(end), [copy.deepcopy(column)], []) for end in ("ego", "alter")
                )
                return ast.BinOp(ego, ast.Add(), alter)
        return call


def _constant(value: Any) -> ast.expr:
    if not isinstance(value, bool | int | float | str):
        raise FormulaError(f"A variable in a formula is a {type(value).__name__}. Give a number or a text.")
    negative = isinstance(value, int | float) and value < 0  # so that its square is written with brackets
    return ast.UnaryOp(ast.USub(), ast.Constant(-value)) if negative else ast.Constant(value)  # type: ignore[operator]


@dataclass(frozen=True, eq=False)
class Coding:
    """All that was learned from the data at the fit: categories, means, scales and knots.

    `spec` is Formulaic's, and is None if every factor is one column of numbers.
    """

    terms: tuple[Term, ...]
    frozen: Frozen
    spec: formulaic.ModelSpec | None = None

    @property
    def term_indices(self) -> Mapping[Term, list[int]]:
        """The columns of each term."""
        return (
            {term: [k] for k, term in enumerate(self.terms)} if self.spec is None else self.spec.term_indices
        )

    @property
    def column_names(self) -> Sequence[str]:
        """As Formulaic writes them."""
        if self.spec is not None:
            return self.spec.column_names
        return [
            "Intercept" if term == "1" else ":".join(each.expr for each in term.factors)
            for term in self.terms
        ]


def model_matrix(
    terms: Sequence[Term] | Coding, data: pd.DataFrame, context: Mapping[str, Any], rows: Rows | None = None
) -> tuple[np.ndarray, Coding]:
    """Evaluate terms, or repeat an earlier coding of them. Returns the matrix and that coding.

    A bare name is a column of `data` or `context`. Expressions are evaluated on `rows`, by default the nodes
    whose columns are `context`. Formulaic only turns categories into dummies, and crosses them.
    """
    coding = terms if isinstance(terms, Coding) else Coding(tuple(terms), {})
    rows = Nodes(context, len(data)) if rows is None else rows
    factors = {
        each.expr: each
        for term in coding.terms
        for each in term.factors
        if each.eval_method.value == "python"
    }
    values = {
        text: factor_value(factor_tree(factor), text, rows, coding.frozen) for text, factor in factors.items()
    }
    if coding.spec is None:
        if (matrix := _products(coding.terms, {**context, **values, **data}, len(data))) is not None:
            return matrix, coding
        if isinstance(terms, Coding):
            raise FormulaError("A column that held numbers in the fit now holds categories. Give it numbers.")
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            coded = (coding.spec or _spec(coding.terms)).get_model_matrix(data, context={**context, **values})
    except DataMismatchWarning as error:
        raise DataError(f"The new data hold a category with no coefficient. Recode it. {error}") from None
    except (FormulaicError, ValueError) as error:
        raise FormulaError(f"{error} Check the term's arguments and the types of its columns.") from None
    return np.asarray(coded, dtype=float), replace(coding, spec=coded.model_spec)


def _products(terms: Sequence[Term], columns: Mapping[str, Any], length: int) -> np.ndarray | None:
    """The matrix, if every factor is a column of numbers. Formulaic would take milliseconds over it."""
    factors = [[] if term == "1" else [columns.get(each.expr) for each in term.factors] for term in terms]
    if not all(
        type(each) is pd.Series
        and getattr(each, "dtype", None) in (float, int)  # C(x) gives a proxy that passes for a Series
        for each in itertools.chain(*factors)
    ):
        return None
    matrix = np.ones((length, len(terms)))
    with np.errstate(all="ignore"):
        for column, parts in zip(matrix.T, factors, strict=True):
            for part in parts:
                column *= np.asarray(part)
    return matrix


def _spec(terms: Sequence[Term]) -> formulaic.ModelSpec:
    """For Formulaic, in which expressions that are already evaluated are only looked up."""

    def looked_up(factor: Factor) -> Factor:
        return Factor(factor.expr, eval_method="lookup") if factor.eval_method.value == "python" else factor

    formula = formulaic.SimpleFormula(
        [Term(map(looked_up, term.factors)) for term in terms], _ordering="none"
    )
    return formulaic.ModelSpec(formula, na_action="ignore", output="numpy")


def factor_value(tree: ast.expr, text: str, rows: Rows, frozen: Frozen) -> Any:
    """A factor's column or columns, with any failure as an error that names it."""
    try:
        with np.errstate(all="ignore"):
            value = evaluate(tree, rows, frozen)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise FormulaError(
            f"The term {text!r} cannot be evaluated: {error}. Check its arguments and the types of its columns."
        ) from None
    if hasattr(value, "__formulaic_metadata__") or isinstance(value, pd.DataFrame) or np.ndim(value) == 2:
        return value
    if np.shape(value) not in ((), (len(rows),)):
        raise FormulaError(f"The term {text!r} does not have one value for each of the {rows.unit}.")
    return model_column(
        pd.Series(value) if np.ndim(value) else pd.Series([np.asarray(value).item()] * len(rows))
    )


def column_names(spec: Coding, text: str) -> tuple[str, ...]:
    """The columns' names, spaced and quoted as in the user's formula, which Formulaic reformats."""
    names = list(spec.column_names)
    for term, columns in spec.term_indices.items():
        for factor in term.factors:
            written = written_name(factor.expr, text)
            for column in columns:
                names[column] = names[column].replace(factor.expr, written)
    return tuple(names)


def written_name(factor: str, text: str) -> str:
    """A factor as the formula `text` spells it."""
    letters = ("['\"]" if letter == "'" else re.escape(letter) for letter in factor if letter != " ")
    found = None if factor in text else re.search(r"\s*".join(letters), text)
    return found.group() if found else factor


def model_column(values: pd.Series, *, all_categories: bool = False) -> pd.Series:
    """A column as formulas see it: numbers and truth values in NumPy's types, anything else as categories."""
    values = values.reset_index(drop=True)
    if pd.api.types.is_bool_dtype(values) or pd.api.types.is_integer_dtype(values):
        return values.astype(np.int64)  # narrow or unsigned integers would wrap around in a difference
    if pd.api.types.is_numeric_dtype(values):
        return values.astype(float)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values if all_categories else values.cat.remove_unused_categories()
    values = values.infer_objects()
    if values.dtype == object and pd.api.types.infer_dtype(values) == "decimal":
        return values.astype(float)
    return model_column(values) if pd.api.types.is_numeric_dtype(values) else values.astype("category")
