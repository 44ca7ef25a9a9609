"""Cheap models of a path, under which its moves are first tried. They affect only the sampler's speed.

Each freezes the rest of the network halfway between the waves, and must not read the path. In one, links evolve
independently. In the other the two links of a pair evolve together, which in a large network lets hundreds of
moves pass between two evaluations of the true density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxnet.meetings.kernels.counts import count_links
from jaxnet.meetings.kernels.paths import Path, Waves, time_in_periods
from jaxnet.meetings.kernels.utility import Indices, linear_gain

_LEAST_RATE = 1e-15


class StandIn(NamedTuple):
    """Arrays have an axis `returned` for the state of the link in return. Its length is 1 if that is ignored."""

    log_rate: Float[
        Array, "zones returned 2 cells"
    ]  # of leaving each state: before the waves, in each period, after
    pull: Float[Array, "cells returned periods"]  # the log density gained in a unit of time spent linked
    activity: Float[Array, " cells"]  # the chance that a proposal to add flips picks this link
    pace: Float[Array, " cells"]  # the inverse of a proposed interval's mean length


def of_links(indices: Indices, waves: Waves, rounds: Array) -> StandIn:
    """Links that evolve independently."""

    def rough_log_density(halfway: Array, before: Array, after: Array, count: Array) -> tuple[Array, Array]:
        meetings, gain, occupancy = _frozen(indices, halfway, count)
        rate = meetings * jax.nn.sigmoid(jnp.stack([gain, -gain]))
        log_rate = jnp.log(jnp.maximum(rate, _LEAST_RATE))
        changes = jnp.maximum(jnp.stack([after - before, before - after]), 0)
        return jnp.sum(changes * log_rate - occupancy * rate), log_rate

    links = jnp.asarray(waves.links, rounds.dtype)
    pull, log_rate = jax.vmap(jax.grad(rough_log_density, has_aux=True))(
        (links[:-1] + links[1:]) / 2, links[:-1], links[1:], rounds
    )
    pull = pull if waves.directed else pull + pull.mT
    return _assemble(indices, waves, log_rate[:, None], pull[:, None], jnp.ones_like(pull)[:, None])


def of_pairs(indices: Indices, waves: Waves, rounds: Array) -> StandIn:
    """Pairs that evolve independently. What a link does to other pairs is a constant pull on it."""

    def rough_log_density(halfway: Array, before: Array, after: Array, count: Array) -> tuple[Array, tuple]:
        meetings, gain, _ = _frozen(indices, halfway, count)
        gain = gain[None] + (jnp.arange(2)[:, None, None] - halfway.T[None]) * indices.mutual[None]
        rate = jnp.maximum(meetings[None] * jax.nn.sigmoid(jnp.stack([gain, -gain], axis=1)), 1e-9)
        # The chance that a chain of two states ends in the other, from each.
        speed = rate.sum(axis=1, keepdims=True)
        leaves = jnp.minimum(-jnp.expm1(-speed) * rate / speed, 1 - 1e-6)
        moved = jnp.stack([(1 - before) * after, before * (1 - after)])[None]
        stayed = jnp.stack([(1 - before) * (1 - after), before * after])[None]
        shares = jax.lax.stop_gradient(jnp.stack([1 - halfway.T, halfway.T]))
        return jnp.sum(shares[:, None] * (moved * jnp.log(leaves) + stayed * jnp.log1p(-leaves))), (
            rate,
            shares,
        )

    links = jnp.asarray(waves.links, rounds.dtype)
    pull, (rate, shares) = jax.vmap(jax.grad(rough_log_density, has_aux=True))(
        (links[:-1] + links[1:]) / 2, links[:-1], links[1:], rounds
    )
    pull = pull if waves.directed else pull + pull.mT
    pull = pull[:, None] - (rate[:, :, 1] - rate[:, :, 0]) - (rate[:, 1] - rate[:, 0]).mT
    return _assemble(indices, waves, jnp.log(rate), pull, shares)


def reversal(
    stand_in: StandIn, waves: Waves, path: Path, cell: Array, ends: Array, linked: Array, is_old: Array
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The change in log density if a link, now `linked` between two times, is reversed there; and if it is known.

    `is_old` says at which `ends` a flip goes; at the others one comes. The change is known if the link in return
    flips at most twice meanwhile. That holds for a move exactly when it holds for its inverse.
    """
    periods, size = waves.periods, len(waves.origin)

    def zone(time: Array) -> Int[Array, "..."]:
        return jnp.clip(jnp.floor(time) + 1, 0, periods + 1).astype(jnp.int32)

    leaves, sign = linked ^ jnp.arange(2) ^ is_old, jnp.where(is_old, -1, 1)
    if stand_in.pull.shape[1] == 1:
        span = jnp.diff(time_in_periods(ends, periods), axis=0)[0]
        change = jnp.sum(sign * stand_in.log_rate[zone(ends), 0, leaves, cell])
        return change + (1 - 2 * linked) * jnp.sum(span * stand_in.pull[cell, 0]), jnp.array(True)

    mirror = jax.lax.rem(cell, jnp.int32(size)) * size + jax.lax.div(cell, jnp.int32(size))
    time = jnp.where(path.cell == mirror, path.time, jnp.inf)
    inside = (time > ends[0]) & (time < ends[1])
    flips = jnp.sum(inside, dtype=jnp.int32)
    returned = (waves.origin.ravel()[mirror] + jnp.sum(time <= ends[0], dtype=jnp.int32)) & 1
    first, last = jnp.min(jnp.where(inside, time, ends[1])), jnp.max(jnp.where(inside, time, ends[0]))
    turns = jnp.stack([first, jnp.where(flips > 1, last, ends[1])])

    change = jnp.sum(sign * stand_in.log_rate[zone(ends), returned ^ (flips & jnp.arange(2)), leaves, cell])
    theirs = stand_in.log_rate[zone(turns), :, returned ^ jnp.arange(2), mirror]
    spans = jnp.diff(time_in_periods(jnp.concatenate([ends[:1], turns, ends[1:]]), periods), axis=0)
    gained = jnp.sum(spans * stand_in.pull[cell, returned ^ jnp.array([0, 1, 0])])
    gained += jnp.sum(jnp.where(jnp.arange(2) < flips, theirs[:, 1] - theirs[:, 0], 0))
    return change + (1 - 2 * linked) * gained, flips <= 2


