"""Metropolis moves on a latent path, which keep every observed link of every wave.

Each move reverses one link over an interval of time. That adds two flips, drops two, or shifts one. Runs of
such moves are first accepted one by one under a cheap stand-in for the path's density, in which links evolve
independently. The true density then accepts or rejects the whole run, so the stand-in affects only the speed
(the surrogate transition method).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxnet.meetings.kernels.counts import count_links
from jaxnet.meetings.kernels.paths import Path, Waves, path_log_density, time_in_periods, timeline
from jaxnet.meetings.kernels.utility import Indices, linear_gain
from jaxnet.runtime.random import short_key

_LONGEST_RUN = 128
_ADD, _DROP = 0.3, 0.5  # the shares of proposals; the rest shift a flip


class MoveInfo(NamedTuple):
    """The share of runs accepted, and of runs that ended with no room for two more flips."""

    acceptance: Float[Array, ""]
    crowding: Float[Array, ""]


class _StandIn(NamedTuple):
    log_rate: Float[Array, "zones 2 cells"]  # of leaving each state: before the waves, in each period, after
    pull: Float[Array, "cells periods"]  # the log density gained in a unit of time spent linked
    activity: Float[Array, " cells"]  # the chance that a proposal to add flips picks this link
    pace: Float[Array, " cells"]  # the inverse of a proposed interval's mean length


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

    A run is cut short at `longest_run(path)` moves.
    """
    rounds = jnp.asarray(rounds, path.time.dtype)
    stand_in = _stand_in(indices, waves, rounds)
    slots, cumulative, key = len(path.time), jnp.cumsum(stand_in.activity), short_key(key)

    def one_run(number: Array, state: tuple) -> tuple:
        current, density, accepted, crowded = state
        uniform = 1 - jax.random.uniform(
            jax.random.fold_in(key, number), (longest_run(path) + 1, 5), rounds.dtype
        )
        cells = jnp.searchsorted(cumulative, uniform[:, 4] * cumulative[-1]).astype(path.cell.dtype)

        def one_move(move: Array, state: tuple[Path, Array]) -> tuple[Path, Array]:
            moved, change = _move(stand_in, waves, state[0], cells[move], uniform[move])
            return moved, state[1] + change

        # Run 0 makes no move and only scores the path, so that the density is compiled once.
        length = jnp.where(number > 0, jnp.minimum(run_length, longest_run(path)), 0)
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


def longest_run(path: Path) -> int:
    """The most moves in a run. Its random numbers are drawn together, before it starts."""
    return min(2 * path.time.shape[-1], _LONGEST_RUN)


def _stand_in(indices: Indices, waves: Waves, rounds: Array) -> _StandIn:
    """Rates for each link with all others frozen halfway between the waves. It must not read the path."""
    fixed = jnp.where(indices.counted[None], indices.weights(), 0)
    links = jnp.asarray(waves.links, rounds.dtype)

    def rough_log_density(halfway: Array, before: Array, after: Array, count: Array) -> tuple[Array, Array]:
        # Kept off zero, where a root has no slope.
        counts = {name: each + 0.05 for name, each in count_links(indices.counts, halfway).items()}
        gain, weights = linear_gain(indices, halfway) + indices.degree_gain(counts), fixed
        if indices.meeting_terms:
            weights *= jnp.exp(jnp.stack([indices.opportunity(jnp.array(g), counts) for g in (0, 1)]))
        occupancy = jnp.stack([1 - halfway, halfway])
        meetings = jnp.maximum(count, 1e-3) * weights / jnp.sum(occupancy * weights)
        rate = meetings * jax.nn.sigmoid(jnp.stack([gain, -gain]))
        log_rate = jnp.log(jnp.maximum(rate, 1e-15))
        changes = jnp.maximum(jnp.stack([after - before, before - after]), 0)
        return jnp.sum(changes * log_rate - occupancy * rate), log_rate

    halfway = (links[:-1] + links[1:]) / 2
    pull, log_rate = jax.vmap(jax.grad(rough_log_density, has_aux=True))(
        halfway, links[:-1], links[1:], rounds
    )
    if not waves.directed:
        pull += pull.mT
    pull, log_rate = pull.reshape(waves.periods, -1).T, log_rate.reshape(waves.periods, 2, -1)

    pace = 2 + jnp.abs(pull).mean(axis=1)
    rate = jnp.exp(log_rate).mean(axis=0)
    open_ended = ~(jnp.asarray(waves.observed)[0] & jnp.asarray(waves.observed)[-1]).ravel()
    excursions = rate[0] * rate[1] / pace + open_ended * (rate[0] + links[0].ravel() / 2)
    activity = jnp.where(indices.counted.ravel(), jnp.minimum(excursions, 2), 0)
    early = jnp.broadcast_to(waves.prior_odds.astype(rate.dtype), (1, *rate.shape))
    zones = jnp.concatenate([early, log_rate, jnp.zeros_like(early)])
    return _StandIn(zones, pull, activity / activity.sum(), pace)


def _move(
    stand_in: _StandIn, waves: Waves, path: Path, new_cell: Array, uniform: Float[Array, " 5"]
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
    zone = jnp.clip(jnp.floor(ends) + 1, 0, periods + 1).astype(jnp.int32)
    leaves = linked ^ jnp.arange(2) ^ is_old  # the state that the flip at each end leaves
    change = jnp.sum(jnp.where(is_old, -1, 1) * stand_in.log_rate[zone, leaves, cell])
    span = jnp.diff(time_in_periods(ends, periods), axis=0)[0]
    change += (1 - 2 * linked) * jnp.sum(span * stand_in.pull[cell])

    # The chance of adding these two flips, over that of dropping them again.
    anchors = jnp.sum((ends > 0) & (ends < periods))
    adding = _ADD * stand_in.activity[cell] * anchors * pace / (2 * periods)
    odds = jnp.log(adding * (count + 2 * add) / _DROP) - pace * length
    ratio = change + jnp.where(add, -odds, jnp.where(drop, odds, 0))

    exists = jnp.where(add, count + 2 <= len(slots), count > 0) & (ends[0] < ends[1])
    clear = jnp.where(drop, jnp.isfinite(clearance), length < clearance)
    others = same_link & (add | (slots != slot)) & ~(drop & (slots == partner))
    allowed = exists & clear & _keeps_waves(waves, cell, ends, others, path.time)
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
