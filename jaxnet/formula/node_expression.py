"""One factor of a node formula: the columns that it reads, and its value where it holds peers()."""

import ast
import copy
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from scipy import sparse

from jaxnet.errors import DataError
from jaxnet.formula.expression import function_name
from jaxnet.formula.matrix import model_matrix
from jaxnet.network import Network
from jaxnet.network.columns import find_column

Columns = Mapping[str, pd.Series]


def _names(tree: ast.AST) -> Iterator[ast.Name]:
    """The names that stand for columns: not functions, modules or contrasts (as in `C(x, Sum)`)."""
    if isinstance(tree, ast.Name) and not isinstance(TRANSFORMS.get(tree.id), type):
        yield tree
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


def peers_calls(tree: ast.AST) -> list[ast.Call]:
    """Its calls of peers(), at any depth."""
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call) and function_name(node) == "peers"]


def canonical(tree: ast.expr, net: Network) -> ast.expr:
    """The tree with each column spelt as in the data, so that no spelling hides an outcome."""
    for name in _names(tree):
        name.id = find_column(name.id, net.nodes.columns) or name.id
    return tree


def source(tree: ast.expr) -> str:
    """The tree as a formula would write it."""
    tree = copy.deepcopy(tree)
    for name in _names(tree):
        name.id = name.id if name.id.isidentifier() else f"`{name.id}`"
    return ast.unparse(tree)


def with_peers(
    tree: ast.expr, own: Columns, peers: Columns, mean: sparse.csr_array, coding: dict[str, Any]
) -> pd.Series | pd.DataFrame:
    """The value of a factor that holds peers(). Each call is worked out first, and becomes a column."""
    data, n = dict(own), mean.shape[0]

    class Average(ast.NodeTransformer):
        def visit_Call(self, call: ast.Call) -> ast.AST:
            if function_name(call) != "peers":
                return self.generic_visit(call)
            values = evaluate(call.args[0], peers, n, coding)
            name = f"peers_{len(data)}_"
            data[name] = values.copy()
            data[name][:] = mean @ values.to_numpy()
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
