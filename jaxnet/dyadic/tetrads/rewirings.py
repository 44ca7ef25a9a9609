"""Count, list and sample the informative tetrads: links i-j and k-l where i-l and k-j are absent."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse

from jaxnet.runtime.chunks import chunks
from jaxnet.runtime.progress import progress_bar

TILE = 2**15

# Positions in the flattened blocks: of the two links, then of the two gaps.
Listed = Int[np.ndarray, "4 rewirings"]


@dataclass(frozen=True, eq=False)
class Rewirings:
    """The pairs known to be linked and those known not to be. Undirected ones are marked both ways round."""

    present: Bool[np.ndarray, "blocks n n"]
    absent: Bool[np.ndarray, "blocks n n"]
    directed: bool

    def count(self, progress: bool | None) -> int:
        """Two senders make a rewiring of each receiver that only the first has with each that only the second has."""
        n, total = self.present.shape[-1], 0
        with progress_bar(self.present[..., 0].size, progress, desc="Counting tetrads", unit=" nodes") as bar:
            for present, absent in zip(self.present, self.absent, strict=True):
                links, gaps = sparse.csr_array(present).astype(np.float32), absent.T.astype(np.float32, "C")
                only = np.empty((n, n), np.float32)
                for run in chunks(n, 4 * n):
                    only[run] = links[run] @ gaps
                    bar.update(run.stop - run.start)
                total += round(np.einsum("ik,ki->", only, only, dtype=float))
        return total // (2 if self.directed else 4)

    def every(self) -> Iterator[Listed]:
        """Each rewiring once, in tiles, in time O(nodes x links + rewirings)."""
        return self._tiles(part for block in range(len(self.present)) for part in self._of_block(block))

    def sample(self, size: int, rng: np.random.Generator) -> Iterator[Listed]:
        """Uniform draws with replacement: two links, or two gaps if those are fewer, are kept if they rewire."""
        n, flipped = self.present.shape[-1], self.absent.sum() < self.present.sum()
        chosen, other = (self.absent, self.present) if flipped else (self.present, self.absent)
        places, counts = np.flatnonzero(chosen), chosen.sum(axis=(1, 2))
        starts, chance = np.cumsum(counts) - counts, counts**2.0 / np.sum(counts**2.0)

        def parts(wanted: int) -> Iterator[Listed]:
            while wanted:
                block = rng.choice(len(counts), 4 * TILE, p=chance) if len(counts) > 1 else 0
                first, second = places[starts[block] + rng.integers(counts[block], size=(2, 4 * TILE))]
                shift = second % n - first % n
                drawn = np.stack([first, second, first + shift, second - shift])
                drawn = drawn[:, other.ravel()[drawn[2]] & other.ravel()[drawn[3]]][:, :wanted]
                wanted -= drawn.shape[1]
                yield drawn[::-1] if flipped else drawn

        return self._tiles(parts(size))

    def _of_block(self, block: int) -> Iterator[Listed]:
        """The sender i comes before k, and in an undirected tetrad before all three others."""
        present, absent, n = self.present[block], self.absent[block], self.present.shape[-1]
        senders, receivers = np.nonzero(present)
        for i in np.unique(senders):
            eligible = np.arange(n) > (-1 if self.directed else i)
            own, later = np.flatnonzero(present[i] & eligible), np.searchsorted(senders, i, "right")
            if not len(own):
                continue
            # For each later k: the j that only i links to, and the l that only k does.
            only_own = absent[i + 1 :, own]
            j, choices = own[np.nonzero(only_own)[1]], only_own.sum(axis=1)
            keep = (absent[i] & eligible)[receivers[later:]]
            k, l = senders[later:][keep], receivers[later:][keep]  # noqa: E741
            runs, first = choices[k - i - 1], (np.cumsum(choices) - choices)[k - i - 1]
            before = np.cumsum(runs) - runs
            row_i, row_k = (block * n + i) * n, (block * n + k) * n
            cuts = np.unique(np.searchsorted(before, np.arange(0, runs.sum(), 4 * TILE)))
            for part in map(slice, cuts, [*cuts[1:], len(runs)]):
                times = runs[part]
                shift = np.repeat(first[part] - np.cumsum(times) + times, times)
                js, ks, ls = (
                    j[np.arange(len(shift)) + shift],
                    row_k[part].repeat(times),
                    l[part].repeat(times),
                )
                yield np.stack([row_i + js, ks + ls, row_i + ls, ks + js])

    def _tiles(self, parts: Iterable[Listed]) -> Iterator[Listed]:
        """Tiles of one size, so that one compiled kernel serves. The last ends in zeros."""
        dtype = np.int32 if self.present.size < 2**31 else np.int64
        tile, filled = np.zeros((4, TILE), dtype), 0
        for part in parts:
            while taken := min(part.shape[1], TILE - filled):
                tile[:, filled : filled + taken], part = part[:, :taken], part[:, taken:]
                if (filled := filled + taken) == TILE:
                    yield tile
                    tile, filled = np.zeros((4, TILE), dtype), 0
        if filled:
            yield tile
