"""Parsing and categorical coding by Formulaic, with jaxnet's names and errors."""

import ast
import functools
import itertools
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term

from jaxnet.errors import DataError, FormulaError
from jaxnet.formula.expression import FUNCTIONS, parse_expression


def parse_terms(text: str, *, intercept: bool = True) -> list[Term]:
    """The terms of a one-sided formula: the intercept, unless removed, then the rest as written."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula is a {type(text).__name__}. Give it as a string.")
    terms = list(_parse(text))
    return terms if intercept else [term for term in terms if term != "1"]


@functools.lru_cache(maxsize=256)  # a Monte Carlo loop parses one formula again and again
def _parse(text: str) -> tuple[Term, ...]:
    try:
        parsed = formulaic.Formula(text, _ordering="none")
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
    """The syntax tree of a factor. A column's name is never parsed, whatever it holds."""
    return ast.Name(factor.expr) if factor.eval_method.value == "lookup" else parse_expression(factor.expr)


def model_matrix(
    terms: Sequence[Term] | formulaic.ModelSpec, data: pd.DataFrame, context: Mapping[str, Any]
) -> tuple[np.ndarray, formulaic.ModelSpec]:
    """Evaluate terms on `data`, or repeat an earlier coding of them. Returns the matrix and that coding."""
    spec = terms
    if not isinstance(spec, formulaic.ModelSpec):
        spec = formulaic.ModelSpec(
            formulaic.SimpleFormula(list(terms), _ordering="none"), na_action="ignore", output="numpy"
        )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(
                data, context={name: getattr(np, name) for name in FUNCTIONS} | dict(context)
            )
    except DataMismatchWarning as error:
        raise DataError(f"The new data hold a category with no coefficient. Recode it. {error}") from None
    except FormulaicError as error:
        if isinstance(error.__cause__, FormulaError):
            raise error.__cause__ from None
        raise FormulaError(f"{error} Check the term's arguments and the types of its columns.") from None
    return np.asarray(matrix, dtype=float), matrix.model_spec


def column_names(spec: formulaic.ModelSpec, text: str) -> tuple[str, ...]:
    """The columns' names, spaced and quoted as in the user's formula, which Formulaic reformats."""
    names = list(spec.column_names)
    for term, columns in spec.term_indices.items():
        for factor in term.factors:
            letters = (
                "['\"]" if letter == "'" else re.escape(letter) for letter in factor.expr if letter != " "
            )
            if factor.expr not in text and (written := re.search(r"\s*".join(letters), text)):
                for column in columns:
                    names[column] = names[column].replace(factor.expr, written.group())
    return tuple(names)


def model_column(values: pd.Series) -> pd.Series:
    """A column as formulas see it: numbers and truth values in NumPy's types, anything else as categories."""
    values = values.reset_index(drop=True)
    if pd.api.types.is_bool_dtype(values) or pd.api.types.is_integer_dtype(values):
        return values.astype(np.int64)  # narrow or unsigned integers would wrap around in a difference
    if pd.api.types.is_numeric_dtype(values):
        return values.astype(float)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    values = values.infer_objects()
    return model_column(values) if pd.api.types.is_numeric_dtype(values) else values.astype("category")
