"""Batches of kernel calls, with a progress bar."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxnet.runtime.batching import batched_map

_PARTS, _LEAST = 16, 16


def mapped(function: Callable, items: Any, *shared: Any, bar: tqdm) -> Any:
    """`batched_map` in parts of one length, which share compiled code. `bar` counts the items."""
    count = len(jax.tree.leaves(items)[0])
    size, parts = -(-count // max(min(_PARTS, count // _LEAST), 1)), []
    for start in range(0, count, size):
        rows = np.minimum(np.arange(start, start + size), count - 1)
        parts.append(batched_map(function, jax.tree.map(operator.itemgetter(rows), items), *shared))
        bar.update(min(size, count - start))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
