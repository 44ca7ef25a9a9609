"""From a formula and a network to a `Game`, and from its cells back to nodes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array

from jaxnet.errors import DataError, FormulaError, check_choice
from jaxnet.games.game import Game
from jaxnet.games.likelihood import RULES, Rule
from jaxnet.network import Network
from jaxnet.network.read import as_network
from jaxnet.network.tables import Table
from jaxnet.numerics.compiling import Function, compiled
from jaxnet.numerics.padding import bucket, pad, padded_width
from jaxnet.numerics.shocks import SHOCKS, Shocks
from jaxnet.terms.cells import Cells, make_cells
from jaxnet.terms.formula import Design, PairFormula, parse_formula
from jaxnet.terms.statistics.catalogue import DIRECTED, UNDIRECTED, Functions, make_statistic

Statistics = Sequence[Callable[..., Array]] | Mapping[str, Callable[..., Array]]

_SMALL_TABLE = 24
_FEW_CELLS = 2**14
_NOT_SEPARABLE = (
    "it depends on ego's own links, so it is not separable and links cannot be chosen one by one."
)


@dataclass(frozen=True, eq=False)
class Model:
    """A formula with its rule, its shocks and the user's statistics."""

    formula: PairFormula
    rule: Rule
    shocks: Shocks
    functions: Functions

    @classmethod
    def parse(cls, text: str, net: Network, rule: Rule, shocks: Shocks, statistics: Statistics) -> "Model":
        check_choice("rule", rule, RULES)
        check_choice("shocks", shocks, SHOCKS)
        directed = rule == "directed"
        own, other = (DIRECTED, UNDIRECTED) if directed else (UNDIRECTED, DIRECTED)
        functions = named_functions(statistics)
        instead = f"Use {', '.join(f'{name}()' for name in own)}, or another rule."
        refusals = {
            **dict.fromkeys(other, f"it needs {'un' if directed else ''}directed links. {instead}"),
            **dict.fromkeys(["common_friends", "geodesic_gain"], f"{_NOT_SEPARABLE} {instead}"),
        }
        model = f"a {rule} link game"
        formula = parse_formula(text, net, model=model, statistics=[*own, *functions], refusals=refusals)
        used = {call.name: functions[call.name] for call in formula.statistics if call.name in functions}
        for name, function in used.items():
            if not callable(function):
                raise FormulaError(
                    f"The statistic {name}() has no function. Give it to jaxnet.load with statistics=."
                )
        return cls(formula, rule, shocks, used)

    @property
    def solves_by_type(self) -> bool:
        """Whether nodes of one type are alike in equilibrium. If not, solving takes the dense path."""
        return not (self.functions or self.formula.pair_columns)

    def cells(self, net: Network, node_columns: Sequence[str] | None, pair_columns: Sequence[str]) -> Cells:
        """Cells by these columns, or one for each pair, within the memory that a fit of this model takes."""
        bytes_per_cell = 250 + 50 * len(self.formula.terms) + 50 * len(self.formula.features)
        return make_cells(net, node_columns, pair_columns, bytes_per_cell=bytes_per_cell)


@dataclass(frozen=True, eq=False)
class Layout:
    """A model laid out on the cells of a network."""

    model: Model
    net: Network
    cells: Cells
    design: Design
    game: Game

    @property
    def names(self) -> tuple[str, ...]:
        """The coefficients' names."""
        return self.design.names

    @classmethod
    def of(cls, model: Model, net: Network, cells: Cells, like: "Layout | None" = None) -> "Layout":
        """`like` fixes the coding of categories, so that coefficients carry over to changed data."""
        if not len(cells):
            raise DataError("No two nodes share a group, so no link can form. Check the nodes and group=.")
        design = model.formula.design(net, cells.ego, cells.alter, like.design if like else None)
        types = cells.types
        groups, width = types.counts.shape
        # Small games all get one shape, since for them compiling costs far more than the padding does.
        least = _SMALL_TABLE if groups <= 2 else 8
        padded, size = max(padded_width(width), least), bucket(len(cells), least=least**2)

        def by_type(values: np.ndarray) -> np.ndarray:
            table = np.zeros((groups, padded))
            table[types.group, types.kind] = values
            return table

        slot = (cells.slot // width**2 * padded + cells.slot // width % width) * padded + cells.slot % width
        directed = model.rule == "directed"
        arrays = {
            "counts": pad(types.counts.astype(float), groups, padded),
            "slot": pad(slot, size, fill=slot[0]),
            "mirror": np.concatenate([cells.mirror, np.arange(len(cells), size)]),
            "pairs": pad(cells.pairs, size),
            "covariates": pad(design.matrix, size),
            "statistics": tuple(
                make_statistic(call, net, directed, model.functions, by_type, like.net if like else net)
                for call in model.formula.statistics
            ),
        }
        game = Game(
            **jax.device_put(arrays),
            features=model.formula.features,
            feature_of=design.feature,
            rule=model.rule,
            shocks=model.shocks,
        )
        return cls(model, net, cells, design, game)

    @classmethod
    def for_equilibrium(
        cls, formula: str, nodes: Network | Table, rule: Rule, shocks: Shocks, statistics: Statistics
    ) -> "Layout":
        """The coarsest layout on which the equilibrium is exact."""
        net = as_network(nodes, directed=rule == "directed")
        model = Model.parse(formula, net, rule, shocks, statistics)
        columns = model.formula.node_columns if model.solves_by_type else None
        return cls.of(model, net, model.cells(net, columns, ()))

    def compiled(self, kernel: Function) -> Function:
        """The kernel for a front to call. In a small game compiling is nearly all of the time, so it is hurried."""
        return compiled(kernel, quick=len(self.game.pairs) <= _FEW_CELLS)

    def padded(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """One row for each cell, extended to the game's length."""
        return pad(values, len(self.game.pairs), fill=fill)

    def trimmed(self, values: Array) -> np.ndarray:
        """A kernel's rows for the real cells."""
        return np.asarray(values)[: len(self.cells)]


def named_functions(statistics: Statistics) -> dict[str, Callable[..., Array]]:
    """The user's statistics by name."""
    if callable(statistics):
        statistics = [statistics]
    if not isinstance(statistics, Mapping):
        statistics = {getattr(function, "__name__", repr(function)): function for function in statistics}
    for name in statistics:
        if not name.isidentifier() or name in (*DIRECTED, *UNDIRECTED, "ego", "alter", "same", "absdiff"):
            raise FormulaError(
                f"A statistic cannot be called {name!r}. Give it a name of its own, as in "
                "statistics={'reach': function}."
            )
    return dict(statistics)
