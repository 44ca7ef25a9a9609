"""The unordered pairs within groups as one long list, of which any part can be made when it is needed."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jaxnet.network.network import Network
from jaxnet.network.pairs import Positions
from jaxnet.runtime.chunks import chunk_length

TILE = chunk_length(16)  # pairs that a formula is evaluated on at once


@dataclass(frozen=True, eq=False)
class PairList:
    """Pairs come group by group, each node with those after it. Directed ones have two sides: out and back."""

    net: Network

    @property
    def sides(self) -> int:
        """The possible links of a pair."""
        return 2 if self.net.directed else 1

    @property
    def size(self) -> int:
        """The number of pairs."""
        return self.net.n_pairs // self.sides

    @property
    def n_tiles(self) -> int:
        """The number of tiles."""
        return -(-self.size // TILE)

    def tile(self, number: int) -> tuple[Positions, Positions, Float[np.ndarray, "sides pairs"]]:
        """The two ends of each pair of a tile, and its links, with NaN where unobserved."""
        low, high, start = number * TILE, min((number + 1) * TILE, self.size), self._start
        rows = np.arange(np.searchsorted(start, low, "right") - 1, np.searchsorted(start, high))
        counts = np.clip(start[rows + 1], low, high) - np.clip(start[rows], low, high)
        second = self._order[np.arange(low, high) + np.repeat(rows + 1 - start[rows], counts)]
        place, side, value = self._links
        part, links = (
            slice(*np.searchsorted(place, [low, high])),
            np.zeros((self.sides, high - low), np.float32),
        )
        links[side[part], place[part] - low] = value[part]
        return np.repeat(self._order[rows], counts), second, links

    def observed(self) -> Iterator[tuple[Positions, Positions]]:
        """The ego and alter of every observed link or gap, a tile at a time."""
        for first, second, links in map(self.tile, range(self.n_tiles)):
            if (known := ~np.isnan(links.ravel())).any():
                ego, alter = self.ordered(first, second)
                yield (ego, alter) if known.all() else (ego[known], alter[known])

    def ordered(self, first: Positions, second: Positions) -> tuple[Positions, Positions]:
        """The ego and alter of each side of these pairs, side after side."""
        if not self.net.directed:
            return first, second
        return np.concatenate([first, second]), np.concatenate([second, first])

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Positions, Positions]:
        """The ego and alter of possible links, drawn uniformly with replacement, in order of ego."""
        net = self.net
        partners = net.group_sizes[net.group_codes] - 1
        ego = np.repeat(np.arange(net.n_nodes), rng.multinomial(size, partners / partners.sum()))
        rank, other = net.group_ranks[ego], rng.integers(partners[ego])
        return ego, self._order[self._seat[ego] - rank + other + (other >= rank)]

    def value(self, ego: Positions, alter: Positions) -> Float[np.ndarray, " pairs"]:
        """The link from each ego to its alter, or NaN if it is unobserved."""
        return self._matrix[ego, alter] if len(ego) else np.empty(0)

    @cached_property
    def _matrix(self) -> np.ndarray:
        return self.net.sparse_matrix(self.net.links)

    @cached_property
    def _order(self) -> Int[np.ndarray, " n"]:
        return np.concatenate(self.net.group_members)

    @cached_property
    def _seat(self) -> Int[np.ndarray, " n"]:
        return np.argsort(self._order)

    @cached_property
    def _start(self) -> Int[np.ndarray, " n+1"]:
        """The place in the list of each seat's first pair."""
        later = self.net.group_sizes[self.net.group_codes] - 1 - self.net.group_ranks
        return np.append(0, np.cumsum(later[self._order]))

    @cached_property
    def _links(self) -> tuple[Positions, Positions, Float[np.ndarray, " pairs"]]:
        """The place, side and value of each link or unobserved pair, in order of place."""
        links = self.net.links
        source, target = self._seat[links.source], self._seat[links.target]
        place = self._start[np.minimum(source, target)] + np.abs(source - target) - 1
        order = np.argsort(place, kind="stable")
        return place[order], (source > target)[order].astype(np.int8), links.value[order]