def _frozen(indices: Indices, halfway: Array, rounds: Array) -> tuple[Array, Array, Array]:
    """Each pair's expected meetings without and with a link, its marginal utility, and its time in each state."""
    # Kept off zero, where a root has no slope.
    counts = {name: each + 0.05 for name, each in count_links(indices.counts, halfway).items()}
    weights = jnp.where(indices.counted[None], indices.weights(), 0)
    if indices.meeting_terms:
        weights *= jnp.exp(jnp.stack([indices.opportunity(jnp.array(g), counts) for g in (0, 1)]))
    gain = indices.with_degrees(linear_gain(indices, halfway), counts)
    occupancy = jnp.stack([1 - halfway, halfway])
    return jnp.maximum(rounds, 1e-3) * weights / jnp.sum(occupancy * weights), gain, occupancy


def _assemble(indices: Indices, waves: Waves, log_rate: Array, pull: Array, shares: Array) -> StandIn:
    """Arrays by period and state of the link in return, which has these `shares` of the time, as a stand-in."""
    log_rate, pull, shares = (each.reshape(*each.shape[:-2], -1) for each in (log_rate, pull, shares))
    pace = 2 + jnp.sum(shares * jnp.abs(pull), axis=1).mean(axis=0)
    rate = jnp.sum(shares[:, :, None] * jnp.exp(log_rate), axis=1).mean(axis=0)
    open_ended = ~(jnp.asarray(waves.observed)[0] & jnp.asarray(waves.observed)[-1]).ravel()
    start = jnp.asarray(waves.links, rate.dtype)[0].ravel()
    excursions = rate[0] * rate[1] / pace + open_ended * (rate[0] + start / 2)
    activity = jnp.where(indices.counted.ravel(), jnp.minimum(excursions, 2), 0)
    early = jnp.broadcast_to(waves.prior_odds.astype(rate.dtype), (1, *log_rate.shape[1:]))
    zones = jnp.concatenate([early, log_rate, jnp.zeros_like(early)])
    return StandIn(zones, pull.T, activity / activity.sum(), pace)
