"""Two-sided formulas whose terms are values for a node, such as `loan ~ leader + peers(loan)`."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from jaxtyping import Bool, Float
from scipy import sparse

from jaxnet.errors import DataError, FormulaError, listing, suggestion
from jaxnet.formula.expression import function_name
from jaxnet.formula.matrix import column_names, factor_tree, model_column, model_matrix, parse_terms
from jaxnet.formula.node_expression import (
    OVER_PEERS,
    Columns,
    canonical,
    columns_in,
    degree_direction,
    evaluate,
    peers_calls,
    source,
    stepwise_columns,
    with_peers,
)
from jaxnet.formula.syntax import BARE
from jaxnet.formula.text import bind
from jaxnet.network import Network
from jaxnet.network.labels import as_answers

_OF_LINKS = (*OVER_PEERS, "degree")
_FUNCTIONS = (*_OF_LINKS, *sorted(BARE))


@dataclass(frozen=True)
class Role:
    """How a term involves the outcomes, which are numbered by formula; -1 stands for none.

    The term's columns multiply the peers' mean of outcome `peers_of`, or the node's own outcome `own`.
    A `contextual` term holds the peers' mean of an attribute. Either may be `summed` over the peers instead.
    """

    peers_of: int = -1
    own: int = -1
    contextual: bool = False
    summed: bool = False


@dataclass(frozen=True, eq=False)
class NodeDesign:
    """A formula's columns, with 1 in place of each outcome or its mean over peers.

    `coding` fixes categories, scales and knots.
    """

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

    @property
    def outcome_columns(self) -> list[str]:
        """The node columns on the left."""
        return columns_in(factor_tree(self.outcome))

    def response(self, net: Network) -> tuple[pd.Series, Bool[np.ndarray, " n"]]:
        """The outcomes that are known, as numbers if they are numbers or truth values, and whose they are."""
        tree, known = factor_tree(self.outcome), np.ones(net.n_nodes, bool)
        data = {column: net.nodes[net.node_column(column)] for column in columns_in(tree)}
        for column in data.values():
            known &= ~column.array.isna()
        if not known.any():
            raise DataError(f"The outcome {self.outcome.expr!r} is missing for every node. Check its coding.")
        data = {name: model_column(column if known.all() else column[known]) for name, column in data.items()}
        values = (
            as_answers(data[tree.id])
            if isinstance(tree, ast.Name)
            else evaluate(tree, data, int(known.sum()), {})
        )
        if isinstance(values, pd.DataFrame):
            raise FormulaError(f"The outcome {self.outcome.expr!r} makes several columns. Give one number.")
        return values, known

    def design(
        self,
        own: Columns,
        peers: Columns,
        net: Network,
        mean: sparse.csr_array,
        like: NodeDesign | None = None,
    ) -> NodeDesign:
        """Evaluate the terms. peers() applies `mean` to the attributes in `peers`; the rest read `own`."""
        coding, n = {} if like is None else like.coding, mean.shape[0]
        data, terms = dict(own), []
        for term in self.terms:
            factors = []
            for factor in term.factors:
                tree = factor_tree(factor)
                if factor.expr in self.of_outcomes:  # a sum over peers is the degree times their mean
                    summed = function_name(tree) == "peers_sum"
                    data[factor.expr] = pd.Series(net.degree().to_numpy() if summed else np.ones(n))
                elif peers_calls(tree, _OF_LINKS):
                    data[factor.expr] = with_peers(tree, own, peers, net, mean, coding)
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
    outcomes, rights = zip(*(_sides(text, net) for text in texts), strict=True)
    trees = [canonical(factor_tree(outcome), net) for outcome in outcomes]
    numbers = {source(tree): number for number, tree in enumerate(trees)}
    if len(numbers) < len(trees):
        twice = [outcome.expr for k, outcome in enumerate(outcomes) if numbers[source(trees[k])] != k]
        raise FormulaError(f"The outcome {listing(twice)} has several formulas. Give it one.")

    formulas = []
    for number, (text, outcome, right) in enumerate(zip(texts, outcomes, rights, strict=True)):
        if not (terms := parse_terms(right, net.nodes.columns)):
            raise FormulaError(f"The formula {text!r} has no terms. Write '1' for the intercept alone.")
        roles, of_outcomes, exogenous = [], set(), []
        for term in terms:
            found, over_peers = [], set()
            for factor in term.factors:
                tree = canonical(factor_tree(factor), net)
                if role := _outcome_role(tree, numbers):
                    found.append(role)
                    of_outcomes.add(factor.expr)
                else:
                    _check_exogenous(tree, factor.expr, trees, net)
                    exogenous.append(factor_tree(factor))
                    over_peers |= {function_name(call) for call in peers_calls(tree)}
            plain = Role(contextual=bool(over_peers), summed="peers_sum" in over_peers)
            roles.append(_term_role(term, found, number) or plain)
        attributes = tuple(dict.fromkeys(column for tree in exogenous for column in columns_in(tree)))
        stepwise = frozenset(column for tree in exogenous for column in stepwise_columns(tree))
        formulas.append(
            NodeFormula(
                text, outcome, tuple(terms), tuple(roles), frozenset(of_outcomes), attributes, stepwise
            )
        )
    return tuple(formulas)


def _sides(text: str, net: Network) -> tuple[Factor, str]:
    sides = re.fullmatch(r"((?:`[^`]*`|[^~`])+)~(.*)", text, re.DOTALL) if isinstance(text, str) else None
    formula = bind(text, net.nodes.columns)
    left = parse_terms(formula.part(sides[1]), net.nodes.columns, intercept=False) if sides else []
    if sides is None or len(left) != 1 or len(left[0].factors) != 1:
        raise FormulaError(
            f"The formula {text!r} does not have one outcome. Write it as in 'y ~ x + peers(y)', and give "
            "several outcomes as a list of such formulas."
        )
    return left[0].factors[0], formula.part(sides[2])


def _outcome_role(tree: ast.expr, numbers: Mapping[str, int]) -> Role | None:
    match tree:
        case ast.Call(func=ast.Name(id="peers" | "peers_sum" as name), args=[inner], keywords=[]):
            if source(inner) in numbers:
                return Role(peers_of=numbers[source(inner)], summed=name == "peers_sum")
    return Role(own=numbers[source(tree)]) if source(tree) in numbers else None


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
    for call in peers_calls(tree):
        if len(call.args) != 1 or call.keywords or peers_calls(call.args[0]):
            raise FormulaError(
                f"In {text!r}, peers() takes one attribute, or an expression in attributes, and no other "
                "peers(). Add anything else to the nodes as a column."
            )
    for call in peers_calls(tree, ["degree"]):
        degree_direction(call)
    for outcome in outcomes:
        if set(columns_in(outcome)) <= set(columns_in(tree)):
            name = source(outcome)
            raise FormulaError(
                f"The term {text!r} transforms the outcome {name}, and the model is linear in it. Write "
                f"peers({name}), alone or in an interaction such as x:peers({name})."
            )
    for column in columns_in(tree):
        net.node_column(column)
