"""NumPy on millions of links, a slice at a time: a temporary as long as the data costs more than its arithmetic."""

from collections.abc import Callable, Iterator

import numpy as np

_SLICE = 2**16


def slices(*arrays: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Matching runs of arrays of one length, short enough to stay in the cache."""
    for start in range(0, len(arrays[0]), _SLICE):
        yield tuple(array[start : start + _SLICE] for array in arrays)


def by_slices(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """`function(*arrays)` as 64-bit integers, for a function that works item by item."""
    if any(np.ndim(array) != 1 or len(array) <= _SLICE for array in arrays):
        return function(*arrays).astype(np.int64, copy=False)
    result = np.empty(len(arrays[0]), np.int64)
    for place, *parts in slices(result, *arrays):
        place[:] = function(*parts)
    return result
