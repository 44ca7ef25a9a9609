"""How outcomes in equilibrium respond to each node's index, by the implicit function theorem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxnet.peers.kernels.game import Game, propagate
from jaxnet.runtime.precision import einsum


class Derivatives(NamedTuple):
    """Responses to a rise in index l of node i, at [i, l, m] for outcome m.

    `total` is the response of the sum over all nodes, and `own` that of i itself. `peers` is the mean
    response of i's peers, which is what comes back to a node through its peers' contextual effects.
    """

    total: Float[Array, "n r r"]
    own: Float[Array, "n r r"]
    peers: Float[Array, "n r r"]


@jax.jit
def sensitivity(game: Game, slope: Float[Array, "n r"], probes: Float[Array, "n k"]) -> Derivatives:
    """Column sums and diagonal blocks of ∂Ψ/∂index = f (I - Λ̃ W f)⁻¹, where `slope` holds the densities f.

    The matrix is never formed. Its diagonal comes from `probes` V: exactly if VV' is the identity within
    each component of the network, and otherwise without bias (see `colour_probes`).
    """
    n, r = slope.shape
    weights = jnp.concatenate([jnp.ones((n, 1), slope.dtype), probes], axis=1)
    impulse = (slope[:, :, None] * jnp.eye(r, dtype=slope.dtype)[None])[..., None] * weights[:, None, None]
    impulse = impulse.reshape(n, r, -1)
    backwards = jax.linear_transpose(game.influence, impulse)
    rows = propagate(lambda x: slope[:, :, None] * backwards(x)[0], impulse, game.newton).reshape(n, r, r, -1)
    own, peers = (einsum("nlmk,nk->nlm", rows[..., 1:], side) for side in (probes, game.means(probes)))
    return Derivatives(rows[..., 0], own, peers)


def colour_probes(mean: sparse.csr_array, most: int) -> Float[np.ndarray, "n k"]:
    """Give each node one of at most `most` columns, shared with as few of its component as can be, and a sign.

    The signs are fixed pseudo-random numbers, so that the cross terms of nodes that share a column cancel.
    """
    component = connected_components(mean, directed=False)[1]
    n, generator = len(component), np.random.default_rng(0)
    width = min(most, 1 << int(np.bincount(component).max() - 1).bit_length())
    probes = np.zeros((n, width))
    probes[np.lexsort((generator.random(n), component)), np.arange(n) % width] = generator.choice(
        [-1.0, 1.0], n
    )
    return probes
