"""A dyadic model's formula, and its regressors on pairs or cells."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jaxnet.dyadic.checks import require_symmetry
from jaxnet.dyadic.listed.sample import PairSample
from jaxnet.dyadic.options import DyadicOptions
from jaxnet.errors import DataError, FormulaError
from jaxnet.formula.pair_formula import Design, PairFormula, parse_formula
from jaxnet.formula.text import bind
from jaxnet.network import Network
from jaxnet.network.cells import Cells, Types, make_cells
from jaxnet.network.network import require_network
from jaxnet.network.pair_list import PairList
from jaxnet.network.pairs import Positions, find_keys, pair_keys, split_keys
from jaxnet.network.periods import NetworkPanel, stack_of
from jaxnet.numerics.conditioning import better_basis
from jaxnet.numerics.distributions import BINARY, DISTRIBUTIONS
from jaxnet.statistics.base import Statistic
from jaxnet.statistics.catalogue import (
    Functions,
    Statistics,
    make_statistic,
    named_functions,
    offered,
    used_functions,
)

_FEW_CELLS = 2**16  # that cost less than compiling the code for tiles
_CELL_COST = 16  # in pairs of a tile
_CELL_BYTES = 1e9
_MOST_PAIRS = 1e10  # past which one pass takes a quarter of an hour
_LEVELS = 1000  # of a pair column, past which it cannot be meant as categories
_EXAMPLES = 2**13


@dataclass(frozen=True, eq=False)
class DyadicSpecification:
    """A formula checked against a network. That of a scenario codes its categories as the `fitted` one does.

    With effects there is no `intercept`, though categories are coded as if there were. The formula meets
    only the observed pairs, unless a prediction asks for others. An offset is one more column
    after the regressors, whose coefficient is 1. With a `basis`, the columns are multiplied by it. Amounts, periods,
    and effects of groups or pairs need the pairs `listed`, and `net` is then any panel's stack.
    """

    formula: PairFormula
    net: Network
    statistics: tuple[Statistic, ...]
    functions: Functions
    intercept: bool = True
    fitted: "DyadicSpecification | None" = None
    basis: np.ndarray | None = None
    listed: PairSample | None = None

    @classmethod
    def of(
        cls, text: str, data: Network | NetworkPanel, statistics: Statistics, options: DyadicOptions
    ) -> "DyadicSpecification":
        """The model that a formula, with or without an outcome, and these options describe."""
        require_network(net := stack_of(data))
        text, link = bind(text, [*net.nodes.columns, *net.pair_table.values.columns]), options.link
        sides = (
            re.fullmatch(r"\s*(`[^`]*`|[^~`]*?)\s*~(.*)", text, re.DOTALL) if isinstance(text, str) else None
        )
        if options.pair_effects and data is net:
            raise FormulaError(
                "Pair effects need pairs that are seen repeatedly. Read the data with period=."
            )
        if options.group_effects and net.group is None:
            raise FormulaError(
                "group_effects=True needs groups. Name their column with group= when you read the data."
            )
        if sides is None or not sides[1]:
            if link == "poisson":
                raise FormulaError(
                    'link="poisson" is for amounts. Name their pair column, as in "flow ~ log(km)".'
                )
            listing = data is not net or (options.group_effects and not options.fixed_effects)
            model = cls.read(text, net, statistics, not options.absorbs)
            return replace(model, listed=PairSample.of_links(data)) if listing else model
        if link in BINARY:
            raise FormulaError(
                f'A {link} is for links, and takes only terms, with no ~. For amounts give link="poisson" or "linear".'
            )
        sample = PairSample.of_amounts(
            data, sides[1].strip("`"), DISTRIBUTIONS[link].limits[0], options.invalid == "drop"
        )
        model = cls.read(text.part(sides[2]), net, statistics, not options.absorbs, sample)
        if sample.amounts in map(net.pair_column, model.formula.pair_columns):
            raise FormulaError(f"The outcome {sample.amounts!r} is also among the terms. Remove it there.")
        return model

    @classmethod
    def read(
        cls,
        text: str,
        net: Network,
        statistics: Statistics = (),
        intercept: bool = True,
        listed: PairSample | None = None,
    ) -> "DyadicSpecification":
        """Parse the formula of a dyadic model, which may call the user's own `statistics`."""
        require_network(net)
        functions, (own, refusals) = (
            named_functions(statistics),
            offered(directed=net.directed, beliefs=False),
        )
        formula = parse_formula(
            text, net, model="a dyadic model", statistics=[*own, *functions], refusals=refusals, offsets=True
        )
        functions = used_functions(formula.statistics, functions)
        built = tuple(make_statistic(call, net, functions) for call in formula.statistics)
        for call in formula.statistics:
            net.require_observed(f"{call.name}()")
            net.require_whole_links(f"{call.name}()")
        if listed is None:
            net.require_variation()
        return cls(formula, net, built, functions, intercept, listed=listed)

    def on_list(self) -> "DyadicSpecification":
        """The same model with its pairs listed."""
        return self if self.listed is not None else replace(self, listed=PairSample.of_links(self.net))

    @property
    def sample(self) -> PairSample:
        """The pairs of a model that lists them."""
        assert self.listed is not None
        return self.listed

    @property
    def amounts(self) -> str | None:
        """The outcome's pair column, unless it is the link."""
        return None if self.listed is None else self.listed.amounts

    @property
    def n_ordered(self) -> int:
        """The observed pairs, with an undirected one counted twice."""
        return (self.net.n_observed if self.listed is None else len(self.listed.ego)) * (
            2 - self.net.directed
        )

    def observed(self) -> Iterable[tuple[Positions, Positions]]:
        """The ego and alter of the observed pairs, a tile at a time."""
        return self.pairs.observed() if self.listed is None else [(self.listed.ego, self.listed.alter)]

    def well_conditioned(self) -> "DyadicSpecification":
        """The same model, in another basis if large means would blur its regressors."""
        if not self.intercept:
            return self
        design = self.columns
        among = (np.array(design.feature) < 0) & (np.arange(len(design.names)) < len(self.names))
        basis = better_basis(design.matrix, among)
        return self if basis is None else replace(self, basis=basis)

    def under(self, scenario: Network) -> "DyadicSpecification":
        """The same model, which has no statistics, with other covariates."""
        return replace(self, net=scenario, fitted=self)

    @property
    def statistic_names(self) -> str:
        """The statistics that make the regressors depend on other links, for a message."""
        return " and ".join(dict.fromkeys(f"{call.name}()" for call in self.formula.statistics))

    @cached_property
    def pairs(self) -> PairList:
        """All pairs, for work in tiles."""
        return PairList(self.net)

    @cached_property
    def coding(self) -> Design:
        """The names of the regressors and the coding of categories, from pairs that meet each category."""
        if self.fitted is not None:
            return self.fitted.coding
        if self.listed is not None:
            return self.formula.design(self.net, self.listed.ego, self.listed.alter)
        if self._cells is not None and not self.statistics:
            cells, seen = self._cells, self._trials > 0
            return self.formula.design(self.net, cells.ego[seen], cells.alter[seen])
        examples = self._examples
        design = self.formula.design(self.net, *examples)
        # The examples hold each node and each value of a pair column, but maybe not those of C(absdiff(x)).
        if "C(" in self.formula.text or (
            self.net.n_observed < self.net.n_pairs and "[" in "".join(design.names)
        ):
            for tile in self.pairs.observed():
                try:
                    self.formula.design(self.net, *tile, like=design)
                except DataError:
                    examples = np.hstack([examples, tile])
                    design = self.formula.design(self.net, *examples)
        return design

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the regressors."""
        return self.columns.names[: -1 if self.formula.offsets else None]

    @cached_property
    def columns(self) -> Design:
        """The `coding`, with the columns that `covariates` gives."""
        return self._arranged(self.coding)

    def covariates(self, ego: Positions, alter: Positions) -> Design:
        """The design of these pairs, without the factors that depend on other links."""
        return self._arranged(self.formula.design(self.net, ego, alter, like=self.coding))

    def index(
        self, regressors: Float[np.ndarray, "pairs q"], coef: np.ndarray
    ) -> Float[np.ndarray, " pairs"]:
        """x'β, plus any offset."""
        return regressors @ np.append(coef, np.ones(regressors.shape[1] - len(coef)))

    def features(self, ego: Positions, alter: Positions) -> Float[np.ndarray, "pairs features"]:
        """Those factors: the formula's functions of its statistics."""
        counts = [statistic.on_pairs(self.net, ego, alter) for statistic in self.statistics]
        return np.column_stack([feature.evaluate(counts, np) for feature in self.formula.features])

    def regressors(self, ego: Positions, alter: Positions) -> Float[np.ndarray, "pairs p"]:
        """The regressors of these pairs."""
        design = self.covariates(ego, alter)
        if not self.statistics:
            return design.matrix
        with np.errstate(all="ignore"):
            regressors = design.regressors(self.features(ego, alter))
        if not (finite := np.isfinite(regressors).all(axis=0)).all():
            raise DataError(
                f"The term {design.names[np.argmin(finite)]!r} is not finite for some pairs. Change it so that "
                "it is, as with log1p() of a count in place of log()."
            )
        return regressors

    def observed_regressors(self, ego: Positions, alter: Positions) -> Float[np.ndarray, "pairs p"]:
        """The same for pairs that are all observed. If the cells are few, looking them up is quicker."""
        if self.statistics or (cells := self._cells) is None or len(cells) > _FEW_CELLS:
            return self.regressors(ego, alter)
        return self.on_cells(cells)[1].take(cells.locate(ego, alter), axis=0)

    def regressors_where(
        self, wanted: Bool[np.ndarray, " pairs"], ego: Positions, alter: Positions
    ) -> Float[np.ndarray, "pairs p"]:
        """The regressors, with zeros for the pairs not `wanted`."""
        if wanted.all():
            return self.regressors(ego, alter)
        matrix = np.zeros((len(ego), len(self.columns.names)))
        if wanted.any():
            matrix[wanted] = self.regressors(ego[wanted], alter[wanted])
        return matrix

    def can_link(self, ego: Positions, alter: Positions) -> Bool[np.ndarray, " pairs"]:
        """Whether the data allow these pairs a link."""
        if not self.net.directed:
            ego, alter = np.minimum(ego, alter), np.maximum(ego, alter)
        return find_keys(self.net.impossible_keys, pair_keys(ego, alter)) < 0

    def has_covariates(self, ego: Positions, alter: Positions) -> Bool[np.ndarray, " pairs"]:
        """Whether the formula's pair columns have values for these pairs."""
        known = np.ones(len(ego), dtype=bool)
        if self.listed is not None or self.net.n_observed < self.net.n_pairs:
            for column in self.formula.pair_columns:
                known &= self.net.pair_series(column, ego, alter).notna().to_numpy()
        return known

    def cells(self, also: Sequence[str] = ()) -> Cells | None:
        """The cells that the formula and the node columns `also` tell apart, or None if tiles of pairs cost less."""
        if not self.intercept or self.listed is not None:  # effects and amounts tell all pairs apart
            return None
        return self._cells if set(also) <= set(self.formula.node_columns) else self._make_cells(also)

    def on_cells(self, cells: Cells) -> tuple[Float[np.ndarray, " cells"], Float[np.ndarray, "cells p"]]:
        """The observed ordered pairs of each cell, and its regressors, which are 0 if it has none."""
        trials = self._trials if cells is self._cells else cells.observed(self.net)
        if cells is self._cells and self.fitted is None and not self.statistics:
            matrix = np.zeros((len(cells), len(self.columns.names)))
            matrix[trials > 0] = self.columns.matrix
        else:
            matrix = self.regressors_where(trials > 0, cells.ego, cells.alter)
        self.require_symmetry(matrix, matrix[cells.mirror])
        return trials, matrix

    def require_symmetry(self, matrix: np.ndarray, reverse: np.ndarray) -> None:
        """If links are undirected, refuse regressors that differ on the reversed pairs."""
        if not self.net.directed:
            require_symmetry(
                self.columns.names, np.abs(matrix - reverse).max(axis=0) > 1e-9 * np.abs(matrix).max(axis=0)
            )

    def check_examples(self) -> None:
        """The same for a model in tiles, on pairs that hold every node."""
        if not self.net.directed:
            self.require_symmetry(*np.split(self.regressors(*self._examples), 2))

    def _arranged(self, design: Design) -> Design:
        skipped = int(not self.intercept and design.names[:1] == ("Intercept",))
        names, matrix, feature = design.names[skipped:], design.matrix[:, skipped:], design.feature[skipped:]
        if design.offset is not None:
            names, matrix, feature = (
                (*names, "offset()"),
                np.column_stack([matrix, design.offset]),
                (*feature, -1),
            )
        matrix = matrix if self.basis is None else matrix @ self.basis
        return replace(design, names=names, matrix=matrix, feature=feature, offset=None)

    @cached_property
    def _cells(self) -> Cells | None:
        return self._make_cells(())

    @cached_property
    def _trials(self) -> Float[np.ndarray, " cells"]:
        assert self._cells is not None
        return self._cells.observed(self.net)

    def _make_cells(self, also: Sequence[str]) -> Cells | None:
        net, formula, ordered = self.net, self.formula, 2 * self.pairs.size
        columns = None if self.statistics else list(dict.fromkeys([*formula.node_columns, *also]))
        room = 200 + 64 * len(formula.terms)
        if _FEW_CELLS < ordered <= _MOST_PAIRS:
            most = np.sum(np.count_nonzero(Types.of(net, columns).counts, axis=1) ** 2)
            most += len(net.pair_table.keys) * bool(formula.pair_columns)
            if most > _FEW_CELLS and (_CELL_COST * most > ordered or room * most > _CELL_BYTES):
                return None
        return make_cells(net, columns, formula.pair_columns, bytes_per_cell=room)

    @cached_property
    def _examples(self) -> Positions:
        """Egos and alters of observed pairs: each node, each level of a pair column, some links, and a sample.

        If links are undirected, the second half reverses the first.
        """
        net, links = self.net, self.net.present_links
        some = slice(None, None, len(links.value) // _EXAMPLES + 1)
        parts = [
            (links.source[some], links.target[some]),
            self.pairs.draw(_EXAMPLES, np.random.default_rng(0)),
        ]
        parts += [(members, np.roll(members, 1)) for members in net.group_members if len(members) > 1]
        for column in self.formula.pair_columns:
            keys = net.pair_table.keys
            listed = net.listed_then_unlisted(column).iloc[: len(keys)]
            if net.n_observed < net.n_pairs:
                seen = ~np.isnan(self.pairs.value(*split_keys(keys)))
                keys, listed = keys[seen], listed[seen]
            parts.append(split_keys(keys[~listed.duplicated().to_numpy()][:_LEVELS]))
        examples = np.concatenate(parts, axis=1)
        if net.n_observed < net.n_pairs:
            examples = examples[:, ~np.isnan(self.pairs.value(*examples))]
        return examples if net.directed else np.hstack([examples, examples[::-1]])
