"""A function traced on one item, apart from the arrays it holds, so that like data share compiled code."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

Settings = tuple[tuple[str, Any], ...]

# JAX keeps these for each thread, and they change what a function computes or whether it is accepted.
_CARRIED = (
    "enable_x64",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
)


def current_settings() -> Settings:
    """The calling thread's precision and like settings, to carry to another thread or process."""
    values = [getattr(jax.config, f"jax_{name}") for name in _CARRIED]
    return tuple(zip(_CARRIED, (getattr(value, "value", value) for value in values), strict=True))


@contextlib.contextmanager
def using(settings: Settings) -> Iterator[None]:
    """Adopt the settings of another thread or process."""
    with contextlib.ExitStack() as stack:
        for name, value in settings:
            stack.enter_context(getattr(jax, name)(value))
        yield


@dataclass(frozen=True, eq=False)
class Program:
    """Operations on some shared arrays and one item. Compiled code is cached by the identity of this."""

    jaxpr: core.Jaxpr
    n_constants: int
    n_shared: int
    output: Any  # the result's tree of shapes and dtypes
    origin: Hashable  # equal for traces of one function with the same static values, shapes and settings

    def __call__(self, shared: list, item: list) -> PyTree:
        closed = core.ClosedJaxpr(self.jaxpr, shared[: self.n_constants])
        leaves = core.jaxpr_as_fun(closed)(*shared[self.n_constants :], *item)
        return jax.tree.unflatten(jax.tree.structure(self.output), leaves)

    @functools.cached_property
    def item_bytes(self) -> int:
        """Roughly the memory that each further item of a batch takes, without compiling anything."""
        return max(_peak_bytes(self.jaxpr, self.jaxpr.invars[self.n_shared - self.n_constants :]), 1)


class Traced(NamedTuple):
    program: Program
    shared: list


def trace(function: Callable, item: PyTree, *shared: PyTree, cache: bool = True) -> Traced:
    """Trace `function(item, *shared)`, where `item` is a tree of `jax.ShapeDtypeStruct`.

    Arrays in `shared`, and in `function` if it is a pytree, become arguments; every other leaf is static.
    """
    leaves, structure = jax.tree.flatten((function, shared))
    arrays = [leaf for leaf in leaves if _is_array(leaf)]
    # The type keeps 1, 1.0 and True apart, which are equal as keys.
    static = tuple(None if _is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    item_leaves, item_structure = jax.tree.flatten(item)
    types = tuple(jax.typeof(array) for array in arrays)
    signature: tuple = (structure, static, types, item_structure, tuple(item_leaves), current_settings())
    origin = signature if _is_hashable(signature) else object()
    program, constants = (_trace if cache and origin is signature else _trace.__wrapped__)(origin, *signature)
    return Traced(program, [*constants, *arrays])


@functools.lru_cache(maxsize=64)
def _trace(
    origin: Hashable,
    structure: Any,
    static: tuple,
    types: tuple,
    item_structure: Any,
    item_leaves: tuple,
    settings: Settings,
) -> tuple[Program, list]:
    def flat(arrays: tuple, item: tuple) -> PyTree:
        remaining = iter(arrays)
        function, shared = structure.unflatten(
            next(remaining) if leaf is None else leaf[1] for leaf in static
        )
        return function(item_structure.unflatten(item), *shared)

    shapes = tuple(jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in types)
    closed, output = jax.make_jaxpr(flat, return_shape=True)(shapes, item_leaves)
    constants = list(closed.consts)
    return Program(closed.jaxpr, len(constants), len(constants) + len(types), output, origin), constants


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


def _peak_bytes(jaxpr: core.Jaxpr, varying: list) -> int:
    """The most bytes alive at once among the values that depend on `varying`, if nothing were fused."""

    def variables(atoms: list) -> list:
        return [atom for atom in atoms if isinstance(atom, core.Var)]

    def size(variable: core.Var) -> int:
        aval: Any = variable.aval
        return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0

    last_use = {each: step for step, eqn in enumerate(jaxpr.eqns) for each in variables(eqn.invars)}
    last_use |= dict.fromkeys(variables(jaxpr.outvars), len(jaxpr.eqns))
    alive = {variable: size(variable) for variable in varying}
    peak = sum(alive.values())
    for step, eqn in enumerate(jaxpr.eqns):
        varies = [isinstance(atom, core.Var) and atom in alive for atom in eqn.invars]
        if not any(varies):
            continue
        inside = 0
        for inner in core.jaxprs_in_params(eqn.params):
            # A loop's state may come to vary, so only a plain call says which of its inputs are shared.
            plain = eqn.primitive.name == "jit"
            inputs = [each for at, each in enumerate(inner.invars) if not plain or varies[at]]
            inside = max(inside, _peak_bytes(inner, inputs))
        alive |= {variable: size(variable) for variable in eqn.outvars}
        peak = max(peak, sum(alive.values()), inside)
        alive = {variable: held for variable, held in alive.items() if last_use.get(variable, step) > step}
    return peak
