"""Work that goes over the same tiles several times, on the host, where it can show progress and be stopped."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from jaxnet.numerics.scoring import Evaluation
from jaxnet.runtime.limits import memory_budget
from jaxnet.runtime.progress import progress_bar

Tile = TypeVar("Tile")
Total = TypeVar("Total")
_MOST_KEPT = 5e8  # bytes


class Passes(Generic[Tile]):
    """The `count` tiles from `make(first)`, which starts at that tile. As many as fit are kept on the device."""

    def __init__(self, make: Callable[[int], Iterator[Tile]], count: int, task: str, progress: bool | None):
        self._make, self._count, self._task, self._progress = make, count, task, progress
        self._kept: list[Tile] = []
        self._room, self._number, self._bar = min(_MOST_KEPT, memory_budget() / 4), 0, None

    def __enter__(self) -> "Passes[Tile]":
        # One bar for all passes, since each may be too short to bring up its own.
        self._bar = progress_bar(self._count, self._progress, desc=self._task, unit=" tiles")
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def fold(self, add: Callable[[Total, Tile], Total], total: Total) -> Total:
        """`total = add(total, tile)` for every tile."""
        self._number += 1
        if self._bar is not None:
            self._bar.total = self._number * self._count
            self._bar.set_postfix_str(f"pass {self._number}", refresh=False)
        fresh = self._fresh(len(self._kept)) if len(self._kept) < self._count else ()
        for tile in itertools.chain(tuple(self._kept), fresh):
            # Waiting only now lets the host make this tile while the device works on the last.
            total = add(jax.block_until_ready(total), tile)
            if self._bar is not None:
                self._bar.update()
        return jax.block_until_ready(total)

    def _fresh(self, first: int) -> Iterator[Tile]:
        for tile in map(jax.device_put, self._make(first)):
            self._room -= sum(leaf.nbytes for leaf in jax.tree.leaves(tile))
            if self._room > 0:
                self._kept.append(tile)
            yield tile


def no_evidence(p: int) -> Evaluation:
    """The likelihood of no data, to which a pass adds."""
    return Evaluation(*jax.device_put([np.zeros((p,) * rank) for rank in range(3)]))
