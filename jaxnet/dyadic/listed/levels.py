"""Number the effects of nodes, groups and pairs, and the clusters that the rows fall into."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxnet.dyadic.kernels.influence import RowClusters
from jaxnet.dyadic.kernels.leverage import Units
from jaxnet.dyadic.kernels.listed import Factors
from jaxnet.dyadic.listed.sample import PairSample
from jaxnet.dyadic.options import DyadicOptions
from jaxnet.dyadic.regression.scores import PairDependence
from jaxnet.network.cells import combined_codes
from jaxnet.network.pairs import Positions, find_keys, pair_keys
from jaxnet.network.periods import stack_of
from jaxnet.numerics.distributions import BINARY
from jaxnet.runtime.limits import require_memory


@dataclass(frozen=True, eq=False)
class EffectLevels:
    """First come the levels of each node, by role and then by period, or those of each group. Then the pairs'."""

    sample: PairSample
    options: DyadicOptions

    @cached_property
    def of_nodes(self) -> Int[np.ndarray, "roles n"]:
        """The level of each position as a sender and as a receiver, as a node, or as a member of its group."""
        net, panel = stack_of(self.sample.data), self.sample.panel
        if self.options.fixed_effects:
            period, periods = (0, 1) if panel is None else (panel.period_codes, len(panel.periods))
            return self.sample.members * self.width + period + periods * np.arange(1 + net.directed)[:, None]
        return net.group_codes[None][: int(self.options.group_effects)]

    @property
    def width(self) -> int:
        """The levels that a node has."""
        periods = 1 if self.sample.panel is None else len(self.sample.panel.periods)
        return periods * (1 + self.sample.data.directed) if self.options.fixed_effects else 1

    @cached_property
    def owners(self) -> int:
        """The number of nodes or groups that have levels."""
        return int(self.of_nodes.max(initial=-1)) // self.width + 1

    @cached_property
    def factors(self) -> Factors:
        """The levels of the sample's rows."""
        codes, size = self._of_ends(self.sample.ego, self.sample.alter), self.owners * self.width
        if not self.options.pair_effects:
            return Factors(codes, size)
        return Factors((*codes, size + self._pairs[0]), size + len(self._pairs[1]))

    def of_pairs(self, ego: Positions, alter: Positions) -> Factors:
        """The levels of any pairs. One that has no pair effect gets the level -1."""
        codes = self._of_ends(ego, alter)
        if self.options.pair_effects:
            pair = find_keys(
                self._pairs[1], pair_keys(*self._ends(self.sample.members, ego, alter, self._ordered))
            )
            codes += (np.where(pair < 0, -1, self.owners * self.width + pair),)
        return Factors(codes, self.factors.size)

    def units(self) -> Units:
        """The rows that share a pair effect, or each row by itself."""
        paired = bool(self.options.pair_effects)
        unit = self._pairs[0] if paired else np.arange(len(self.sample.ego))
        slot = pd.Series(unit).groupby(unit).cumcount().to_numpy() if paired else 0 * unit
        units, slots = unit.max() + 1, slot.max() + 1
        task = f"Correcting for the effects of {units:,} pairs, with up to {slots:,} rows each,"
        require_memory(100.0 * units * slots**2, task, "Give bias_correction=False.")
        rows = np.full((units, slots), -1)
        rows[unit, slot] = np.arange(len(unit))
        return Units(rows, unit * slots + slot, self.owners, self.width, paired)

    def clusters(self, dependence: PairDependence) -> RowClusters | None:
        """The cells and ends of this kind of error, or None if the model implies it. A pair's periods share a cell."""
        if dependence.kind == "independent" and self.options.link in BINARY and self.sample.panel is None:
            return None
        end = dependence.codes if dependence.size else self.sample.members
        first, second = self._ends(end, self.sample.ego, self.sample.alter, dependence.kind == "independent")
        cell, example = _numbered(first, second)
        shared = dependence.kind in ("dyadic", "crossed")
        return RowClusters(cell, np.array([first[example], second[example]]), shared * (int(end.max()) + 1))

    def _of_ends(self, ego: Positions, alter: Positions) -> tuple[Positions, ...]:
        if self.options.fixed_effects:
            return self.of_nodes[0, ego], self.of_nodes[-1, alter]
        return tuple(self.of_nodes[:, ego])

    @property
    def _ordered(self) -> bool:
        return self.options.pair_effects != "symmetric"

    @cached_property
    def _pairs(self) -> tuple[Positions, Positions]:
        first, second = self._ends(self.sample.members, self.sample.ego, self.sample.alter, self._ordered)
        code, example = _numbered(first, second)
        return code, pair_keys(first[example], second[example])

    def _ends(
        self, end: Positions, ego: Positions, alter: Positions, ordered: bool
    ) -> tuple[Positions, Positions]:
        first, second = end[ego], end[alter]
        if ordered and self.sample.data.directed:
            return first, second
        return np.minimum(first, second), np.maximum(first, second)


def _numbered(first: Positions, second: Positions) -> tuple[Positions, Positions]:
    """A number for each row that rises with its two ends, and one row for each number."""
    code = combined_codes([first * (second.max() + 1) + second])
    example = np.empty(code.max() + 1, np.int64)
    example[code] = np.arange(len(code))
    return code, example
