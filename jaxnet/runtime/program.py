"""A function of one item, apart from the arrays that it holds, so that like data share compiled code."""

import functools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxnet.runtime.lapack import items_at_once
from jaxnet.runtime.settings import Settings, current_settings

_PROBE = 1009  # a prime batch size, which marks the arrays that grow with the batch
_MEASURED = 4
_ALIVE = 4  # arrays like the largest that a program holds at once, roughly


class Signature(NamedTuple):
    """All that a compiled function depends on, if it is pure: static values, shapes and settings."""

    structure: Any
    static: tuple
    shared: tuple[jax.ShapeDtypeStruct, ...]
    item_structure: Any
    item: tuple[jax.ShapeDtypeStruct, ...]
    settings: Settings


class Program:
    """`run(shared, item)` on lists of arrays. It is traced once, and compiled code is cached by its identity."""

    def __init__(self, signature: Signature) -> None:
        def run(shared: list, item: list) -> PyTree:
            remaining = iter(shared)
            leaves = (next(remaining) if leaf is None else leaf[1] for leaf in signature.static)
            function, arguments = signature.structure.unflatten(leaves)
            return function(signature.item_structure.unflatten(item), *arguments)

        self.run, self.shared, self.item = jax.jit(run), list(signature.shared), list(signature.item)
        self.output = self.run.eval_shape(self.shared, self.item)

    def items(self, count: int, **placement: Any) -> list[jax.ShapeDtypeStruct]:
        """The shapes of a batch."""
        return [jax.ShapeDtypeStruct((count, *each.shape), each.dtype, **placement) for each in self.item]

    @functools.cached_property
    def item_bytes(self) -> int:
        """A guess at each item's memory, which spares a CPU a compile. It only fits batches to the cache."""
        found = set(re.findall(r"tensor<([\dx]+)x[a-z]+\D*(\d+)", self._batched_text))
        sizes = ((math.prod(_shape(shape)), max(int(bits) // 8, 1)) for shape, bits in found)
        return _ALIVE * max((size // _PROBE * width for size, width in sizes if not size % _PROBE), default=1)

    @functools.cached_property
    def measured_bytes(self) -> int:
        """The memory for each item of a small batch, by XLA's own analysis. A larger batch needs no more."""
        batch = jax.jit(jax.vmap(self.run, in_axes=(None, 0))).lower(self.shared, self.items(_MEASURED))
        return max(needed_bytes(batch.compile()) // _MEASURED, 1)

    @functools.cached_property
    def safe_tile(self) -> int | None:
        """The most items whose matrices LAPACK may take in one call, if this program makes such calls."""
        calls = re.findall(r"custom_call @lapack_([a-z]+).*: \((.*)\) ->", self._batched_text)
        operands = [
            (name, _shape(shape)) for name, each in calls for shape in re.findall(r"<([\dx]+)x", each)
        ]
        limits = [
            max(items_at_once(max(shape[-2:]), routine) * _PROBE // math.prod(shape[:-2]), 1)
            for routine, shape in operands
            if _PROBE in shape[:-2]
        ]
        return min(limits, default=None)

    @functools.cached_property
    def _batched_text(self) -> str:
        """A batch in StableHLO, of which only the arrays' shapes are read."""
        batch = jax.jit(jax.vmap(self.run, in_axes=(None, 0))).trace(self.shared, self.items(_PROBE))
        return batch.lower().as_text()


class Traced(NamedTuple):
    """A program, and the arrays that all items share."""

    program: Program
    shared: list


def trace(function: Callable, item: PyTree, *shared: PyTree, reuse: bool = True) -> Traced:
    """Trace `function(item, *shared)`, where `item` is a tree of `jax.ShapeDtypeStruct`.

    Arrays in `shared`, and in `function` if it is a pytree, become arguments; every other leaf is static.
    With `reuse` the function must be pure, since an earlier trace may stand for it.
    """
    leaves, structure = jax.tree.flatten((function, shared))
    arrays = [leaf for leaf in leaves if _is_array(leaf)]
    # The type keeps 1, 1.0 and True apart, which are equal as keys.
    static = tuple(None if _is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    types = map(jax.typeof, arrays)
    shapes = tuple(jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in types)
    item_leaves, item_structure = jax.tree.flatten(item)
    signature = Signature(structure, static, shapes, item_structure, tuple(item_leaves), current_settings())
    return Traced((_earlier if reuse and _is_hashable(signature) else Program)(signature), arrays)


_earlier = functools.lru_cache(maxsize=64)(Program)


def needed_bytes(compiled: Any) -> int:
    """What an executable allocates on each device."""
    memory = compiled.memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0


def _shape(text: str) -> list[int]:
    return [int(length) for length in text.split("x")]


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) or (
        isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    )


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
