"""A few operations on NumPy's arrays and JAX's alike.

A long formula on small arrays takes seconds to compile and a millisecond to run in NumPy. Written with these, one
function serves a front on the host and a kernel under `jit`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxnet.numerics.grouped import sum_by
from jaxnet.runtime.precision import matmul

State = TypeVar("State")


def library(*arrays: Any) -> Any:
    """`numpy`, unless some array is JAX's."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):  # the first test is far quicker
            return jnp
    return np


def on_host(arrays: State) -> State:
    """A tree with NumPy's arrays in place of JAX's, which are waited for in the one way that heeds Ctrl-C."""
    return jax.tree.map(
        lambda each: np.asarray(each.block_until_ready()) if isinstance(each, jax.Array) else each, arrays
    )


def needs_jax(function: Callable[..., State]) -> Callable[..., State]:
    """Let a function that only JAX can run serve NumPy too: given no array of JAX's, it is compiled for the call."""
    # Flat, so that Equinox modules are taken apart once a call.
    compiled = jax.jit(lambda structure, leaves: function(*structure.unflatten(leaves)), static_argnums=0)

    @functools.wraps(function)
    def in_either(*arguments: Any) -> State:
        leaves, structure = jax.tree.flatten(arguments)
        return on_host(compiled(structure, leaves)) if library(*leaves) is np else function(*arguments)

    return in_either


def while_loop(unfinished: Callable[[State], Any], step: Callable[[State], State], state: State) -> State:
    """`jax.lax.while_loop`, or Python's own if nothing in the state is JAX's."""
    if library(*jax.tree.leaves(state)) is not np:
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def fori_loop(count: int, step: Callable[[Any, State], State], state: State) -> State:
    """`jax.lax.fori_loop` from 0, likewise."""
    if library(*jax.tree.leaves(state)) is not np:
        return jax.lax.fori_loop(0, count, step, state)
    for turn in range(count):
        state = step(turn, state)
    return state


def map_rows(function: Callable[..., Any], *arrays: Any) -> Any:
    """The function of each row of the arrays in turn, stacked."""
    if library(*arrays) is not np:
        return jax.lax.map(lambda rows: function(*rows), arrays)
    return np.stack([function(*rows) for rows in zip(*arrays, strict=True)])


def map_columns(function: Callable[[Any], Any], matrix: Any) -> Any:
    """The function of each column, stacked on the last axis. JAX takes them all at once."""
    if library(matrix) is not np:
        return jax.vmap(function, in_axes=1, out_axes=-1)(matrix)
    return np.stack([function(column) for column in matrix.T], axis=-1)


def choose(flag: Any, if_true: State, if_false: State) -> State:
    """One of two like trees."""
    if library(flag) is np:
        return if_true if flag else if_false
    return jax.tree.map(lambda first, second: jnp.where(flag, first, second), if_true, if_false)


def dot(left: Any, right: Any) -> Any:
    """The matrix product."""
    return left @ right if library(left, right) is np else matmul(left, right)


def add_by(values: Any, labels: Any, size: int) -> Any:
    """Sums of the rows that share each label."""
    if library(values, labels) is not np:
        return jax.ops.segment_sum(values, labels, size)
    if values.ndim == 1 or values.size > 2**16:
        return sum_by(labels, values, size)
    width = values.size // len(values)
    places = (labels[:, None] * width + np.arange(width)).ravel()
    return np.bincount(places, values.ravel(), size * width).reshape(size, *values.shape[1:])


def sparse_dot(rows: Any, columns: Any, entries: Any, values: Any) -> Any:
    """M values, for the sparse matrix M with these entries and no more rows than entries."""
    if library(entries, values) is np:
        return sparse.coo_array((entries, (rows, columns)), shape=(rows.max() + 1, len(values))) @ values
    return add_by(entries[:, None] * values[columns], rows, len(rows))


def ratio(above: Any, below: Any) -> Any:
    """above / below, and 0 where `below` is not positive, as for something empty."""
    xp, positive = library(above, below), below > 0
    return xp.where(positive, above / xp.where(positive, below, 1), 0)


def or_nan(operation: Callable[[Any], Any], matrix: Any) -> Any:
    """An inverse or a factor of the matrix, which is NaN if there is none: JAX's way, where NumPy's is to raise."""
    try:
        return operation(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def collect(count: int, step: Callable[[State], tuple[State, Any]], state: State) -> tuple[State, Any]:
    """`jax.lax.scan` for so many steps, or Python's own loop if nothing in the state is JAX's."""
    if library(*jax.tree.leaves(state)) is not np:
        return jax.lax.scan(lambda state, _: step(state), state, length=count)
    records = []
    for _ in range(count):
        state, record = step(state)
        records.append(record)
    return state, jax.tree.map(lambda *each: np.stack(each), *records)
