"""A few operations on NumPy's arrays and JAX's alike.

A long formula on small arrays takes seconds to compile and a millisecond to run in NumPy. Written with these, one
function serves a front on the host and a kernel under `jit`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxnet.numerics.grouped import sum_by
from jaxnet.runtime.precision import matmul


def library(*arrays: Any) -> Any:
    """`numpy`, unless some array is JAX's."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def dot(left: Any, right: Any) -> Any:
    """The matrix product."""
    return left @ right if library(left, right) is np else matmul(left, right)


def add_by(values: Any, labels: Any, size: int) -> Any:
    """Sums of the rows that share each label."""
    if library(values, labels) is not np:
        return jax.ops.segment_sum(values, labels, size)
    if values.size > 2**16:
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
    xp = library(above, below)
    return xp.where(below > 0, above / xp.where(below > 0, below, 1), 0)


def inverse(matrix: Any) -> Any:
    """The inverse in any units. A ridge at the level of rounding keeps that of a singular matrix finite."""
    xp = library(matrix)
    size = xp.abs(matrix.diagonal())
    units = xp.outer(*[xp.where(size > 0, size, 1) ** -0.5] * 2)
    return (
        xp.linalg.inv(
            matrix * units + 32 * xp.finfo(matrix.dtype).eps * xp.eye(len(matrix), dtype=matrix.dtype)
        )
        * units
    )
