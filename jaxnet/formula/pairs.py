"""Pairs as the rows that an expression is evaluated on, with the functions that reach their two nodes."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, FormulaError
from jaxnet.formula.arithmetic import plain
from jaxnet.formula.evaluation import Frozen, Nodes, Rows, evaluate
from jaxnet.formula.expression import function_name
from jaxnet.formula.matrix import model_column
from jaxnet.network import Network
from jaxnet.network.pairs import Positions, find_keys, pair_keys
from jaxnet.runtime.limits import require_memory

NODE_FUNCTIONS = ("ego", "alter", "same", "absdiff")


@dataclass(frozen=True, eq=False)
class Pairs(Rows):
    """Ordered pairs of a network. `attributes` are the node columns in use, and `covariates` any pair columns known."""

    net: Network
    ego: Positions
    alter: Positions
    attributes: Mapping[str, pd.Series]
    covariates: Mapping[str, pd.Series] = field(default_factory=dict)
    unit = "pairs"

    def __len__(self) -> int:
        return len(self.ego)

    def read(self, node: ast.expr, frozen: Frozen) -> Any:
        match node:
            case ast.Name(id=column) if column in self.covariates:
                return self.covariates[column]
            case ast.Name(id=column):
                return model_column(self._pair_column(column), all_categories=True)
            case ast.Call(args=[inner], keywords=[]) if function_name(node) in NODE_FUNCTIONS:
                values = evaluate(inner, Nodes(self.attributes, self.net.n_nodes, in_cells=True), frozen)
                return self._of_ends(str(function_name(node)), values, ast.unparse(inner))
        raise FormulaError(
            f"{ast.unparse(node)!r} must have one argument: a node column, or an expression in some."
        )

    def take(self, positions: np.ndarray) -> "Pairs":
        return replace(self, ego=self.ego[positions], alter=self.alter[positions], covariates={})

    def whole(self) -> "Pairs":
        """Every ordered pair that can link, or the observed ones if some others lack their covariates."""
        net = self.net
        remedy = "Take it over the nodes, as in ego(scale(x)), or write the number into the formula."
        require_memory(
            100.0 * net.group_sizes @ net.group_sizes, "A mean or a quantile over all pairs", remedy
        )
        ego, alter = net.all_pairs()
        left_out = net.impossible_links
        try:
            net.pair_values(list(self.covariates), ego, alter)
        except DataError:
            left_out = net.unobserved_links
        left_out = left_out if net.directed else left_out.both_ways()
        kept = find_keys(np.sort(pair_keys(left_out.source, left_out.target)), pair_keys(ego, alter)) < 0
        return replace(self, ego=ego[kept], alter=alter[kept], covariates={})

    def _pair_column(self, column: str) -> pd.Series:
        return self.net.pair_values([column], self.ego, self.alter)[column]

    def _of_ends(self, function: str, values: Any, text: str) -> Any:
        column = plain(values)
        if np.ndim(column) == 2:  # a polynomial or a spline
            if function in ("same", "absdiff"):
                raise FormulaError(
                    f"{function}() takes one column. For a power of it, write I(absdiff(x)**2)."
                )
            return pd.DataFrame(column).iloc[getattr(self, function)].reset_index(drop=True)
        column = pd.Series(column) if np.ndim(column) else pd.Series([column] * self.net.n_nodes)
        if function == "same":
            codes = pd.factorize(column)[0]
            ego, alter = codes[self.ego], codes[self.alter]
            return (
                np.where((ego < 0) | (alter < 0), np.nan, ego == alter)
                if codes.min() < 0
                else (ego == alter).astype(float)
            )
        if (
            hasattr(values, "__formulaic_metadata__")
            and values.__formulaic_metadata__.kind.value == "categorical"
        ):
            column = column.astype("category")  # ego(C(x)) means C(ego(x))
        column = model_column(column, all_categories=True)
        if function != "absdiff":
            return pd.Series(column.array.take(getattr(self, function)), dtype=column.dtype, copy=False)
        if not pd.api.types.is_numeric_dtype(column):
            column = _in_days(column, text)
        numbers = column.to_numpy()
        return np.abs(numbers[self.ego] - numbers[self.alter])


def _in_days(column: pd.Series, text: str) -> pd.Series:
    """Dates, or text such as 2001-03-04, as days. Other ways to write a date are ambiguous."""
    if column.astype(str).str.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}").all():
        dates = pd.to_datetime(column.astype(str), format="ISO8601", utc=True, errors="coerce")
        return (dates - dates.min()) / pd.Timedelta(days=1)
    raise FormulaError(
        f"absdiff() needs numbers, or dates such as 2001-03-04, and {text!r} holds categories. Use same()."
    )
