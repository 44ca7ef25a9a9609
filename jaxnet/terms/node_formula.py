"""Two-sided formulas whose terms are values for a node, such as `loan ~ leader + peers(loan)`."""

import ast
import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from jaxtyping import Float
from scipy import sparse

from jaxnet.errors import DataError, FormulaError, listing, suggestion
from jaxnet.network import Network
from jaxnet.network.columns import find_column
from jaxnet.terms.expression import FUNCTIONS, function_name
from jaxnet.terms.matrix import column_names, factor_tree, model_column, model_matrix, parse_terms

Columns = Mapping[str, pd.Series]

_FUNCTIONS = ("peers", "abs", *FUNCTIONS, *TRANSFORMS)


@dataclass(frozen=True)
class Role:
    """How a term involves the outcomes, which are numbered by formula; -1 stands for none.

    The term's columns multiply the peers' mean of outcome `peers_of`, or the node's own outcome `own`.
    A `contextual` term holds the peers' mean of an attribute.
    """

    peers_of: int = -1
    own: int = -1
    contextual: bool = False


@dataclass(frozen=True, eq=False)
class NodeDesign:
    """A formula's columns, with 1 in place of each outcome. `coding` fixes categories, scales and knots."""

    names: tuple[str, ...]
    matrix: Float[np.ndarray, "n p"]
    roles: tuple[Role, ...]
    coding: dict[str, Any]


@dataclass(frozen=True, eq=False)
class NodeFormula:
    """A formula checked against a network's columns.

    `attributes` are the node columns on the right, and `stepwise` those that enter through C() or a
    comparison. `of_outcomes` holds the text of the factors that stand for outcomes.
    """

    text: str
    outcome: Factor
    terms: tuple[Term, ...]
    roles: tuple[Role, ...]
    of_outcomes: frozenset[str]
    attributes: tuple[str, ...]
    stepwise: frozenset[str]

    def response(self, net: Network) -> pd.Series:
        """The outcome, as numbers if it holds numbers or truth values."""
        tree = factor_tree(self.outcome)
        data = {column: model_column(net._attribute(column)) for column in _columns(tree)}
        values = data[tree.id] if isinstance(tree, ast.Name) else _evaluate(tree, data, net.n_nodes, {})
        if isinstance(values, pd.DataFrame):
            raise FormulaError(f"The outcome {self.outcome.expr!r} makes several columns. Give one number.")
        return values

    def design(
        self,
        own: Columns,
        peers: Columns,
        mean: sparse.csr_array,
        like: NodeDesign | None = None,
    ) -> NodeDesign:
        """Evaluate the terms. peers() applies `mean` to the attributes in `peers`; the rest read `own`."""
        coding, n = {} if like is None else like.coding, mean.shape[0]
        data, terms = dict(own), []
        for term in self.terms:
            factors = []
            for factor in term.factors:
                if factor.expr in self.of_outcomes:
                    data[factor.expr] = pd.Series(np.ones(n))
                elif _peers_calls(tree := factor_tree(factor)):
                    data[factor.expr] = _with_peers(tree, own, peers, mean, coding)
                factors.append(Factor(factor.expr, eval_method="lookup") if factor.expr in data else factor)
            terms.append(Term(factors))
        matrix, spec = model_matrix(coding.get("~", terms), pd.DataFrame(index=pd.RangeIndex(n)), data)
        if like is not None:
            return NodeDesign(like.names, matrix, like.roles, coding)
        widths = [len(columns) for columns in spec.term_indices.values()]
        roles = [role for role, width in zip(self.roles, widths, strict=True) for _ in range(width)]
        return NodeDesign(column_names(spec, self.text), matrix, tuple(roles), coding | {"~": spec})


