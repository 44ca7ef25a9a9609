"""Work in chunks, on one budget: a temporary as long as the data costs more than its arithmetic."""

from collections.abc import Callable, Iterator

import numpy as np

CHUNK_BYTES = 2**22  # stays in a CPU's cache, and still outweighs the cost of a call
_LINK_BYTES = 64


def chunk_length(bytes_each: float) -> int:
    """How many items fit in the budget, and at least one."""
    return max(int(CHUNK_BYTES // max(bytes_each, 1)), 1)


def chunks(count: int, bytes_each: float = _LINK_BYTES) -> Iterator[slice]:
    """Runs of the items from 0 to `count` that fit in the budget."""
    length = chunk_length(bytes_each)
    return (slice(start, min(start + length, count)) for start in range(0, count, length))


def by_chunks(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """`function(*arrays)` as 64-bit integers, for a function that works item by item."""
    if any(np.ndim(array) != 1 or len(array) <= chunk_length(_LINK_BYTES) for array in arrays):
        return function(*arrays).astype(np.int64, copy=False)
    result = np.empty(len(arrays[0]), np.int64)
    for chunk in chunks(len(result)):
        result[chunk] = function(*(array[chunk] for array in arrays))
    return result
