"""Exact calculations over all 2^pairs networks on a few nodes. All are differentiable."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxnet.errors import FormulaError
from jaxnet.meetings.kernels.paths import Waves
from jaxnet.meetings.kernels.utility import Indices, flip_probabilities
from jaxnet.numerics.enumeration import all_networks, possible_links


def transition_matrix(indices: Indices) -> Float[Array, "states states"]:
    """Π, the chance of going from each network (row) to each other in one round (eq. 2). Takes no padding."""
    flips = _flips(indices)
    states = np.arange(flips.shape[1])
    neighbours = states ^ (1 << np.arange(len(flips)))[:, None]
    return jnp.diag(1 - flips.sum(axis=0)).at[states[None], neighbours].set(flips)


def stationary_distribution(indices: Indices) -> Float[Array, " states"]:
    """The π with π = Π'π, in the order of `all_networks`."""
    matrix = transition_matrix(indices)
    return jnp.linalg.solve(jnp.eye(len(matrix)) - matrix.T + 1, jnp.ones(len(matrix), matrix.dtype))


def log_likelihood(indices: Indices, waves: Waves, rounds: tuple[int, ...]) -> Float[Array, ""]:
    """The log chance of the later waves given the first (eq. 10), with unobserved links summed over.

    `rounds` holds each period's count. Π is never formed: a round costs O(pairs 2^pairs).
    """
    if waves.poisson:  # static, so this is a fault of the call and never of the data
        raise FormulaError("Enumeration needs exact counts of rounds. Build the Waves with poisson=False.")
    flips = _flips(indices)
    stay = 1 - flips.sum(axis=0)
    ego, alter = possible_links(len(indices.direct), indices.directed)
    links = jnp.asarray(waves.links, flips.dtype)[:, ego, alter]
    observed = jnp.asarray(waves.observed)[:, ego, alter]

    @jax.checkpoint
    def one_round(chance: Array, _: None) -> tuple[Array, None]:
        arriving = [
            (chance * flip).reshape(-1, 2, 1 << bit)[:, ::-1].ravel() for bit, flip in enumerate(flips)
        ]
        return chance * stay + sum(arriving), None

    chance, total = _product(1 - links[0], links[0]), jnp.zeros((), flips.dtype)
    for wave, count in enumerate(rounds, 1):
        chance = jax.lax.scan(one_round, chance, length=count)[0]
        chance *= _product(*(jnp.where(observed[wave], each, 1) for each in (1 - links[wave], links[wave])))
        total += jnp.log(chance.sum())
        chance /= chance.sum()
    return total


def _flips(indices: Indices) -> Float[Array, "pairs states"]:
    size = len(indices.direct)
    ego, alter = possible_links(size, indices.directed)
    networks = all_networks(size, directed=indices.directed)
    return jax.vmap(lambda links: flip_probabilities(indices, links)[ego, alter], out_axes=1)(networks)


def _product(
    absent: Float[ArrayLike, " pairs"], present: Float[ArrayLike, " pairs"]
) -> Float[Array, " states"]:
    """For each network, the product over pairs of one factor or the other."""
    factors = jnp.stack([absent, present], axis=1)
    product = jnp.ones(1, factors.dtype)
    for factor in factors:
        product = jnp.outer(factor, product).ravel()
    return product