def parse_node_formulas(texts: Sequence[str], net: Network) -> tuple[NodeFormula, ...]:
    """Parse a system of formulas, one for each outcome. The outcomes need not be in the data yet."""
    outcomes, rights = zip(*map(_sides, texts), strict=True)
    trees = [_canonical(factor_tree(outcome), net) for outcome in outcomes]
    numbers = {_source(tree): number for number, tree in enumerate(trees)}
    if len(numbers) < len(trees):
        twice = [outcome.expr for k, outcome in enumerate(outcomes) if numbers[_source(trees[k])] != k]
        raise FormulaError(f"The outcome {listing(twice)} has several formulas. Give it one.")

    formulas = []
    for number, (text, outcome, right) in enumerate(zip(texts, outcomes, rights, strict=True)):
        if not (terms := parse_terms(right)):
            raise FormulaError(f"The formula {text!r} has no terms. Write '1' for the intercept alone.")
        roles, of_outcomes, exogenous = [], set(), []
        for term in terms:
            found, contextual = [], False
            for factor in term.factors:
                tree = _canonical(factor_tree(factor), net)
                if role := _outcome_role(tree, numbers):
                    found.append(role)
                    of_outcomes.add(factor.expr)
                else:
                    _check_exogenous(tree, factor.expr, trees, net)
                    exogenous.append(factor_tree(factor))
                    contextual |= bool(_peers_calls(tree))
            roles.append(_term_role(term, found, number) or Role(contextual=contextual))
        attributes = tuple(dict.fromkeys(column for tree in exogenous for column in _columns(tree)))
        stepwise = frozenset(column for tree in exogenous for column in _stepwise(tree))
        formulas.append(
            NodeFormula(
                text, outcome, tuple(terms), tuple(roles), frozenset(of_outcomes), attributes, stepwise
            )
        )
    return tuple(formulas)


def _sides(text: str) -> tuple[Factor, str]:
    sides = re.fullmatch(r"((?:`[^`]*`|[^~`])+)~(.*)", text, re.DOTALL) if isinstance(text, str) else None
    left = parse_terms(sides[1], intercept=False) if sides else []
    if sides is None or len(left) != 1 or len(left[0].factors) != 1:
        raise FormulaError(
            f"The formula {text!r} does not have one outcome. Write it as in 'y ~ x + peers(y)', and give "
            "several outcomes as a list of such formulas."
        )
    return left[0].factors[0], sides[2]


def _outcome_role(tree: ast.expr, numbers: Mapping[str, int]) -> Role | None:
    match tree:
        case ast.Call(func=ast.Name(id="peers"), args=[inner], keywords=[]) if _source(inner) in numbers:
            return Role(peers_of=numbers[_source(inner)])
    return Role(own=numbers[_source(tree)]) if _source(tree) in numbers else None


def _term_role(term: Term, found: list[Role], number: int) -> Role | None:
    if len(found) > 1:
        raise FormulaError(
            f"The term {str(term)!r} multiplies outcomes, and the model is linear in them. Keep one."
        )
    if found and found[0].own == number:
        raise FormulaError(
            f"In {str(term)!r} the outcome explains itself. For its peers' mean, write peers()."
        )
    if found and found[0].own >= 0 and len(term.factors) > 1:
        raise FormulaError(
            f"The term {str(term)!r} multiplies another outcome by an attribute. Write the outcome bare; to let "
            "coefficients differ by community, give by=."
        )
    return found[0] if found else None


def _check_exogenous(tree: ast.expr, text: str, outcomes: Sequence[ast.expr], net: Network) -> None:
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id not in _FUNCTIONS:
            raise FormulaError(
                f"The term {text!r} calls {node.func.id}(), which a model of nodes does not know. Write a node's "
                f"own attribute bare, and its peers' mean as peers(x). {suggestion(node.func.id, _FUNCTIONS)}"
            )
    for call in _peers_calls(tree):
        if len(call.args) != 1 or call.keywords or _peers_calls(call.args[0]):
            raise FormulaError(
                f"In {text!r}, peers() takes one attribute, or an expression in attributes, and no other "
                "peers(). Add anything else to the nodes as a column."
            )
    for outcome in outcomes:
        if set(_columns(outcome)) <= set(_columns(tree)):
            name = _source(outcome)
            raise FormulaError(
                f"The term {text!r} transforms the outcome {name}, and the model is linear in it. Write "
                f"peers({name}), alone or in an interaction such as x:peers({name})."
            )
    for column in _columns(tree):
        net._attribute(column)


