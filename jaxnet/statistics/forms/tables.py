"""Sums over nodes, taken on tables of types.

Entry (s, t) belongs to an ego of type s and an alter of type t, with both left out of every sum exactly.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnet.runtime.precision import matmul

Table = Float[Array, "groups types types"]
PerType = Float[Array, "groups types"]


def through_others(first: Table, second: Table, counts: PerType) -> Table:
    """Σ_k first_ik second_kj over all nodes k other than i and j."""
    everyone = matmul(first * counts[:, None, :], second)
    return everyone - _diagonal(first)[:, :, None] * second - first * _diagonal(second)[:, None, :]


def column_sums(table: Table, counts: PerType) -> Table:
    """Σ_k table_kj over all nodes k other than i and j."""
    return (jnp.sum(counts[:, :, None] * table, axis=1) - _diagonal(table))[:, None, :] - table


def _diagonal(table: Table) -> PerType:
    return table.reshape(len(table), -1)[:, :: table.shape[1] + 1]


def others(counts: PerType, left_out: int = 1) -> Float[Array, "groups 1 1"]:
    """n - 1 or n - 2. In a group too small for it to be positive, the sums are empty anyway."""
    return jnp.maximum(jnp.sum(counts, axis=1) - left_out, 1)[:, None, None]
