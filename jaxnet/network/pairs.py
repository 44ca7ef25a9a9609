"""Ordered pairs of nodes as single integers, which sort and join quickly."""

import numpy as np
from jaxtyping import Bool, Int

Positions = Int[np.ndarray, " pairs"]


def pair_keys(source: Positions, target: Positions) -> Positions:
    """One key for each pair of node positions. Keys sort by source, then by target."""
    return (np.asarray(source, dtype=np.int64) << 32) | target


def split_keys(keys: Positions) -> tuple[Positions, Positions]:
    """The sources and targets behind `pair_keys`."""
    return keys >> 32, keys & 0xFFFFFFFF


def first_of_runs(sorted_keys: Positions) -> Bool[np.ndarray, " pairs"]:
    """Marks the first of each run of equal keys."""
    first = np.ones(len(sorted_keys), dtype=bool)
    first[1:] = sorted_keys[1:] != sorted_keys[:-1]
    return first


def find_keys(sorted_keys: Positions, wanted: Positions) -> Positions:
    """Where each wanted key stands in `sorted_keys`, or -1."""
    if not len(sorted_keys):
        return np.full(np.shape(wanted), -1)
    place = np.minimum(np.searchsorted(sorted_keys, wanted), len(sorted_keys) - 1)
    return np.where(sorted_keys[place] == wanted, place, -1)
