"""From a formula and a network to a `Game`, and from its cells back to nodes."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from jaxnet.errors import DataError, FormulaError, check_choice
from jaxnet.formula.pair_formula import Design, PairFormula, parse_formula
from jaxnet.games.cells.grid import GridCells
from jaxnet.games.cells.statistics import with_mean
from jaxnet.games.kernels.blocks import NodeBlocks
from jaxnet.games.kernels.game import Game
from jaxnet.links.draws import draw_network
from jaxnet.links.rules import RULES, Rule
from jaxnet.network import Network
from jaxnet.network.cells import Cells, make_cells
from jaxnet.network.io.tables import Table
from jaxnet.network.network import as_network
from jaxnet.numerics.arrays import on_host
from jaxnet.numerics.shocks import SHOCKS, Shocks
from jaxnet.runtime.compiling import compiled
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.padding import bucket, pad, padded_width
from jaxnet.statistics.base import Statistic
from jaxnet.statistics.catalogue import (
    Functions,
    Statistics,
    built_in,
    make_statistic,
    named_functions,
    offered,
    used_functions,
)
from jaxnet.statistics.custom import Custom

_SMALL_TABLE = 24
_FEW_CELLS = 2**14

Output = TypeVar("Output")


@dataclass(frozen=True, eq=False)
class GameModel:
    """A formula with its rule, its shocks and the user's statistics.

    `effects` holds an intercept for each group, if those replace the formula's own. They are zero until fitted.
    """

    formula: PairFormula
    rule: Rule
    shocks: Shocks
    functions: Functions
    effects: np.ndarray | None = None

    @classmethod
    def parse(
        cls,
        text: str,
        net: Network,
        rule: Rule,
        shocks: Shocks,
        statistics: Statistics,
        group_effects: bool = False,
    ) -> "GameModel":
        """From the arguments of `fit`."""
        check_choice("group_effects", group_effects, (False, True))
        check_choice("rule", rule, RULES)
        check_choice("shocks", shocks, SHOCKS)
        own, refusals = offered(directed=rule == "directed", beliefs=True)
        functions = named_functions(statistics)
        if taken := [name for name in functions if name in own and built_in()[name].has("mean")]:
            raise FormulaError(f"A statistic cannot be called {taken[0]!r}, like a built-in one. Rename it.")
        formula = parse_formula(
            text,
            net,
            model=f"a {rule} link game",
            statistics=[*own, *functions],
            refusals=refusals,
            offsets=True,
        )
        if group_effects and net.group is None:
            raise DataError("group_effects=True needs groups. Read the network with group=.")
        effects = np.zeros(len(net.group_sizes)) if group_effects else None
        return cls(formula, rule, shocks, used_functions(formula.statistics, functions), effects)

    @property
    def kinds(self) -> list[type[Statistic]]:
        """The class of each statistic in the formula."""
        return [
            Custom if call.name in self.functions else built_in()[call.name]
            for call in self.formula.statistics
        ]

    @property
    def has_means(self) -> bool:
        """Whether every statistic has a mean between types. If not, each node must be its own type."""
        return all(kind.has("mean") for kind in self.kinds)

    def solves_by_type(self, net: Network) -> bool:
        """Whether nodes of one type are alike in equilibrium. If not, solving takes the dense path."""
        return self.has_means and not self.formula.pair_columns and not len(net.impossible_keys)

    def cells(
        self,
        net: Network,
        node_columns: Sequence[str] | None,
        pair_columns: Sequence[str],
        instruments: bool = False,
    ) -> Cells:
        """Cells by these columns, or one for each pair, within the memory that a fit of this model takes."""
        bytes_per_cell = 250 + 50 * len(self.formula.terms) + 50 * len(self.formula.features)
        return make_cells(net, node_columns, pair_columns, bytes_per_cell=bytes_per_cell * (1 + instruments))


@dataclass(frozen=True, eq=False)
class GameLayout:
    """A model laid out on the cells of a network."""

    model: GameModel
    net: Network
    cells: Cells
    design: Design
    game: Game

    @property
    def names(self) -> tuple[str, ...]:
        """The coefficients' names."""
        return self.design.names

    @classmethod
    def of(
        cls, model: GameModel, net: Network, cells: Cells, like: "GameLayout | None" = None
    ) -> "GameLayout":
        """`like` fixes the coding of categories, so that coefficients carry over to changed data."""
        if not len(cells):
            raise DataError("No two nodes share a group, so no link can form. Check the nodes and group=.")
        design = model.formula.design(net, cells.ego, cells.alter, like.design if like else None)
        design = cells.grid.snapped(design) if isinstance(cells, GridCells) else design
        design = (
            design
            if model.effects is None
            else _with_effects(design, model.effects[net.group_codes[cells.ego]])
        )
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
        # A game at given coefficients reads only the nodes, so its rule says whether links are directed.
        nodes = (
            net
            if net.directed == (model.rule == "directed")
            else net.with_links(*np.zeros((2, 0), int), directed=not net.directed)
        )
        statistics = [
            with_mean(
                make_statistic(call, nodes, model.functions, like.net if like else None), call.name, nodes
            )
            for call in model.formula.statistics
        ]
        arrays = {
            "counts": pad(types.counts.astype(float), groups, padded),
            "slot": pad(slot, size, fill=slot[0]),
            "mirror": np.concatenate([cells.mirror, np.arange(len(cells), size)]),
            "pairs": pad(cells.pairs - cells.count(net.impossible_links, net.directed, weighted=False), size),
            "covariates": pad(design.matrix, size),
            "statistics": jax.tree.map(by_type, tuple(statistics)),
        }
        if len(cells.special_keys) or isinstance(cells, GridCells):
            arrays["share"] = pad(cells.pairs / np.bincount(cells.slot, cells.pairs)[cells.slot], size)
        if design.offset is not None:
            arrays["offset"] = pad(design.offset, size)
        game = Game(
            **jax.device_put(arrays),
            features=model.formula.features,
            feature_of=design.feature,
            rule=model.rule,
            shocks=model.shocks,
            absorbs_groups=model.effects is not None,
        )
        return cls(model, net, cells, design, game)

    @classmethod
    def for_equilibrium(
        cls,
        formula: str,
        nodes: Network | Table,
        rule: Rule,
        shocks: Shocks,
        statistics: Statistics,
        by_pair: bool = False,
    ) -> "GameLayout":
        """The coarsest layout on which the equilibrium is exact, or one with a cell for each pair."""
        net = as_network(nodes, directed=rule == "directed")
        model = GameModel.parse(formula, net, rule, shocks, statistics)
        columns = model.formula.node_columns if model.solves_by_type(net) and not by_pair else None
        return cls.of(model, net, model.cells(net, columns, ()))

    def with_effects(self, effects: np.ndarray) -> "GameLayout":
        """The same model, once its groups' intercepts are known."""
        offset = self.design.offset + effects[self.net.group_codes[self.cells.ego]]
        game = replace(self.game, offset=jax.device_put(self.padded(offset)))
        return GameLayout(
            replace(self.model, effects=effects),
            self.net,
            self.cells,
            replace(self.design, offset=offset),
            game,
        )

    def blocks(self, size: int | None = None) -> NodeBlocks:
        """The nodes of each group, padded to this size. For a layout without special pairs."""
        own_types = self.cells.types.columns is None
        size = self.game.counts.shape[1] if own_types else size or padded_width(self.net.group_sizes.max())
        needed = 4.0 * (5 + 2 * len(self.game.statistics)) * len(self.game.counts) * size**2
        remedy = "Cell counts do without them: see first_stage='plug-in' and jaxnet.games.kernels."
        require_memory(needed, "Holding whole networks as matrices", remedy)
        kind = np.stack([pad(self.cells.types.kind[each], size, fill=-1) for each in self.net.group_members])
        return NodeBlocks(jax.device_put(kind), own_types)

    def in_basis(self, basis: np.ndarray) -> "GameLayout":
        """The same model, whose coefficients times `basis` are this one's."""
        design = replace(self.design, matrix=self.design.matrix @ basis)
        game = replace(self.game, covariates=jax.device_put(self.padded(design.matrix)))
        return replace(self, design=design, game=game)

    def draw(self, rng: np.random.Generator, sigma: np.ndarray) -> Network:
        """A network on these nodes, given each real cell's link probability."""
        cells, directed = self.cells, self.game.rule == "directed"
        if not isinstance(cells, GridCells):
            return draw_network(rng, self.net, cells, sigma, directed)
        # Links are drawn at the highest probability between their types, and then thinned to their own.
        highest = np.zeros(len(cells.whole))
        np.maximum.at(highest, cells.parent, sigma)
        links = draw_network(rng, self.net, cells.whole, highest, directed).links
        cell = cells.locate(links.source, links.target)
        kept = rng.random(len(cell)) * highest[cells.parent[cell]] < sigma[cell]
        return self.net.with_links(links.source[kept], links.target[kept], directed=directed)

    def compiled(self, kernel: Callable[..., Output]) -> Callable[..., Output]:
        """The kernel for a front to call. In a small game compiling is nearly all of the time, so it is hurried."""
        return compiled(kernel, quick=len(self.game.pairs) <= _FEW_CELLS)

    def run(self, kernel: Callable[..., Output], *arguments: Any, **options: Any) -> Output:
        """A kernel that NumPy can run too, on the game and these arguments. Its results are NumPy's.

        A small game runs there, and so compiles nothing but its statistics.
        """
        if len(self.game.pairs) > _FEW_CELLS:
            return on_host(self.compiled(kernel)(self.game, *arguments, **options))
        with np.errstate(all="ignore"):  # a kernel reports failure by a flag or by NaN
            return inspect.unwrap(kernel)(self.host_game, *on_host(arguments), **options)

    @cached_property
    def host_game(self) -> Game:
        """The game in NumPy's arrays."""
        return on_host(self.game)

    def padded(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """One row for each cell, extended to the game's length."""
        return pad(values, len(self.game.pairs), fill=fill)

    def trimmed(self, values: Array | np.ndarray) -> np.ndarray:
        """A kernel's rows for the real cells."""
        return np.asarray(values)[: len(self.cells)]


def _with_effects(design: Design, effects: np.ndarray) -> Design:
    """The design with an offset in place of its intercept."""
    kept = [column for column, name in enumerate(design.names) if name != "Intercept"]
    if not kept:
        raise FormulaError("group_effects=True leaves this formula no coefficient. Add a term.")
    names, feature = tuple(design.names[k] for k in kept), tuple(design.feature[k] for k in kept)
    offset = effects if design.offset is None else design.offset + effects
    return replace(design, names=names, matrix=design.matrix[:, kept], feature=feature, offset=offset)
