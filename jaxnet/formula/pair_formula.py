"""Formulas whose terms are values for an ordered pair of nodes."""

import ast
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from jaxtyping import Float

from jaxnet.errors import DataError, FormulaError, listing, suggestion
from jaxnet.formula.arithmetic import number
from jaxnet.formula.expression import Feature, as_feature, function_name
from jaxnet.formula.matrix import (
    column_names,
    factor_tree,
    factor_value,
    model_column,
    model_matrix,
    parse_terms,
)
from jaxnet.formula.pairs import NODE_FUNCTIONS, Pairs
from jaxnet.formula.syntax import BARE, CONTRASTS, TYPES, operands
from jaxnet.network import Network
from jaxnet.network.columns import find_column
from jaxnet.network.network import require_network
from jaxnet.network.pairs import Positions
from jaxnet.statistics.base import StatisticCall
from jaxnet.statistics.catalogue import built_in, home

# Where the terms that are not statistics belong, for the message of a family that refuses it.
_HOMES = {
    **dict.fromkeys(["linked", "unlinked"], "the meeting formula of jaxnet.meetings"),
    **dict.fromkeys(["gwesp", "gwdsp", "gwdegree", "triangles", "isolates"], "one-wave models (jaxnet.ergm)"),
    "offset": "dyadic models and link games, as a term of its own",
    "peers": "peer-effect models (jaxnet.peers)",
}


@dataclass(frozen=True, eq=False)
class Design:
    """A formula evaluated on some pairs. Regressor k is `matrix[:, k]` times feature number `feature[k]`.

    A regressor with no network statistic in it has feature -1, and its column is its value. The `offset`, if
    there is one, enters the index with a coefficient of one.
    """

    names: tuple[str, ...]
    matrix: Float[np.ndarray, "pairs p"]
    feature: tuple[int, ...]
    coding: Any
    offset: Float[np.ndarray, " pairs"] | None = None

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
    offsets: tuple[Factor, ...] = ()
    counted: tuple[tuple[str, str], ...] = ()  # each factor such as `count(supported())`, and its statistic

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

    def homophily_columns(self, asked: Sequence[str] | None) -> list[str]:
        """The node columns whose homophily a scenario reports: the one or several asked for, or else the matched."""
        return self.matched_columns if asked is None else np.atleast_1d(asked).tolist()

    def design(self, net: Network, ego: Positions, alter: Positions, like: Design | None = None) -> Design:
        """Evaluate the covariates on these ordered pairs. `like` fixes the coding of categories."""
        covariates = net.pair_values(self.pair_columns, ego, alter)
        data = pd.DataFrame(
            {name: model_column(column) for name, column in covariates.items()}, covariates.index
        )
        attributes = {
            name: model_column(net.attribute(name), all_categories=True) for name in self.node_columns
        }
        rows = Pairs(
            net,
            ego,
            alter,
            attributes,
            {name: model_column(column, all_categories=True) for name, column in covariates.items()},
        )
        for term in self.terms:
            for factor in term.factors:
                if factor.eval_method.value == "lookup" and factor.expr not in self.pair_columns:
                    data[factor.expr] = 1.0  # stands in for a feature
        for text, name in self.counted:
            data[text] = built_in()[name].per(net.group_sizes)[net.group_codes[ego]]
        matrix, coding = model_matrix(self.terms if like is None else like.coding, data, {}, rows)
        names = column_names(coding, self.text)
        _require_finite(matrix, names, rows)
        offset = None
        for factor in self.offsets:
            tree = factor_tree(factor).args[0]  # type: ignore[attr-defined]
            values = number(factor_value(tree, factor.expr, rows, coding.frozen), factor.expr).reshape(
                len(ego), -1
            )
            _require_finite(values, [factor.expr], rows)
            offset = values[:, 0] + (0.0 if offset is None else offset)
        widths = [len(columns) for columns in coding.term_indices.values()]
        return Design(names, matrix, tuple(np.repeat(self.term_features, widths).tolist()), coding, offset)


def parse_formula(
    text: str,
    net: Network,
    *,
    model: str,
    statistics: Collection[str] = (),
    refusals: Mapping[str, str] | None = None,
    offsets: bool = False,
) -> PairFormula:
    """Parse a formula for `model` (such as "a link game"), which accepts the named `statistics`.

    `refusals` says why the model cannot take others, and `offsets` that it takes terms such as `offset(x)`.
    """
    require_network(net)
    written = parse_terms(text, [*net.nodes.columns, *net.pair_table.values.columns])
    return read_terms(text, written, net, model, statistics, refusals, offsets=offsets)


