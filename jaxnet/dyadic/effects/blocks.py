"""Lay a network out as square matrices, for the models that need every pair."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnet.dyadic.checks import require_symmetry
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.network import Network
from jaxnet.network.data import Links
from jaxnet.network.pairs import Positions
from jaxnet.runtime.chunks import chunks
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.padding import bucket, power_of_two


@dataclass(frozen=True, eq=False)
class Blocks:
    """Groups packed into blocks as wide as the largest. `node` is the node in each seat, or -1."""

    net: Network
    node: Int[np.ndarray, "blocks side"]

    @classmethod
    def of(cls, net: Network, roomy: bool = False) -> "Blocks":
        """Seat the groups, largest first. Both dimensions are padded, so data of like size share code.

        `roomy` blocks share more. A Gibbs chain's draws depend on its blocks, so those never are.
        """
        sizes = net.group_sizes
        side = 8 * math.ceil(math.sqrt(bucket(int(sizes.max()) ** 2)) / 8)
        if roomy and 256 < sizes.max() < 4096:
            step = power_of_two(sizes.max() / 8)
            side = step * math.ceil(sizes.max() / step)
        seats, taken = np.empty(net.n_nodes, dtype=np.int64), 0
        for group in np.argsort(-sizes, kind="stable"):
            if taken % side + sizes[group] > side:
                taken += -taken % side
            seats[net.group_members[group]] = taken + np.arange(sizes[group])
            taken += sizes[group]
        node = np.full((bucket(-(-taken // side), least=1), side), -1)
        node.flat[seats] = np.arange(net.n_nodes)
        return cls(net, node)

    @cached_property
    def seat(self) -> Int[np.ndarray, " n"]:
        """Each node's position in `node.ravel()`."""
        return np.argsort(self.node.ravel())[-self.net.n_nodes :]

    @cached_property
    def group(self) -> Int[np.ndarray, "blocks side"]:
        """The group in each seat, or -1."""
        return np.where(self.node >= 0, self.net.group_codes[self.node], -1)

    def require_memory(self, matrices: float, task: str) -> None:
        """Refuse a task that holds this many matrices of doubles at once."""
        require_memory(
            8.0 * matrices * self.node.size * self.node.shape[1],
            f"{task} on {self.net.n_nodes:,} nodes",
            "Use fewer terms, or split the data into separate networks with group=.",
        )

    def links(self) -> Float[np.ndarray, "blocks side side"]:
        """The links, with 0 where unobserved. Single precision holds 0, 0.5 and 1 exactly."""
        links = np.zeros((*self.node.shape, self.node.shape[1]), np.float32)
        present = self._ordered(self.net.present_links)
        links.flat[self.locate(present.source, present.target)] = present.value
        return links

    def observed(self) -> Bool[np.ndarray, "blocks side side"]:
        """The pairs within groups whose link is observed."""
        observed = self._possible(np.arange(self.node.size)).reshape(*self.node.shape, -1)
        missing = self._ordered(self.net.unobserved_links)
        observed.flat[self.locate(missing.source, missing.target)] = False
        return observed

    def locate(self, ego: Positions, alter: Positions) -> Positions:
        """The position of each pair in a flattened matrix."""
        side = self.node.shape[1]
        return self.seat[ego] * side + self.seat[alter] % side

    def regressors(
        self, specification: DyadicSpecification, *, covariates_only: bool = False
    ) -> tuple[Float[np.ndarray, "p blocks side side"], Float[np.ndarray, "blocks side side"] | None]:
        """The regressors and the offset, if there is one. They are 0 on pairs that are not observed.

        With `covariates_only`, the values leave out the factor that depends on other links.
        """
        self.require_memory(8, "A model of every pair")
        names, side = specification.columns.names, self.node.shape[1]
        self.require_memory(max(2 * len(names) + 2, len(names) + 7), f"A model with {len(names)} terms")
        values = np.zeros((len(names), self.node.size, side))
        for rows, wanted, ego, alter in self._tiles():
            if covariates_only:
                matrix = specification.covariates(ego, alter).matrix
            else:
                matrix = specification.observed_regressors(ego, alter)
            for regressor, column in zip(values, matrix.T, strict=True):
                regressor[rows][wanted] = column
        values = values.reshape(len(names), *self.node.shape, side)
        if not self.net.directed:
            probe = np.random.default_rng(0).normal(size=side)  # two products cost less than a transpose
            by_row, by_column = values @ probe, probe @ values
            size = np.maximum(values.max(axis=(1, 2, 3)), -values.min(axis=(1, 2, 3)))
            require_symmetry(names, np.abs(by_row - by_column).max(axis=(1, 2)) > 1e-9 * side * size)
        return (values[:-1], values[-1]) if specification.formula.offsets else (values, None)

    def _tiles(self) -> Iterator[tuple[slice, Bool[np.ndarray, "rows side"], Positions, Positions]]:
        """Runs of rows, each with its observed pairs as a mask and as a list."""
        side = self.node.shape[1]
        observed = self.observed().reshape(-1, side)
        for run in chunks(self.node.size, 16 * side):
            if (wanted := observed[run]).any():
                rows = np.arange(run.start, run.stop)
                yield (
                    run,
                    wanted,
                    np.repeat(self.node.flat[rows], wanted.sum(axis=1)),
                    self.node[rows // side][wanted],
                )

    def _possible(self, rows: Int[np.ndarray, " rows"]) -> Bool[np.ndarray, "rows side"]:
        block, place = np.divmod(rows, self.node.shape[1])
        group = self.group.astype(np.min_scalar_type(-self.group.max() - 1))
        own = group[block, place][:, None]
        possible = (group[block] == own) & (own >= 0)
        possible[np.arange(len(rows)), place] = False
        return possible

    def _ordered(self, links: Links) -> Links:
        return links if self.net.directed else links.both_ways()
