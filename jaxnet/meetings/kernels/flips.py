"""The chain from one flip to the next, at a cost of O(n) a flip. The idle rounds between are only counted.

If a round flips some link with chance q, the wait for the next flip is geometric. So this simulator keeps every
pair's marginal utility and counts up to date, and can serve meeting weights that depend on the whole network.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxnet.meetings.kernels.counts import count_links
from jaxnet.meetings.kernels.touched import IN_BOUNDS, influence, take, touched
from jaxnet.meetings.kernels.utility import Indices, flip_chance, linear_gain
from jaxnet.runtime.precision import matmul
from jaxnet.runtime.random import short_key
from jaxnet.runtime.tiling import tile_size

# Up to this length a product with a triangle of ones is the fastest way to take running sums.
_SHORT, _BLOCK = 32, 16
# A vmapped loop copies each chain's whole table at every flip. Past this size, chains take turns on a CPU.
SIDE_BY_SIDE = 16
_GREATEST_INDEX = 60.0


class _FlipTables(NamedTuple):
    table: Float[Array, "cells columns"]  # the link, its linear gain, and its counts
    row_rates: Float[Array, " n"]  # sums of meeting weights times chances of a flip
    totals: Float[Array, " 2"]  # of those, and of the weights alone
    peaks: Float[Array, " 2"]
    left: Int[Array, ""]  # rounds
    flips: Int[Array, ""]


def simulate_flips(
    indices: Indices, links: Bool[ArrayLike, "n n"], key: PRNGKeyArray, rounds: int | Int[ArrayLike, ""]
) -> Bool[Array, "n n"]:
    """The network after `rounds` meetings."""
    in_turn = len(indices.direct) > SIDE_BY_SIDE and tile_size(2, 1) == 1
    run = jax.custom_batching.sequential_vmap(_run) if in_turn else _run
    return run(indices, jnp.asarray(links, bool), short_key(key), jnp.asarray(rounds, jnp.int32))


def pick(weights: Float[Array, " n"], uniform: Float[Array, ""]) -> Int[Array, ""]:
    """A position drawn in proportion to its weight, given a uniform draw on (0, 1]."""
    return _locate(weights, uniform)[0]


def _locate(weights: Float[Array, " n"], share: Float[Array, ""]) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """Where the running sum reaches this share of the total, and the share of that weight which it takes."""
    if len(weights) > _SHORT:
        blocks = jnp.pad(weights, (0, -len(weights) % _BLOCK)).reshape(-1, _BLOCK)
        block, share = _locate(blocks.sum(axis=1), share)
        within, share = _locate(take(blocks, block), share)
        return block * _BLOCK + within, share
    running = matmul(jnp.tri(len(weights), dtype=weights.dtype), weights)
    below = (running < share * running[-1]).astype(weights.dtype)
    position = matmul(jnp.ones_like(below), below).astype(jnp.int32)
    beyond = (take(running, position) - share * running[-1]) / take(weights, position)
    return position, jnp.clip(1 - jnp.nan_to_num(beyond), jnp.finfo(weights.dtype).eps, 1)


def _run(indices: Indices, links: Array, key: PRNGKeyArray, rounds: Array) -> Array:
    size, dtype = len(links), indices.direct.dtype
    meeting = jnp.where(indices.counted[None], indices.meeting, -jnp.inf).ravel()
    nodes, tolerance = jnp.arange(size, dtype=jnp.int32), jnp.finfo(dtype).eps ** (1 / 3)

    def odds(cells: Array, rows: Array) -> tuple[Array, Array]:
        """These pairs' log meeting weights, and their chances of a flip if they meet."""
        linked, counts = rows[:, 0] > 0.5, dict(zip(indices.counts, rows.T[2:], strict=True))
        index = take(meeting, cells + linked * jnp.int32(size**2)) + indices.opportunity(
            linked, counts, cells
        )
        return index, flip_chance(indices.with_degrees(rows[:, 1], counts), linked)

    def spell(start: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Sum the weights afresh, and flip links until rounding could tell on those sums."""
        table, left, number = start
        index, chance = odds(jnp.arange(size**2, dtype=jnp.int32), table)
        greatest = index.max()
        uniforms = 1 - jax.random.uniform(jax.random.fold_in(key, number), (4 * size, 3), dtype)

        def weigh(index: Array, chance: Array) -> tuple[Array, Array]:
            weight = jnp.exp(jnp.minimum(index - greatest, _GREATEST_INDEX))
            return weight * chance, weight

        def flip(state: _FlipTables) -> _FlipTables:
            uniform = take(uniforms, state.flips)
            any_flip = jnp.clip(state.totals[0] / state.totals[1], 1e-30, 1)
            idle = jnp.floor(jnp.log(uniform[0]) / jnp.log1p(-any_flip))
            a = pick(jnp.maximum(state.row_rates, 0), uniform[1])
            row = weigh(*odds(a * size + nodes, take(state.table.reshape(size, size, -1), a)))[0]
            b = pick(row, uniform[2])
            happens = (idle < state.left) & (take(row, b) > 0)

            cells = touched(a, b, size, indices.directed, indices.wide)
            before = take(state.table, cells)
            gains, counts = influence(indices, a, b, before[:, 0] > 0.5)
            own = (jnp.arange(len(cells)) == len(cells) - 1).astype(dtype)
            shifts = happens * (1 - 2 * before[-1, 0]) * jnp.stack([own, gains, *counts.values()], axis=1)
            # Kept as a pair of arrays: XLA would work out every exponential once for each row of a stack.
            old, new = (weigh(*odds(cells, rows)) for rows in (before, before + shifts))
            change = jax.tree.map(jnp.subtract, new, old)
            totals = state.totals + jnp.stack([matmul(jnp.ones_like(each), each) for each in change])
            return _FlipTables(
                state.table.at[cells].add(shifts, **IN_BOUNDS),
                state.row_rates.at[jax.lax.div(cells, jnp.int32(size))].add(change[0], **IN_BOUNDS),
                totals,
                jnp.maximum(state.peaks, totals),
                jnp.where(idle < state.left, state.left - idle.astype(jnp.int32) - 1, 0),
                state.flips + 1,
            )

        sums = jnp.stack(weigh(index, chance)).reshape(2, size, size).sum(axis=2)
        first = sums.sum(axis=1)

        def sound(state: _FlipTables) -> Array:
            steady = jnp.all(state.totals > tolerance * state.peaks) & (
                tolerance * state.totals[1] < first[1]
            )
            return (state.left > 0) & (state.flips < len(uniforms)) & (steady | (state.flips == 0))

        end = jax.lax.while_loop(sound, flip, _FlipTables(table, sums[0], first, first, left, jnp.int32(0)))
        return end.table, end.left, number + 1

    g = links.astype(dtype)
    columns = [g, linear_gain(indices, g), *count_links(indices.counts, g).values()]
    start = jnp.stack(columns, axis=-1).reshape(size**2, -1), rounds, jnp.int32(0)
    end = jax.lax.while_loop(lambda state: state[1] > 0, spell, start)[0][:, 0].reshape(size, size) > 0.5
    return end if indices.directed else jnp.triu(end) | jnp.triu(end).T