def read_terms(
    text: str,
    written: Sequence[Term],
    net: Network,
    model: str,
    statistics: Collection[str] = (),
    refusals: Mapping[str, str] | None = None,
    *,
    offsets: bool = False,
    known: Collection[str] = (),
) -> PairFormula:
    """`parse_formula` for some of a formula's terms. The model reads the `known` functions by itself."""
    reader = _Reader(net, model, statistics, refusals or {}, known)
    terms, term_features, features = [], [], []
    fixed, counted = [], {}
    for term in written:
        match [factor_tree(factor) for factor in term.factors]:
            case [ast.Call(func=ast.Name(id="offset"), args=[inner], keywords=[])] if offsets:
                if reader.has_statistic(inner):
                    raise FormulaError(
                        f"{str(term)!r} holds a network statistic. An offset takes covariates."
                    )
                reader.collect_columns(inner, str(term))
                fixed.append(term.factors[0])
                continue
        factors, parts = [], []
        for factor in term.factors:
            tree = factor_tree(factor)
            match tree:
                case ast.Call(
                    func=ast.Name(id="count"), args=[ast.Call(func=ast.Name(id=name)) as inner], keywords=[]
                ):
                    if "count" not in statistics and name in built_in() and built_in()[name].separable:
                        tree, counted[factor.expr] = inner, name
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
        tuple(fixed),
        tuple(counted.items()),
    )


def _require_finite(matrix: np.ndarray, names: Sequence[str], rows: Pairs) -> None:
    if not (finite := np.isfinite(matrix)).all():
        row, column = np.argwhere(~finite)[0]
        raise DataError(
            f"The term {names[column]!r} is {matrix[row, column]} for the pair "
            f"{rows.net.name_pairs(rows.ego[[row]], rows.alter[[row]])}. Change the term or the data so "
            "that it is finite, as with log(1 + x) for log(x)."
        )


class _Reader:
    """Walks the factors of one formula, and gathers the columns and statistics that they use."""

    def __init__(
        self,
        net: Network,
        model: str,
        statistics: Collection[str],
        refusals: Mapping[str, str],
        known: Collection[str],
    ):
        self.known = known
        self.net, self.model, self.statistics, self.refusals = net, model, statistics, refusals
        self.node_columns: list[str] = []
        self.pair_columns: list[str] = []
        self.calls: list[StatisticCall] = []

    def has_statistic(self, tree: ast.expr) -> bool:
        """Whether the factor calls a statistic. Refuses functions that this model does not know."""
        known = [*NODE_FUNCTIONS, *self.statistics, *sorted(BARE), "ends"]
        calls = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
        names = [function.id for function in calls if isinstance(function, ast.Name)]
        for name in names:
            if name in known:
                continue
            if name == "count":
                raise FormulaError(
                    "count() takes one built-in statistic of a link game, and is a factor by itself, as in "
                    "same(x):count(supported()). Other statistics are counts already, or yours to scale."
                )
            if (where := _HOMES.get(name) or home(name)) or name in self.refusals:
                reason = self.refusals.get(name) or f"it belongs to {where}. Remove it."
                raise FormulaError(f"{name}() cannot enter {self.model}: {reason}")
            raise FormulaError(
                f"The formula calls the unknown function {name!r}. {suggestion(name, [*known, *self.known])}"
            )
        return any(name in self.statistics for name in names)

    def collect_columns(self, node: ast.AST, text: str, of_nodes: bool = False) -> None:
        """Names inside `ego()` and its kin are node columns; all others are pair columns."""
        name = function_name(node)
        if name in NODE_FUNCTIONS and of_nodes:
            raise FormulaError(f"In {text!r}, {name}() stands inside another such function. Use just one.")
        match node:
            case ast.Call(args=[_, _, *_]) | ast.Call(keywords=[_, *_]) if name == "C" and of_nodes:
                raise FormulaError(f"In {text!r}, the options of C() need it outside: write C(ego(x), ...).")
            case ast.Name(id=column):
                self._add_column(column, of_nodes)
            case _:
                for child in operands(node):
                    self.collect_columns(child, text, of_nodes or name in NODE_FUNCTIONS)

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
        elif column not in (*CONTRASTS, *TYPES):  # as in C(x, Sum) and x.astype(int)
            raise FormulaError(
                f"The data have no column {column!r}. {suggestion(column, [*nodes, *pairs])} A variable of yours can "
                "stand inside a term, if it is a number, a text or a list of them."
            )
