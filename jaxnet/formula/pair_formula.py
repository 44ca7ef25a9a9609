"""Formulas whose terms are values for an ordered pair of nodes."""

import ast
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from jaxtyping import Float

from jaxnet.errors import DataError, FormulaError, listing, suggestion
from jaxnet.formula.expression import FUNCTIONS, Feature, as_feature, function_name
from jaxnet.formula.matrix import column_names, factor_tree, model_column, model_matrix, parse_terms
from jaxnet.network import Network
from jaxnet.network.columns import find_column
from jaxnet.network.network import require_network
from jaxnet.network.pairs import Positions
from jaxnet.statistics.base import StatisticCall
from jaxnet.statistics.catalogue import home

_NODE_FUNCTIONS = ("ego", "alter", "same", "absdiff")

# Where the terms that are not statistics belong, for the message of a family that refuses it.
_HOMES = {
    **dict.fromkeys(["linked", "unlinked"], "the meeting formula of jaxnet.meetings"),
    "peers": "peer-effect models (jaxnet.peers)",
}

# One row may stand for many pairs, so a function of a whole pair column would weigh them wrongly.
_OF_WHOLE_COLUMN = {
    *("bs", "cc", "cr", "cs", "center", "lag", "poly", "scale", "standardize"),
    *("max", "mean", "median", "min", "percentile", "quantile", "rank", "std", "sum", "var"),
}


@dataclass(frozen=True, eq=False)
class Design:
    """A formula evaluated on some pairs. Regressor k is `matrix[:, k]` times feature number `feature[k]`.

    A regressor with no network statistic in it has feature -1, and its column is its value.
    """

    names: tuple[str, ...]
    matrix: Float[np.ndarray, "pairs p"]
    feature: tuple[int, ...]
    coding: Any

    def regressors(self, features: Float[np.ndarray, "pairs k"]) -> Float[np.ndarray, "pairs p"]:
        """The regressors, given the value of each feature on the same pairs."""
        return self.matrix * np.column_stack([features, np.ones(len(features))])[:, self.feature]


@dataclass(frozen=True, eq=False)
class PairFormula:
    """A formula checked against a network's columns.

    Each term is a product of covariates and at most one feature, a function of network statistics. This
    class evaluates the covariates; a family supplies the statistics, since each gives them its own meaning.
    """

    text: str
    terms: tuple[Term, ...]
    node_columns: tuple[str, ...]
    pair_columns: tuple[str, ...]
    statistics: tuple[StatisticCall, ...]
    features: tuple[Feature, ...]
    term_features: tuple[int, ...]

    @property
    def matched_columns(self) -> list[str]:
        """The node columns that stand inside `same()`."""
        columns = []
        for factor in (factor for term in self.terms for factor in term.factors):
            for node in ast.walk(factor_tree(factor)):
                match node:
                    case ast.Call(func=ast.Name(id="same"), args=[ast.Name(id=column)]):
                        columns.append(column)
        return list(dict.fromkeys(columns))

    def design(self, net: Network, ego: Positions, alter: Positions, like: Design | None = None) -> Design:
        """Evaluate the covariates on these ordered pairs. `like` fixes the coding of categories."""
        data = net.pair_values(self.pair_columns, ego, alter).apply(model_column).reindex(range(len(ego)))
        context = {column: model_column(net.attribute(column)) for column in self.node_columns}
        for term in self.terms:
            for factor in term.factors:
                if factor.eval_method.value == "lookup" and factor.expr not in self.pair_columns:
                    data[factor.expr] = 1.0  # stands in for a feature
        context |= _node_functions(ego, alter)
        matrix, coding = model_matrix(self.terms if like is None else like.coding, data, context)
        names = column_names(coding, self.text)
        if not (finite := np.isfinite(matrix)).all():
            row, column = np.argwhere(~finite)[0]
            raise DataError(
                f"The term {names[column]!r} is {matrix[row, column]} for the pair "
                f"{net.name_pairs(ego[[row]], alter[[row]])}. Change the term or the data so "
                "that it is finite, as with log(1 + x) for log(x)."
            )
        widths = [len(columns) for columns in coding.term_indices.values()]
        return Design(names, matrix, tuple(np.repeat(self.term_features, widths).tolist()), coding)


def parse_formula(
    text: str,
    net: Network,
    *,
    model: str,
    statistics: Collection[str] = (),
    refusals: Mapping[str, str] | None = None,
) -> PairFormula:
    """Parse a formula for `model` (such as "a link game"), which accepts the named `statistics`.

    `refusals` says why the model cannot take others.
    """
    require_network(net)
    reader = _Reader(net, model, statistics, refusals or {})
    terms, term_features, features = [], [], []
    for term in parse_terms(text):
        factors, parts = [], []
        for factor in term.factors:
            tree = factor_tree(factor)
            if reader.has_statistic(tree):
                parts.append(as_feature(tree, factor.expr, statistics, reader.calls))
                factor = Factor(factor.expr, eval_method="lookup")
            else:
                reader.collect_columns(tree, factor.expr)
            factors.append(factor)
        feature = Feature(parts[0] if len(parts) == 1 else " * ".join(f"({part})" for part in parts))
        if parts and feature not in features:
            features.append(feature)
        terms.append(Term(factors))
        term_features.append(features.index(feature) if parts else -1)
    if not terms:
        raise FormulaError(f"The formula {text!r} has no terms. Write '1' for the intercept alone.")

    node_columns = (*reader.node_columns, *(column for call in reader.calls for column in call.columns))
    for column in node_columns:
        net.attribute(column)
    if both := set(node_columns) & set(reader.pair_columns):
        raise FormulaError(f"The formula uses {listing(both)} as a node and as a pair column. Rename one.")
    return PairFormula(
        text,
        tuple(terms),
        tuple(dict.fromkeys(node_columns)),
        tuple(dict.fromkeys(reader.pair_columns)),
        tuple(reader.calls),
        tuple(features),
        tuple(term_features),
    )


