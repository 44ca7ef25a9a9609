"""Tiles: parts of an array small enough that the work on them stays in a CPU's cache. A GPU needs none."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxnet.runtime.settings import chosen_device

Outputs = TypeVar("Outputs")
_TILE = 2**16  # pairs whose intermediate arrays fit in a CPU's cache, and that are worth two threads


def tile_size(count: int, most: int) -> int:
    """The longest tile of at most `most` items that divides `count`; on an accelerator, all of them."""
    if not _on_cpu():
        return count
    return next(size for size in range(max(min(most, count), 1), 0, -1) if count % size == 0)


def _on_cpu() -> bool:
    chosen = chosen_device() or jax.default_backend()
    return getattr(chosen, "platform", chosen) == "cpu"


def sum_over_tiles(function: Callable[[Any], Outputs], count: int, most: int) -> Outputs:
    """The sum of `function(rows)` over tiles of rows from 0 to `count`. A few tiles' worth are done at once."""
    tile = tile_size(count, most)
    if count < 16 * most or tile == count or 2 * tile < most:
        return function(slice(None))
    return jax.tree.map(
        lambda part: part.sum(axis=0), jax.lax.map(function, jnp.arange(count).reshape(-1, tile))
    )


def in_tiles(function: Callable[..., Outputs], *arrays: ArrayLike) -> Outputs:
    """Apply a function that works pair by pair, a tile at a time. Its scalar outputs are summed over tiles.

    XLA's CPU backend stores many intermediate arrays, each as large as the input.
    """
    shape = jnp.shape(arrays[0])
    size = math.prod(shape)
    tile = tile_size(size, _TILE)
    if tile == size:
        return function(*arrays)
    tiles = jax.lax.map(lambda parts: function(*parts), [jnp.reshape(each, (-1, tile)) for each in arrays])
    return jax.tree.map(lambda each: each.sum() if each.ndim == 1 else each.reshape(shape), tiles)
