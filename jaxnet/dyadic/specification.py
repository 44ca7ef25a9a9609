"""A dyadic model's formula, and its regressors on pairs or cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from jaxnet.errors import DataError, FormulaError, listing
from jaxnet.network import Network
from jaxnet.network.pairs import Positions
from jaxnet.terms.cells import Cells, make_cells
from jaxnet.terms.common_friends import check_common_friends, common_friends
from jaxnet.terms.formula import Design, PairFormula, parse_formula


@dataclass(frozen=True, eq=False)
class Specification:
    """A formula checked against a network."""

    formula: PairFormula
    net: Network

    @classmethod
    def read(cls, text: str, net: Network) -> "Specification":
        """Parse the formula of a dyadic model."""
        formula = parse_formula(text, net, model="a dyadic model", statistics=["common_friends"])
        for call in formula.statistics:
            check_common_friends(call)
            net._require_observed("common_friends()")
            net._require_whole_links("common_friends()")
        net._require_variation()
        return cls(formula, net)

    @property
    def has_common_friends(self) -> bool:
        """Whether the regressors depend on other links."""
        return bool(self.formula.statistics)

    def regressors(self, design: Design, ego: Positions, alter: Positions) -> Float[np.ndarray, "pairs p"]:
        """The design of these pairs, with their common friends filled in."""
        if not self.has_common_friends:
            return design.matrix
        counts = [self._common_friends[ego, alter]]
        with np.errstate(all="ignore"):
            features = [feature.evaluate(counts, np) for feature in self.formula.features]
            regressors = design.regressors(np.column_stack(features))
        if not (finite := np.isfinite(regressors).all(axis=0)).all():
            raise DataError(
                f"The term {design.names[np.argmin(finite)]!r} is not finite for some pairs. Change it so that "
                "it is, as with log1p(common_friends()) for its logarithm."
            )
        return regressors

    def on_cells(self) -> tuple[Cells, tuple[str, ...], Float[np.ndarray, "cells p"]]:
        """The cells that the formula tells apart, the names of its regressors, and their values."""
        columns = None if self.has_common_friends else self.formula.node_columns
        room = 200 + 64 * len(self.formula.terms)
        cells = make_cells(self.net, columns, self.formula.pair_columns, bytes_per_cell=room)
        design = self.formula.design(self.net, cells.ego, cells.alter)
        matrix = self.regressors(design, cells.ego, cells.alter)
        if not self.net.directed:
            gap = np.abs(matrix - matrix[cells.mirror]).max(axis=0)
            require_symmetry(design.names, gap > 1e-9 * np.abs(matrix).max(axis=0))
        return cells, design.names, matrix

    def on_pairs(self) -> tuple[Positions, Positions, Float[np.ndarray, "pairs p"]]:
        """Every ordered pair within a group, and its regressors."""
        ego, alter = self.net._all_pairs()
        return ego, alter, self.regressors(self.formula.design(self.net, ego, alter), ego, alter)

    @cached_property
    def _common_friends(self) -> sparse.csr_array:
        return common_friends(self.net.sparse_adjacency()).sorted_indices()


def require_symmetry(names: Sequence[str], lopsided: Bool[np.ndarray, " p"]) -> None:
    """Refuse regressors of an undirected link that depend on which end comes first."""
    if lopsided.any():
        raise FormulaError(
            f"An undirected link has no first end, but the value of {listing(np.asarray(names)[lopsided])} "
            "changes when the ends swap. Use symmetric terms, such as I(ego(x) + alter(x)), absdiff(x) and "
            "same(x), or let each side decide with jaxnet.games.fit."
        )