class _Reader:
    """Walks the factors of one formula, and gathers the columns and statistics that they use."""

    def __init__(self, net: Network, model: str, statistics: Collection[str], refusals: Mapping[str, str]):
        self.net, self.model, self.statistics, self.refusals = net, model, statistics, refusals
        self.node_columns: list[str] = []
        self.pair_columns: list[str] = []
        self.calls: list[StatisticCall] = []

    def has_statistic(self, tree: ast.expr) -> bool:
        """Whether the factor calls a statistic. Refuses functions that this model does not know."""
        known = [*_NODE_FUNCTIONS, *self.statistics, *TRANSFORMS, *FUNCTIONS, "abs"]
        calls = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
        names = [function.id for function in calls if isinstance(function, ast.Name)]
        for name in names:
            if name in known:
                continue
            if (where := _HOMES.get(name) or home(name)) or name in self.refusals:
                reason = self.refusals.get(name) or f"it belongs to {where}. Remove it."
                raise FormulaError(f"{name}() cannot enter {self.model}: {reason}")
            raise FormulaError(f"The formula calls the unknown function {name!r}. {suggestion(name, known)}")
        return any(name in self.statistics for name in names)

    def collect_columns(self, node: ast.AST, text: str, of_nodes: bool = False) -> None:
        """Names inside `ego()` and its kin are node columns; all others are pair columns."""
        name = function_name(node)
        if name in _NODE_FUNCTIONS and of_nodes:
            raise FormulaError(f"In {text!r}, {name}() stands inside another such function. Use just one.")
        if name in _OF_WHOLE_COLUMN and not of_nodes:
            raise FormulaError(
                f"In {text!r}, {name}() would be taken over pairs. Apply it to the node attribute, as in "
                "ego(scale(x)), or add the transformed values to the data as a column."
            )
        match node:
            case ast.Call(args=[_, _, *_]) | ast.Call(keywords=[_, *_]) if name == "C" and of_nodes:
                raise FormulaError(f"In {text!r}, the options of C() need it outside: write C(ego(x), ...).")
            case ast.Name(id=column):
                self._add_column(column, of_nodes)
            case ast.Attribute(value=ast.Name(id="np" | "contr")):
                pass
            case _:
                for child in ast.iter_child_nodes(node):
                    if not (
                        isinstance(node, ast.Call) and child is node.func and isinstance(child, ast.Name)
                    ):
                        self.collect_columns(child, text, of_nodes or name in _NODE_FUNCTIONS)

    def _add_column(self, column: str, of_nodes: bool) -> None:
        nodes, pairs = self.net.nodes.columns, self.net.pair_table.values.columns
        in_nodes, in_pairs = (find_column(column, names) is not None for names in (nodes, pairs))
        if in_nodes if of_nodes else in_pairs:
            (self.node_columns if of_nodes else self.pair_columns).append(column)
        elif in_pairs:
            raise FormulaError(
                f"{column!r} is a pair column. Write it bare, outside ego(), same() and the like."
            )
        elif in_nodes:
            raise FormulaError(
                f"{column!r} is a node column. Say whose value counts: ego({column}), alter({column}), "
                f"same({column}) or absdiff({column})."
            )
        elif not isinstance(TRANSFORMS.get(column), type):  # contrasts, as in C(x, Sum)
            raise FormulaError(f"The data have no column {column!r}. {suggestion(column, [*nodes, *pairs])}")


def _node_functions(ego: Positions, alter: Positions) -> dict[str, Callable[[Any], Any]]:
    def at(values: Any, nodes: Positions) -> Any:
        plain = getattr(values, "__wrapped__", values)
        if isinstance(plain, dict) or np.ndim(plain) == 2:  # a polynomial or a spline
            return pd.DataFrame(plain).iloc[nodes].reset_index(drop=True)
        if (
            hasattr(values, "__formulaic_metadata__")
            and values.__formulaic_metadata__.kind.value == "categorical"
        ):
            plain = pd.Series(plain).astype("category")  # ego(C(x)) means C(ego(x))
        return model_column(model_column(pd.Series(plain)).iloc[nodes])

    def same(values: Any) -> np.ndarray:
        codes = pd.factorize(pd.Series(getattr(values, "__wrapped__", values)))[0]
        return np.where((codes[ego] < 0) | (codes[alter] < 0), np.nan, codes[ego] == codes[alter])

    def absdiff(values: Any) -> pd.Series:
        if isinstance(first := at(values, ego), pd.DataFrame):
            raise FormulaError("absdiff() takes one column. For a power of it, write I(absdiff(x)**2).")
        if not pd.api.types.is_numeric_dtype(first):
            raise FormulaError(f"absdiff() needs numbers, and {first.name!r} holds categories. Use same().")
        return (first - at(values, alter)).abs()

    return {"ego": lambda x: at(x, ego), "alter": lambda x: at(x, alter), "same": same, "absdiff": absdiff}