def _names(tree: ast.AST) -> Iterator[ast.Name]:
    """The names that stand for columns: not functions, modules or contrasts (as in `C(x, Sum)`)."""
    if isinstance(tree, ast.Name) and not isinstance(TRANSFORMS.get(tree.id), type):
        yield tree
    elif not (isinstance(tree, ast.Attribute) and ast.unparse(tree.value) in ("np", "contr")):
        for child in ast.iter_child_nodes(tree):
            if not (isinstance(tree, ast.Call) and child is tree.func and isinstance(child, ast.Name)):
                yield from _names(child)


def _columns(tree: ast.AST) -> list[str]:
    return [name.id for name in _names(tree)]


def _stepwise(tree: ast.expr) -> list[str]:
    steps = [node for node in ast.walk(tree) if isinstance(node, ast.Compare) or function_name(node) == "C"]
    return [column for node in steps for column in _columns(node)]


def _peers_calls(tree: ast.AST) -> list[ast.Call]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call) and function_name(node) == "peers"]


def _canonical(tree: ast.expr, net: Network) -> ast.expr:
    """The tree with each column spelt as in the data, so that no spelling hides an outcome."""
    for name in _names(tree):
        name.id = find_column(name.id, net.nodes.columns) or name.id
    return tree


def _source(tree: ast.expr) -> str:
    """The tree as a formula would write it."""
    tree = copy.deepcopy(tree)
    for name in _names(tree):
        name.id = name.id if name.id.isidentifier() else f"`{name.id}`"
    return ast.unparse(tree)


def _with_peers(
    tree: ast.expr, own: Columns, peers: Columns, mean: sparse.csr_array, coding: dict[str, Any]
) -> pd.Series | pd.DataFrame:
    """The value of a factor that holds peers(). Each call is worked out first, and becomes a column."""
    data, n = dict(own), mean.shape[0]

    class Average(ast.NodeTransformer):
        def visit_Call(self, call: ast.Call) -> ast.AST:
            if function_name(call) != "peers":
                return self.generic_visit(call)
            values = _evaluate(call.args[0], peers, n, coding)
            name = f"peers_{len(data)}_"
            data[name] = values.copy()
            data[name][:] = mean @ values.to_numpy()
            return ast.Name(name)

    tree = Average().visit(tree)
    return data[tree.id] if isinstance(tree, ast.Name) else _evaluate(tree, data, n, coding, _source(tree))


def _evaluate(
    tree: ast.expr, data: Columns, n: int, coding: dict[str, Any], key: str = ""
) -> pd.Series | pd.DataFrame:
    """An expression as numbers. Categories become indicators of all but the first."""
    if isinstance(tree, ast.Constant):
        return pd.Series(np.full(n, tree.value, dtype=float))
    if isinstance(tree, ast.Name) and pd.api.types.is_numeric_dtype(data[tree.id]):
        return data[tree.id].astype(float)
    bare = isinstance(tree, ast.Name)
    factor = Factor(
        tree.id if isinstance(tree, ast.Name) else _source(tree), eval_method="lookup" if bare else "python"
    )
    terms = [Term([Factor("1", eval_method="literal")]), Term([factor])]
    key = key or _source(tree)
    matrix, coding[key] = model_matrix(coding.get(key, terms), pd.DataFrame(index=pd.RangeIndex(n)), data)
    suffixes = [name.removeprefix(factor.expr) for name in coding[key].column_names[1:]]
    if suffixes == [""]:
        return pd.Series(matrix[:, 1])
    if not suffixes:
        raise DataError(f"{factor.expr!r} has the same category for every node. Remove its terms.")
    return pd.DataFrame(matrix[:, 1:], columns=[suffix[1:-1] for suffix in suffixes])
