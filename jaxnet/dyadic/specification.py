"""A dyadic model's formula, and its regressors on pairs or cells."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxnet.dyadic.checks import require_symmetry
from jaxnet.errors import DataError
from jaxnet.formula.pair_formula import Design, PairFormula, parse_formula
from jaxnet.network import Network
from jaxnet.network.cells import Cells, make_cells
from jaxnet.network.network import require_network
from jaxnet.network.pairs import Positions
from jaxnet.statistics.base import Statistic
from jaxnet.statistics.catalogue import make_statistic, offered


@dataclass(frozen=True, eq=False)
class Specification:
    """A formula checked against a network."""

    formula: PairFormula
    net: Network
    statistics: tuple[Statistic, ...]

    @classmethod
    def read(cls, text: str, net: Network) -> "Specification":
        """Parse the formula of a dyadic model."""
        require_network(net)
        own, refusals = offered(directed=net.directed, beliefs=False)
        formula = parse_formula(text, net, model="a dyadic model", statistics=own, refusals=refusals)
        statistics = tuple(make_statistic(call, net, {}) for call in formula.statistics)
        for call in formula.statistics:
            net.require_observed(f"{call.name}()")
            net.require_whole_links(f"{call.name}()")
        net.require_variation()
        return cls(formula, net, statistics)

    @property
    def has_common_friends(self) -> bool:
        """Whether the regressors depend on other links."""
        return bool(self.formula.statistics)

    def regressors(self, design: Design, ego: Positions, alter: Positions) -> Float[np.ndarray, "pairs p"]:
        """The design of these pairs, with their common friends filled in."""
        if not self.has_common_friends:
            return design.matrix
        counts = [statistic.on_pairs(self.net, ego, alter) for statistic in self.statistics]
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
        ego, alter = self.net.all_pairs()
        return ego, alter, self.regressors(self.formula.design(self.net, ego, alter), ego, alter)
