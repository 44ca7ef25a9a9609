"""The variables of a pair formula, and what moving each one does to the covariates.

A move is made in the data, and the formula is evaluated again, so it passes through every transformation.
"""

import ast
import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from jaxtyping import Bool, Float

from jaxnet.errors import DataError, FormulaError
from jaxnet.formula.expression import function_name
from jaxnet.formula.matrix import factor_tree
from jaxnet.formula.pair_formula import Design, PairFormula
from jaxnet.network import Network
from jaxnet.network.data import Links, PairTable, restore
from jaxnet.network.pairs import Positions, pair_keys

Matrix = Float[np.ndarray, "rows p"]
Columns = Bool[np.ndarray, " p"]
DERIVATIVE = "derivative"

_ENDS, _COMPARISONS = ("ego", "alter"), ("same", "absdiff")
_STEP = 1e-5  # of a value's size


class Move(NamedTuple):
    """A change of one variable. Each matrix comes for the pair and then for its reverse, if that matters.

    For a derivative, `before` holds the covariates as they are and `after` their rate of change.
    """

    variable: str
    change: str
    before: tuple[Matrix, ...]
    after: tuple[Matrix, ...]


class _Use(NamedTuple):
    """A place where a formula reads data: a pair column, one end's node column, or a comparison of the ends."""

    kind: str
    name: str
    columns: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Mover:
    """A formula's `design` on the pairs (`ego`, `alter`). `mirror` is given if the two sides share one link."""

    formula: PairFormula
    design: Design
    net: Network
    ego: Positions
    alter: Positions
    mirror: Positions | None

    def moves(self) -> Iterator[Move]:
        """The moves of all covariates, in the order of the formula."""
        if not np.allclose(self._evaluate(), self.design.matrix, rtol=1e-9, atol=1e-12):
            raise FormulaError(
                "A term is computed from a whole column, so one node's value cannot be moved alone. Add the "
                "transformed values to the data as a column, or give by='term'."
            )
        done = set()
        for use in self._uses:
            if use.kind == "pair":
                yield from self._of_pair_column(use)
            elif use.kind in _COMPARISONS:
                yield self._of_comparison(use)
            elif self.mirror is None or use.columns not in done:
                done.add(use.columns)
                yield from self._of_node_column(use)

    def _of_pair_column(self, use: _Use) -> Iterator[Move]:
        def evaluate(change: Callable) -> tuple[Matrix, ...]:
            moved = self._evaluate(pair={use.name: change(self._pair_values[use.name])})
            return self._sides(moved, moved)

        return self._of_column(use.name, self._pair_values[use.name], evaluate, self._uses[use])

    def _of_node_column(self, use: _Use) -> Iterator[Move]:
        """One end's attribute. In the reversed pair the same node is the other end."""
        (column,), ends = use.columns, _ENDS if use.kind == "ego" else _ENDS[::-1]
        values = self.net.attribute(column)
        reading = {each: held for each, held in self._uses.items() if column in each.columns}
        relevant = _ENDS if self.mirror is not None else ends[:1]
        direct = [held for each, held in reading.items() if each.kind in relevant]
        # A small change in a number would break every tie, so same() stays as it is there.
        smooth = np.any(
            [*direct, *(held for each, held in reading.items() if each.kind == "absdiff")], axis=0
        )
        held = np.any(list(reading.values()), axis=0) if self._levels(values, use) is not None else smooth

        def evaluate(change: Callable) -> tuple[Matrix, ...]:
            moved = [
                np.where(
                    held, self._evaluate(**{end: {column: change(self._at(end)[column])}}), self.design.matrix
                )
                for end in ends[: len(relevant)]
            ]
            return self._sides(moved[0], moved[-1])

        name = column if len(direct) > 1 else use.name
        return self._of_column(name, values, evaluate, np.any(direct, axis=0), use)

    def _of_column(
        self, name: str, values: pd.Series, evaluate: Callable, held: Columns, use: _Use | None = None
    ) -> Iterator[Move]:
        """From the first level to each other one; for a number, a derivative or else a rise by one."""
        levels = self._levels(values, use or _Use("pair", name, ()))
        if levels is not None:

            def at(level: Any) -> tuple[Matrix, ...]:
                return evaluate(lambda old: pd.Series(level, old.index).astype(values.dtype))

            base = at(levels[0])
            for level in levels[1:]:
                label = name if len(levels) == 2 and _is_number(values) else f"{name}[{_shown(level)}]"
                yield Move(label, f"{_shown(levels[0])} to {_shown(level)}", base, at(level))
            return

        def rate(share: float) -> tuple[Matrix, ...]:
            step = share * _scale(values)
            up, down = (evaluate(lambda old, by=by: old.astype(float) + by) for by in (step, -step))
            return tuple((high - low) / (2 * step) for high, low in zip(up, down, strict=True))

        yield self._derivative(name, rate, held) or self._unit(
            name, evaluate(lambda old: old.astype(float) + 1)
        )

    def _of_comparison(self, use: _Use) -> Move:
        """same(x) or absdiff(x) as a trait of the pair, with the terms in one end's x as they are."""
        held, matrix = self._uses[use], self.design.matrix
        reads_alter = any(
            each.kind == "alter" and each.columns[0] in use.columns and (also & held).any()
            for each, also in self._uses.items()
        )
        moving, staying = _ENDS if reads_alter else _ENDS[::-1]
        term = Term([Factor(use.name, eval_method="python")])
        alone = replace(self.formula, terms=(term,), term_features=(-1,))
        trait = replace(self, formula=alone, design=alone.design(self.net, self.ego, self.alter))
        value, columns = trait.design.matrix[:, 0], list(use.columns)

        def evaluate(values: pd.DataFrame) -> tuple[Matrix, Float[np.ndarray, " rows"]]:
            change = {moving: dict(values.items())}
            return np.where(held, self._evaluate(**change), matrix), trait._evaluate(**change)[:, 0]

        own, other = self._at(moving)[columns], self._at(staying)[columns]
        if use.kind == "same" or np.isin(value, (0, 1)).all():
            # Of two nodes that differ, one at least differs from any third.
            row = np.argmax(value != (use.kind == "same"))
            trials = [evaluate(other), *(evaluate(_repeated(end, row)) for end in (own, other))]
            low, high = (
                np.select(
                    [found[:, None] == goal for _, found in trials], [each for each, _ in trials], matrix
                )
                for goal in (0, 1)
            )
            return Move(use.name, "0 to 1", self._sides(low, low), self._sides(high, high))

        own = own.astype(float)
        away = np.where(own >= other, 1.0, -1.0) * np.array([_scale(own[column]) for column in columns])

        def rate(share: float) -> tuple[Matrix, ...]:
            # One-sided, as a gap cannot fall below zero: the slope of a parabola through three points.
            (near, first), (far, second) = (evaluate(own + by * away) for by in (share, 2 * share))
            rise = (4 * first - second - 3 * value)[:, None]
            slope = (4 * near - far - 3 * matrix) / np.where(rise == 0, np.nan, rise)
            return self._sides(slope * held, slope * held)

        if (move := self._derivative(use.name, rate, held)) is not None:
            return move
        wider, found = evaluate(own + np.sign(away))
        if not np.allclose(found, value + 1):
            raise FormulaError(
                f"{use.name} has no derivative here, and cannot be raised by one. Add what stands inside it to "
                "the nodes as a column, or give by='term'."
            )
        return self._unit(use.name, self._sides(wider, wider))

    def _derivative(self, name: str, rate: Callable, held: Columns) -> Move | None:
        """None if some term is a step in the variable, or is not defined next to one of its values."""
        try:
            fine, coarse = rate(_STEP), rate(2 * _STEP)
        except DataError:
            return None
        size = np.abs(fine).max(axis=(0, 1))
        flat = held & (size == 0) & self.design.matrix.any(axis=0)
        if flat.any() or not (np.abs(np.subtract(fine, coarse)).max(axis=(0, 1)) <= 1e-2 * size).all():
            return None
        return Move(name, DERIVATIVE, self._sides(self.design.matrix, self.design.matrix), fine)

    def _unit(self, name: str, after: tuple[Matrix, ...]) -> Move:
        return Move(name, "+1", self._sides(self.design.matrix, self.design.matrix), after)

    def _levels(self, values: pd.Series, use: _Use) -> list | None:
        """The values of a variable that is binary or a category, in order."""
        trees = (factor_tree(factor) for term in self.formula.terms for factor in term.factors)
        coded = {
            ast.unparse(node.args[0])
            for tree in trees
            for node in ast.walk(tree)
            if isinstance(node, ast.Call) and function_name(node) == "C"
        }
        forms = {use.name, *use.columns, *(f"{end}({column})" for end in _ENDS for column in use.columns)}
        levels = list(pd.factorize(values, sort=True)[1])
        return levels if not _is_number(values) or len(levels) == 2 or coded & forms else None

    def _sides(self, own: Matrix, other: Matrix) -> tuple[Matrix, ...]:
        return (own,) if self.mirror is None else (own, other[self.mirror])

    def _at(self, end: str) -> pd.DataFrame:
        return self._node_values.iloc[getattr(self, end)].reset_index(drop=True)

    def _evaluate(self, **changes: Mapping[str, pd.Series]) -> Matrix:
        """The covariates with new columns for `ego`, `alter` or `pair`, in a network of disjoint pairs."""
        ends = [self._at(end).assign(**changes.get(end, {})) for end in _ENDS]
        nodes = pd.concat(ends, ignore_index=True)
        ego, alter = np.arange(len(nodes)).reshape(2, -1)
        pairs = PairTable(pair_keys(ego, alter), self._pair_values.assign(**changes.get("pair", {})))
        net = restore(Network, nodes, Links(ego[:0], ego[:0], np.empty(0)), pairs, "either", directed=True)
        return self.formula.design(net, ego, alter, self.design).matrix

    @cached_property
    def _node_values(self) -> pd.DataFrame:
        columns = {column: self.net.attribute(column) for column in self.formula.node_columns}
        return pd.DataFrame(columns, self.net.nodes.index)

    @cached_property
    def _pair_values(self) -> pd.DataFrame:
        return self.net.pair_values(self.formula.pair_columns, self.ego, self.alter)

    @cached_property
    def _uses(self) -> dict[_Use, Columns]:
        """Each use of the data, with the regressors that hold it."""
        uses: dict[_Use, Columns] = {}
        for term, columns in zip(self.formula.terms, self.design.coding.term_indices.values(), strict=True):
            for factor in term.factors:
                for use in self._uses_in(factor_tree(factor)):
                    uses.setdefault(use, np.zeros(len(self.design.names), bool))[list(columns)] = True
        return uses

    def _uses_in(self, node: ast.AST) -> Iterator[_Use]:
        name = function_name(node)
        if name in (*_ENDS, *_COMPARISONS):
            inside = (each.id for each in ast.walk(node) if isinstance(each, ast.Name))
            columns = tuple(dict.fromkeys(each for each in inside if each in self.formula.node_columns))
            if name in _COMPARISONS:
                yield _Use(name, _text(node), columns)
            else:
                yield from (_Use(name, f"{name}({column})", (column,)) for column in columns)
        elif isinstance(node, ast.Name) and node.id in self.formula.pair_columns:
            yield _Use("pair", node.id, ())
        else:
            for child in ast.iter_child_nodes(node):
                yield from self._uses_in(child)


def _text(node: ast.AST) -> str:
    """The expression as a formula writes it."""
    node = copy.deepcopy(node)
    for each in ast.walk(node):
        if isinstance(each, ast.Name) and not each.id.isidentifier():
            each.id = f"`{each.id}`"
    return ast.unparse(node)


def _repeated(frame: pd.DataFrame, row: Any) -> pd.DataFrame:
    return frame.iloc[np.full(len(frame), row)].reset_index(drop=True)


def _is_number(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values.infer_objects())


def _scale(values: pd.Series) -> float:
    """A length over which the terms of a number are smooth: its spread, or less if some values are tiny."""
    numbers = values.to_numpy(float)
    spread = numbers.std() or 1.0
    return float(np.clip(100 * np.abs(numbers[numbers != 0]).min(initial=np.inf), 1e-4 * spread, spread))


def _shown(level: Any) -> str:
    return f"{float(level):g}" if isinstance(level, bool | np.bool_ | float | np.floating) else str(level)
