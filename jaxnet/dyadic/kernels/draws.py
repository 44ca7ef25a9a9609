"""Draw networks from the dyadic model, with or without a taste for common friends or two-paths."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from jaxnet.dyadic.kernels.effects import Mask, Matrix
from jaxnet.numerics.distributions import BINARY, Link

Bits = UInt32[Array, "*blocks n words"]
Taste = Callable[..., Float[Array, "*blocks n"]]
Overlap = tuple[str, str]


def draw_links(key: PRNGKeyArray, index: Matrix, link: Link, directed: bool, rho: ArrayLike = 0.0) -> Mask:
    """Links where the index exceeds a shock. In a directed probit a pair's two shocks have correlation `rho`."""
    others = ~jnp.eye(index.shape[-1], dtype=bool)
    return jnp.broadcast_to(others, index.shape) & (index > _shocks(key, index.shape, link, directed, rho))


def gibbs_links(
    key: PRNGKeyArray,
    start: Mask,
    free: Mask,
    index: Matrix,
    taste: Taste,
    link: Link,
    directed: bool,
    *,
    sweeps: int,
    rho: ArrayLike = 0.0,
    overlaps: Sequence[Overlap] = (("out", "out"),),
) -> Mask:
    """Redraw each `free` pair `sweeps` times, given the rest of the network.

    The index of each pair (i, partner[i]) gains `taste(partner, *counts)`. Each count is that of the nodes in
    ego's and in alter's "out" or "in" links, as `overlaps` says: by default common friends, and two-paths with
    ("out", "in"). Pairs with no node in common do not enter each other's counts, so a sweep is n rounds of a
    tournament, each redrawn at once. Rows are packed into bits, which makes a count a few instructions.
    """
    n = start.shape[-1]
    node, word = jnp.arange(n), jnp.arange(-(-n // 32))

    ways = sorted({"out", *(way for overlap in overlaps for way in overlap)})

    def sweep(bits: dict[str, Bits], key: PRNGKeyArray) -> tuple[dict[str, Bits], None]:
        # A pair that is not free gets a hurdle that keeps it as it is.
        hurdle = _shocks(key, start.shape, link, directed, rho) - index
        hurdle = jnp.where(free, hurdle, jnp.where(start, -jnp.inf, jnp.inf))

        def play(round_number: Array, bits: dict[str, Bits]) -> dict[str, Bits]:
            partner = (round_number - node) % n
            shared = (
                jax.lax.population_count(bits[ego] & bits[alter][..., partner, :]) for ego, alter in overlaps
            )
            counts = [each.sum(axis=-1, dtype=jnp.uint32).astype(index.dtype) for each in shared]
            sent = taste(partner, *counts) > hurdle[..., node, partner]
            linked = {"out": sent, "in": sent[..., partner]}
            bit = (word[None, :] == partner[:, None] // 32).astype(jnp.uint32) << _place(partner)[:, None]
            bit = jnp.broadcast_to(bit, bits["out"].shape)
            return {way: jnp.where(linked[way][..., None], bits[way] | bit, bits[way] & ~bit) for way in ways}

        return jax.lax.fori_loop(0, n, play, bits), None

    place = jnp.broadcast_to(_place(node), start.shape)

    def pack(links: Mask) -> Bits:
        blank = jnp.zeros((*start.shape[:-1], len(word)), jnp.uint32)
        return blank.at[..., node // 32].add(links.astype(jnp.uint32) << place)

    packed = {way: pack(start if way == "out" else start.mT) for way in ways}
    packed, _ = jax.lax.scan(sweep, packed, jax.random.split(key, sweeps))
    return (packed["out"][..., node // 32] >> place) & 1 == 1


def _place(node: Int[Array, " n"]) -> UInt32[Array, " n"]:
    return (node % 32).astype(jnp.uint32)


def _shocks(key: PRNGKeyArray, shape: tuple[int, ...], link: Link, directed: bool, rho: ArrayLike) -> Matrix:
    shocks = BINARY[link].draw_shocks(key, shape)
    if not directed:
        return jnp.triu(shocks, 1) + jnp.triu(shocks, 1).mT
    angle = jnp.arcsin(jnp.asarray(rho, jnp.float32)) / 2
    return jnp.cos(angle) * shocks + jnp.sin(angle) * shocks.mT
