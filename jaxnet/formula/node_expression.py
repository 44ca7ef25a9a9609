"""One factor of a node formula: the columns that it reads, and its value where it holds peers()."""

import ast
import copy
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from scipy import sparse

from jaxnet.errors import DataError, FormulaError
from jaxnet.formula.expression import function_name
from jaxnet.formula.matrix import model_matrix
from jaxnet.network import Network
from jaxnet.network.columns import find_column

Columns = Mapping[str, pd.Series]
OVER_PEERS = ("peers", "peers_sum")


def _names(tree: ast.AST) -> Iterator[ast.Name]:
    """The names that stand for columns: not functions, modules or contrasts (as in `C(x, Sum)`)."""
    if isinstance(tree, ast.Name):
        yield tree
    elif isinstance(tree, ast.Call) and function_name(tree) == "astype":
        yield from _names(tree.func)
    elif isinstance(tree, ast.Call) and function_name(tree) == "C" and tree.args:
        yield from _names(tree.args[0])
        for option in [*tree.args[1:], *tree.keywords]:
            yield from (name for name in _names(option) if not isinstance(TRANSFORMS.get(name.id), type))
    elif not (isinstance(tree, ast.Attribute) and ast.unparse(tree.value) in ("np", "contr")):
        for child in ast.iter_child_nodes(tree):
            if not (isinstance(tree, ast.Call) and child is tree.func and isinstance(child, ast.Name)):
                yield from _names(child)


def columns_in(tree: ast.AST) -> list[str]:
    """The node columns that the tree reads."""
    return [name.id for name in _names(tree)]


def stepwise_columns(tree: ast.expr) -> list[str]:
    """Those that it reads through C() or a comparison."""
    steps = [node for node in ast.walk(tree) if isinstance(node, ast.Compare) or function_name(node) == "C"]
    return [column for node in steps for column in columns_in(node)]


def peers_calls(tree: ast.AST, names: Collection[str] = OVER_PEERS) -> list[ast.Call]:
    """Its calls of peers() and peers_sum(), or of other `names`, at any depth."""
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call) and function_name(node) in names]


def degree_direction(call: ast.Call) -> str:
    """Which links a call of degree() counts."""
    match [*call.args, *(keyword.value for keyword in call.keywords if keyword.arg == "direction")]:
        case [] if not call.keywords:
            return "out"
        case [ast.Constant(value="in" | "out" as direction)] if len(call.args) + len(call.keywords) == 1:
            return str(direction)
    raise FormulaError(
        f"{ast.unparse(call)} is no term. Write degree() for the links that a node sends, or degree('in')."
    )


def canonical(tree: ast.expr, net: Network) -> ast.expr:
    """The tree with each column spelt as in the data, so that no spelling hides an outcome."""
    for name in _names(tree):
        name.id = find_column(name.id, net.nodes.columns) or name.id
    return tree


def source(tree: ast.expr) -> str:
    """The tree as a formula would write it."""
    if isinstance(tree, ast.Name):
        return tree.id if tree.id.isidentifier() else f"`{tree.id}`"
    if all(name.id.isidentifier() for name in _names(tree)):
        return ast.unparse(tree)
    tree = copy.deepcopy(tree)
    for name in _names(tree):
        name.id = name.id if name.id.isidentifier() else f"`{name.id}`"
    return ast.unparse(tree)


def with_peers(
    tree: ast.expr, own: Columns, peers: Columns, net: Network, mean: sparse.csr_array, coding: dict[str, Any]
) -> pd.Series | pd.DataFrame:
    """The value of a factor that reads the links. Each call is worked out first, and becomes a column."""
    data, n = dict(own), mean.shape[0]

    class Average(ast.NodeTransformer):
        def visit_Call(self, call: ast.Call) -> ast.AST:
            if (function := function_name(call)) not in (*OVER_PEERS, "degree"):
                return self.generic_visit(call)
            if function == "degree":
                values = pd.Series(net.degree(degree_direction(call)).to_numpy())
            else:
                inner = self.visit(call.args[0])  # it may hold degree()
                values = evaluate(inner, {**data, **peers}, n, coding).copy()
                values[:] = mean @ values.to_numpy()
                if function == "peers_sum":
                    values = values.mul(net.degree().to_numpy(), axis=0)
            data[name := f"peers_{len(data)}_"] = values
            return ast.Name(name)

    tree = Average().visit(tree)
    return data[tree.id] if isinstance(tree, ast.Name) else evaluate(tree, data, n, coding, source(tree))


def evaluate(
    tree: ast.expr, data: Columns, n: int, coding: dict[str, Any], key: str = ""
) -> pd.Series | pd.DataFrame:
    """An expression as numbers. Categories become indicators of all but the first."""
    if isinstance(tree, ast.Constant):
        return pd.Series(np.full(n, tree.value, dtype=float))
    if isinstance(tree, ast.Name) and pd.api.types.is_numeric_dtype(data[tree.id]):
        return data[tree.id].astype(float)
    bare = isinstance(tree, ast.Name)
    factor = Factor(
        tree.id if isinstance(tree, ast.Name) else source(tree), eval_method="lookup" if bare else "python"
    )
    terms = [Term([Factor("1", eval_method="literal")]), Term([factor])]
    key = key or source(tree)
    matrix, coding[key] = model_matrix(coding.get(key, terms), pd.DataFrame(index=pd.RangeIndex(n)), data)
    suffixes = [name.removeprefix(factor.expr) for name in coding[key].column_names[1:]]
    if suffixes == [""]:
        return pd.Series(matrix[:, 1])
    if not suffixes:
        raise DataError(f"{factor.expr!r} has the same category for every node. Remove its terms.")
    return pd.DataFrame(matrix[:, 1:], columns=[suffix[1:-1] for suffix in suffixes])
