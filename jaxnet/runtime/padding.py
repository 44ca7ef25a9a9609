"""Round array shapes up to a few sizes, so that data of like size share compiled code."""

import numpy as np


def bucket(size: int, least: int = 8) -> int:
    """The padded length for `size`: 1 or 1.5 times a power of two, in finer steps where memory counts."""
    if size <= least:
        return least
    steps_per_doubling = 2 if size < 2**17 else 16
    step = max(2 ** ((int(size) - 1).bit_length() - 1) // steps_per_doubling, 1)
    return -(-int(size) // step) * step


def round_up(count: int) -> int:
    """A padded count that wastes at most a quarter, for the axes whose length is all of the cost."""
    step = 2 ** max(int(count).bit_length() - 3, 0)
    return -(-int(count) // step) * step


def power_of_two(most: float) -> int:
    """The largest power of two up to `most`, and at least 1."""
    return 2 ** (max(int(most), 1).bit_length() - 1)


def padded_width(side: int) -> int:
    """The side of a square table. Work grows with its cube, so large tables are padded less."""
    return bucket(side) if side < 64 else -(-side // 32) * 32


def pad(array: np.ndarray, *shape: int, fill: float = 0) -> np.ndarray:
    """Extend the leading axes of `array` to `shape` with `fill`."""
    padded = np.full((*shape, *array.shape[len(shape) :]), fill, dtype=array.dtype)
    padded[tuple(slice(length) for length in array.shape)] = array
    return padded
