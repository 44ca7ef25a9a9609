"""Metropolis moves on a latent path, which keep every observed link of every wave.

Each move reverses one link over an interval of time. That adds two flips, drops two, or shifts one. Runs of
such moves are first accepted one by one under a cheap stand-in for the path's density.
The true density then accepts or rejects the whole run, so the stand-in affects only the speed
(the surrogate transition method).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxnet.meetings.kernels import stand_in as stand_ins
from jaxnet.meetings.kernels.paths import Path, Waves, path_log_density, timeline
from jaxnet.meetings.kernels.utility import Indices
from jaxnet.runtime.random import short_key

_LONGEST_RUN, _LONGEST_LARGE_RUN = 128, 1024
LARGE = 16  # nodes, past which the true density costs far more than a move
_ADD, _DROP = 0.3, 0.5  # the shares of proposals; the rest shift a flip


class MoveInfo(NamedTuple):
    """The share of runs accepted, and of runs that ended with no room for two more flips."""

    acceptance: Float[Array, ""]
    crowding: Float[Array, ""]


def move_path(
    indices: Indices,
    waves: Waves,
    path: Path,
    rounds: Float[ArrayLike, " periods"],
    key: PRNGKeyArray,
    runs: int | Int[Array, ""],
    run_length: int | Int[Array, ""] = 16,
) -> tuple[Path, MoveInfo]:
    """A path after `runs` runs of `run_length` moves. It leaves the path's posterior invariant.

    A run is cut short at `longest_run(waves, path)` moves.
    """
    rounds = jnp.asarray(rounds, path.time.dtype)
    stand_in = (stand_ins.of_pairs if is_large(waves) else stand_ins.of_links)(indices, waves, rounds)
    slots, cumulative, key = len(path.time), jnp.cumsum(stand_in.activity), short_key(key)

    def one_run(number: Array, state: tuple) -> tuple:
        current, density, accepted, crowded = state
        uniform = 1 - jax.random.uniform(
            jax.random.fold_in(key, number), (longest_run(waves, path) + 1, 5), rounds.dtype
        )
        cells = jnp.searchsorted(cumulative, uniform[:, 4] * cumulative[-1]).astype(path.cell.dtype)

        def one_move(move: Array, state: tuple[Path, Array]) -> tuple[Path, Array]:
            moved, change = _move(stand_in, waves, state[0], cells[move], uniform[move])
            return moved, state[1] + change

        # Run 0 makes no move and only scores the path, so that the density is compiled once.
        length = jnp.where(number > 0, jnp.minimum(run_length, longest_run(waves, path)), 0)
        proposal, expected = jax.lax.fori_loop(0, length, one_move, (current, jnp.zeros_like(density)))
        proposed = path_log_density(indices, waves, timeline(waves, proposal, indices.wide), rounds)
        accept = jnp.log(uniform[-1, 0]) < proposed - density - expected
        current = jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposal, current)
        full = jnp.isfinite(current.time).sum() + 2 > slots
        counted = number > 0
        return (
            current,
            jnp.where(accept, proposed, density),
            accepted + (accept & counted),
            crowded + (full & counted),
        )

    zero = jnp.zeros((), rounds.dtype)
    path, _, accepted, crowded = jax.lax.fori_loop(0, runs + 1, one_run, (path, zero - jnp.inf, zero, zero))
    return path, MoveInfo(accepted / jnp.maximum(runs, 1), crowded / jnp.maximum(runs, 1))


def is_large(waves: Waves) -> bool:
    """Whether the network is large enough to repay the dearer stand-in, and longer runs."""
    return jnp.shape(waves.links)[-1] > LARGE


def longest_run(waves: Waves, path: Path) -> int:
    """The most moves in a run. Its random numbers are drawn together, before it starts."""
    return min(2 * path.time.shape[-1], _LONGEST_LARGE_RUN if is_large(waves) else _LONGEST_RUN)


def _move(
    stand_in: stand_ins.StandIn, waves: Waves, path: Path, new_cell: Array, uniform: Float[Array, " 5"]
) -> tuple[Path, Float[Array, ""]]:
    """One Metropolis step under the stand-in. Returns the path and the change in its log density."""
    periods, slots = waves.periods, jnp.arange(len(path.time), dtype=jnp.int32)
    count = jnp.isfinite(path.time).sum(dtype=jnp.int32)
    add, drop = uniform[0] <= _ADD, uniform[0] > 1 - _DROP

    # One end of the interval is a new time or an old flip. The other lies a random way off, or at the
    # link's next flip in that direction.
    slot = jnp.maximum(jnp.ceil(uniform[1] * count).astype(jnp.int32) - 1, 0)
    cell = jnp.where(add, new_cell, path.cell[slot])
    anchor = jnp.where(add, uniform[1] * periods, jnp.where(count > 0, path.time[slot], 0))
    forward = uniform[2] > 0.5
    direction, pace = jnp.where(forward, 1, -1), stand_in.pace[cell]
    ahead = direction * (path.time - anchor)
    same_link = (path.cell == cell) & (slots < count)
    ahead = jnp.where(same_link & (ahead > 0), ahead, jnp.inf)
    partner, clearance = jnp.argmin(ahead).astype(jnp.int32), jnp.min(ahead)
    length = jnp.where(drop, clearance, -jnp.log(2 * uniform[2] - forward) / pace)
    end = jnp.where(drop, path.time[partner], anchor + direction * length)
    ends = jnp.stack([jnp.minimum(anchor, end), jnp.maximum(anchor, end)])

    earlier = jnp.sum(same_link & (path.time <= ends[0]), dtype=jnp.int32)
    linked = (waves.origin.ravel()[cell] + earlier) & 1
    is_old = drop | (~add & (jnp.arange(2) == 1 - forward))
    change, known = stand_ins.reversal(stand_in, waves, path, cell, ends, linked, is_old)

    # The chance of adding these two flips, over that of dropping them again.
    anchors = jnp.sum((ends > 0) & (ends < periods))
    adding = _ADD * stand_in.activity[cell] * anchors * pace / (2 * periods)
    odds = jnp.log(adding * (count + 2 * add) / _DROP) - pace * length
    ratio = change + jnp.where(add, -odds, jnp.where(drop, odds, 0))

    exists = jnp.where(add, count + 2 <= len(slots), count > 0) & (ends[0] < ends[1])
    clear = jnp.where(drop, jnp.isfinite(clearance), length < clearance)
    others = same_link & (add | (slots != slot)) & ~(drop & (slots == partner))
    allowed = exists & clear & known & _keeps_waves(waves, cell, ends, others, path.time)
    accept = allowed & (jnp.log(uniform[3]) < ratio)

    def put(path: Path, slot: Array, cell: Array, time: Array, when: Array) -> Path:
        chosen = (slots == slot) & when & accept
        return Path(jnp.where(chosen, cell, path.cell), jnp.where(chosen, time, path.time))

    moved = put(put(path, count, cell, anchor, add), jnp.where(add, count + 1, slot), cell, end, ~drop)
    # The last two flips fill the holes, the later hole first.
    later, sooner = jnp.maximum(slot, partner), jnp.minimum(slot, partner)
    last, next_to_last = count - 1, jnp.where(later == count - 2, count - 1, count - 2)
    moved = put(moved, later, path.cell[last], path.time[last], drop)
    moved = put(moved, sooner, path.cell[next_to_last], path.time[next_to_last], drop)
    time = jnp.where(accept & drop & (slots >= count - 2), jnp.inf, moved.time)
    return Path(moved.cell, time), jnp.where(accept, change, 0)


def _keeps_waves(waves: Waves, cell: Array, ends: Array, others: Array, time: Array) -> Bool[Array, ""]:
    """Whether the interval holds no observed wave, and leaves at most one flip beyond each end."""
    periods = waves.periods
    seen = jnp.asarray(waves.observed).reshape(periods + 1, -1)[:, cell]
    covered = (ends[0] <= jnp.arange(periods + 1)) & (jnp.arange(periods + 1) <= ends[1])
    doubled = ((ends[0] < 0) & (time < 0)) | ((ends[1] > periods) & (time > periods))
    in_range = (ends[0] > -1) & (ends[1] < periods + 1) & (ends[1] > 0) & (ends[0] < periods)
    return in_range & ~jnp.any(seen & covered) & ~jnp.any(others & doubled)
