"""The draws so far, in arrays that are allocated once and filled in any order."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxnet.errors import FormulaError
from jaxnet.montecarlo.design import Block
from jaxnet.runtime.limits import require_memory


class Ledger:
    """Rows of `draws` count only where `done`. One that raised has NaN, 0 or False, and is in `errors`."""

    def __init__(self, replications: int) -> None:
        self.done = np.zeros(replications, dtype=bool)
        self.draws: dict[str, np.ndarray] = {}
        self.errors: dict[int, str] = {}
        self.labels: dict[str, list[str]] = {}

    def aligned(self, block: Block) -> Block:
        """The block with its labelled draws in the ledger's order. A label that one side lacks is NaN there."""
        draws = dict(block.draws)
        for name, own in (block.labels or {}).items():
            known = self.labels.setdefault(name, list(own))
            if new := [label for label in own if label not in known]:
                self.draws[name] = _by_label(self.draws[name], known, [*known, *new])
                known += new
            draws[name] = draws[name] if own == known else _by_label(draws[name], own, known)
        return block._replace(draws=draws)

    def add(self, block: Block) -> None:
        """Record a block. It is marked done last, so an interruption leaves the ledger true."""
        rows = slice(block.numbers[0], block.numbers[-1] + 1)
        if block.error is None:
            self.write(rows, self.aligned(block).draws)
        else:
            self.errors |= dict.fromkeys(block.numbers, block.error)
        self.done[rows] = True

    def write(self, rows: slice | np.ndarray, draws: Mapping[str, np.ndarray]) -> None:
        """Put draws in these rows."""
        if not self.draws:
            self.draws = self._allocate(draws)
        if _shapes(draws) != _shapes(self.draws):
            raise FormulaError(
                f"One replication returned the shapes {_shapes(self.draws)}, and another {_shapes(draws)}. "
                "Return the same names and shapes each time, with NaN for what is missing."
            )
        for name, values in draws.items():
            if not np.can_cast(values.dtype, self.draws[name].dtype):  # such as 0 in one and 0.5 in the next
                self._widen(name, np.result_type(values, self.draws[name]))
            self.draws[name][rows] = values

    def missing(self, replications: int, length: int) -> Iterator[range]:
        """What remains of the first `replications`, in ranges that cross no multiple of `length`."""
        for start in range(0, replications, length):
            left = np.flatnonzero(~self.done[start : min(start + length, replications)]) + start
            for stretch in np.split(left, np.flatnonzero(np.diff(left) > 1) + 1) if len(left) else ():
                yield range(stretch[0], stretch[-1] + 1)

    def _allocate(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        count = len(self.done)
        require_memory(
            count * sum(values[:1].nbytes for values in draws.values()),
            f"Keeping the draws of {count:,} replications",
            "Have the replicate return summaries, not data.",
        )
        return {
            name: np.full((count, *values.shape[1:]), _blank(values.dtype), values.dtype)
            for name, values in draws.items()
        }

    def _widen(self, name: str, dtype: np.dtype) -> None:
        wider = self.draws[name].astype(dtype)
        wider[~self.done] = wider[list(self.errors)] = _blank(dtype)
        self.draws[name] = wider


def _by_label(values: np.ndarray, own: list[str], wanted: list[str]) -> np.ndarray:
    padded = np.concatenate([values, np.full_like(values[:, :1], np.nan, float)], axis=1)
    return padded[:, [own.index(label) if label in own else -1 for label in wanted]]


def _shapes(draws: Mapping[str, np.ndarray]) -> dict[str, tuple[int, ...]]:
    return {name: values.shape[1:] for name, values in draws.items()}


def _blank(dtype: np.dtype) -> float:
    return np.nan if dtype.kind in "fc" else 0
