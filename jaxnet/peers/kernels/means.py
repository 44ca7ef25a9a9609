"""The mean over a node's peers, W x, on a sparse network."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from jaxnet.runtime.padding import bucket, pad, power_of_two, round_up

_BUNDLE = 8
_SMALL = 512  # nodes. A fit of so few takes a thousandth of the time that compiling it does


class PeerMeans(eqx.Module):
    """A sparse matrix W as a traceable function. Build it with `from_sparse`.

    Each node's links are stored in bundles of eight, so that a product mostly gathers and seldom scatters.
    """

    peer: Int[Array, "8 bundles"]
    weight: Float[Array, "8 bundles"]
    owner: Int[Array, " bundles"]

    @classmethod
    def from_sparse(cls, matrix: Any) -> "PeerMeans":
        """From a SciPy matrix, such as `row_normalised(net)`. Like sizes get equal shapes."""
        matrix = sparse.csr_array(matrix)
        degree = np.diff(matrix.indptr)
        bundles = -(-degree // _BUNDLE)
        size = _padded_bundles(int(bundles.sum()), padded_length(len(degree)))
        first_slot = _BUNDLE * (np.cumsum(bundles) - bundles)
        slot = np.repeat(first_slot - matrix.indptr[:-1], degree) + np.arange(matrix.nnz)
        peer, weight = np.zeros(size * _BUNDLE, np.int32), np.zeros(size * _BUNDLE)
        peer[slot], weight[slot] = matrix.indices, matrix.data
        owner = pad(np.repeat(np.arange(len(degree), dtype=np.int32), bundles), size, fill=len(degree) - 1)
        return cls(*jax.device_put((peer.reshape(size, -1).T, weight.reshape(size, -1).T, owner)))

    def __call__(self, values: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """W values. Rows beyond those of the matrix are nodes without links."""
        # Left free, XLA fuses whatever made the values into the gather, and works it out again for each link.
        flat = jax.lax.optimization_barrier(jnp.reshape(values, (len(values), -1)))
        parts = (
            weight[:, None].astype(flat.dtype)
            * flat.at[peer].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for peer, weight in zip(self.peer, self.weight, strict=True)
        )
        totals = jax.ops.segment_sum(sum(parts), self.owner, len(flat), indices_are_sorted=True)
        return totals.reshape(values.shape)


def padded_length(count: int) -> int:
    """Of the nodes. Once they are most of the time, less padding is worth more compiling."""
    if count <= _SMALL:
        return power_of_two(2 * max(count, 64) - 1)
    return bucket(count) if count < 2**12 else min(round_up(count), bucket(count))


def _padded_bundles(count: int, rows: int) -> int:
    """In a small network they follow the rows, so that villages of like size and any density share compiled code."""
    return power_of_two(2 * max(count, 2 * rows) - 1) if rows <= _SMALL else padded_length(count)
