"""Geodesic gains for all pairs at once (Comola 2016, eq. 5), without her two searches for each pair."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxnet.runtime.precision import matmul


class Routes(NamedTuple):
    """Shortest paths from i (rows) to k (columns). Lengths beyond the search are one more than its depth.

    `gate` is the friend of i through whom a shortest path leaves, and `detour` the distance once the link
    to that friend is cut. Cutting any other link of i leaves the distance as it is.
    """

    distance: Int[Array, "n n"]
    gate: Int[Array, "n n"]
    detour: Int[Array, "n n"]


@jax.jit
def geodesic_gain(
    adjacency: Bool[ArrayLike, "n n"], values: Float[ArrayLike, " n"], step: int | Int[Array, ""]
) -> Float[Array, "n n"]:
    """Λ_ij: the sum of `values` at distance exactly `step` from i with the link ij, minus that without it.

    `adjacency` is symmetric, and may be disconnected. Pad with isolated nodes. Linear in `values`.
    """
    linked, weight = jnp.asarray(adjacency, bool), jnp.asarray(values, float)[None, :]
    distance, gate, detour = routes(linked, step)
    nodes = jnp.arange(len(linked))

    # A new link puts k at distance min(d_ik, 1 + d_jk).
    arriving = matmul(weight * (distance > step), (distance == step - 1).astype(weight.dtype))
    leaving = matmul(weight * (distance == step), (distance < step - 1).astype(weight.dtype))

    # An existing link matters only for the nodes whose gate it is.
    moved = weight * (distance == step) - weight * (detour == step)
    held = jnp.zeros_like(moved).at[nodes[:, None], gate].add(moved, mode="drop")
    return jnp.where(linked, held, arriving - leaving)


def routes(linked: Bool[Array, "n n"], depth: int | Int[Array, ""]) -> Routes:
    """A breadth-first search from every node, to `depth` steps, in O(depth n² largest degree).

    It carries the lowest and highest numbered friend of i through whom k has been reached. Once they
    differ, no single link of i is needed to reach k.
    """
    n = len(linked)
    nodes, own = jnp.arange(n, dtype=jnp.int32), jnp.eye(n, dtype=bool)
    friends, largest_degree = _friend_table(linked)

    def advance(_: Array, state: tuple[Array, Routes]) -> tuple[Array, Routes]:
        before, found = state
        ends = jax.lax.fori_loop(0, largest_degree, lambda r, e: jnp.minimum(e, before[friends[r]]), before)
        ends = jnp.where(own[:, None, :], n, ends)  # no path returns to i
        return ends, record(ends, found)

    def record(ends: Array, found: Routes) -> Routes:
        lowest, highest = ends[:, 0], -ends[:, 1]
        reached = (lowest < n) | own
        return Routes(
            found.distance + ~reached,
            jnp.where(found.gate < n, found.gate, lowest),
            found.detour + ~((lowest < highest) | own),
        )

    # The search is laid out as [k, end, i], so that a step reads whole rows. The highest is kept negated.
    ends = jnp.where(linked[:, None, :], jnp.stack([nodes, -nodes], axis=1)[:, :, None], n)
    others = (~own).astype(jnp.int32)
    first = record(ends, Routes(others, jnp.full((n, n), n, jnp.int32), others))
    _, found = jax.lax.fori_loop(1, jnp.minimum(depth, n), advance, (ends, first))
    beyond = jnp.asarray(depth + 1, jnp.int32)
    distance, detour = (jnp.where(length > n, beyond, length) for length in (found.distance, found.detour))
    return Routes(distance, found.gate.T, detour.T)


def _friend_table(linked: Bool[Array, "n n"]) -> tuple[Int[Array, "n n"], Int[Array, ""]]:
    """Row r holds each node's rth friend, or the node itself if it has no more; and the largest degree."""
    n = len(linked)
    nodes = jnp.arange(n, dtype=jnp.int32)
    rank = jnp.cumsum(linked, axis=0, dtype=jnp.int32)
    table = jnp.tile(nodes, (n, 1)).at[jnp.where(linked, rank - 1, n), nodes[None, :]]
    return table.set(jnp.tile(nodes[:, None], (1, n)), mode="drop"), jnp.max(rank)
