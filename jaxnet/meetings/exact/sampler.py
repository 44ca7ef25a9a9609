"""One step of the exact sampler: moves on every path, then a Hamiltonian move on the unknowns.

The mass matrix is the curvature given the paths, which is what the Hamiltonian move has to cross. NumPyro's
own adaptation would learn the wider, marginal posterior, and then need many more gradients for each move.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxnet.meetings.exact.stretches import Stretches
from jaxnet.meetings.exact.target import Target
from jaxnet.meetings.kernels.moves import is_large, longest_run, move_path
from jaxnet.meetings.kernels.paths import Path
from jaxnet.meetings.priors import COEF, EXPECTED_ROUNDS
from jaxnet.runtime.precision import matmul
from jaxnet.runtime.random import quick_key, short_key
from jaxnet.runtime.tiling import tile_size

CLIMBING_STEPS = 10  # the first of warm-up: Newton steps on the starting paths
_MOVES_PER_FLIP, _EXTRA_MOVES, _FEWEST_RUNS = 4, 64, 3
_RUN_ACCEPTANCE, _LEAP_ACCEPTANCE = 0.65, 0.75
# Where the density is dear, longer runs that fail more often get further for each evaluation.
_LARGE_RUN_ACCEPTANCE, _LARGE_RUNS = 0.4, (2, 32)
# A quarter turn, π/2, would give an independent draw. Going further offsets the paths' pull on the unknowns.
_TRAJECTORY = (1.5, 2.7)
_MOST_LEAPS = 16
_PATHS_AT_ONCE = 32
_DIVERGENCE = 1000.0

Slope = Callable[[Float[Array, " d"]], tuple[Float[Array, ""], Float[Array, " d"]]]


class Tuning(NamedTuple):
    """What warm-up learns."""

    curvature: Float[Array, "d d"]
    log_step: Float[Array, ""]
    run_length: Float[Array, " batches"]
    moves: Float[Array, " batches"]  # on each path, in each step


class State(NamedTuple):
    """A chain. `crowding` is the share of each batch's paths that had no room to grow in the last step.

    An `anchored` chain begins at an estimate: in place of climbing, it waits there while its paths settle.
    """

    position: Float[Array, " d"]
    paths: tuple[Path, ...]
    tuning: Tuning
    step: Int[Array, ""]
    key: PRNGKeyArray
    diverging: Bool[Array, ""]
    crowding: Float[Array, " batches"]
    anchored: Bool[Array, ""]


def start(target: Target, paths: tuple[Path, ...], key: PRNGKeyArray, at: np.ndarray | None = None) -> State:
    """A chain at this position, or else at the prior's median."""
    size, each = len(target.centre), np.ones(len(paths))
    tuning = Tuning(*jax.device_put((np.eye(size), np.array(-0.7), 32 * each, _EXTRA_MOVES * each)))
    position, number, diverging, crowding, anchored = jax.device_put(
        (np.zeros(size) if at is None else at, np.int32(0), np.False_, 0 * each, np.bool_(at is not None))
    )
    return State(position, paths, tuning, number, quick_key(key), diverging, crowding, anchored)


def step(target: Target, state: State, warmup: Int[ArrayLike, ""]) -> State:
    """The next state. The first `warmup` steps also tune the sampler, and are not draws from the posterior."""
    key, used = jax.random.split(state.key)
    path_key, leap_key, spread_key = jax.random.split(short_key(used), 3)
    number, position = state.step, state.position
    tuning_now, climbing = number < warmup, number < jnp.minimum(CLIMBING_STEPS, warmup)
    paths, accepted, crowding = sweep(target, state, path_key, active=~climbing | state.anchored)
    lines = target.timelines(paths)
    slope = jax.jit(lambda point: target.density_and_slope(point, lines))

    def measure() -> tuple[Array, Array]:
        gradient, curvature = curvature_at(lambda point: slope(point)[1], position)
        old = state.tuning.curvature
        curvature = old + jnp.where(climbing, 1, 0.3) * (
            jnp.where(jnp.isfinite(curvature), curvature, old) - old
        )
        root = _root(curvature)
        # Chains leave the climb apart from each other, so that R-hat can tell whether they meet again.
        scatter = 1.5 * (number == CLIMBING_STEPS - 1) * jax.random.normal(spread_key, position.shape)
        newton = _bounded(target, position, matmul(root, ~state.anchored * matmul(gradient, root) + scatter))
        return curvature, jnp.where(climbing, position + newton, position)

    due = (number % jnp.maximum(jnp.floor_divide(warmup, 12), 10) == 0) & (number < 0.85 * warmup)
    curvature, position = jax.lax.cond(climbing | due, measure, lambda: (state.tuning.curvature, position))
    leapt, chance, diverging = _leap(slope, position, _root(curvature), state.tuning.log_step, leap_key)
    position = jnp.where(climbing & state.anchored, position, leapt)

    rate = jnp.where(tuning_now & ~climbing, (number + 1.0) ** -0.6, 0).astype(position.dtype)
    longest = jnp.array(
        [longest_run(each.waves, path) for each, path in zip(target.batches, paths, strict=True)]
    )
    wanted = jnp.array(
        [_LARGE_RUN_ACCEPTANCE if is_large(each.waves) else _RUN_ACCEPTANCE for each in target.batches]
    )
    flips = jnp.stack([jnp.isfinite(path.time).sum(axis=1).mean(dtype=position.dtype) for path in paths])
    tuning = Tuning(
        curvature,
        jnp.minimum(state.tuning.log_step + 2 * rate * (chance - _LEAP_ACCEPTANCE), 0.2),
        jnp.clip(state.tuning.run_length * jnp.exp(3 * rate * (accepted - wanted)), 4, longest),
        jnp.where(
            tuning_now,
            0.8 * state.tuning.moves + 0.2 * (_MOVES_PER_FLIP * flips + _EXTRA_MOVES),
            state.tuning.moves,
        ),
    )
    return State(position, paths, tuning, number + 1, key, diverging, crowding, state.anchored)


def sweep(
    target: Target, state: State, key: PRNGKeyArray, active: bool | Array = True
) -> tuple[tuple[Path, ...], Float[Array, " batches"], Float[Array, " batches"]]:
    """Move every path at the chain's position. Also returns each batch's acceptance rate and crowding."""
    sites, results = target.sites(state.position), []
    for number, (batch, paths) in enumerate(zip(target.batches, state.paths, strict=True)):
        keys = jax.random.split(jax.random.fold_in(key, number), len(paths.time) + 1)
        moves = state.tuning.moves[number]
        runs = jnp.ceil(moves / state.tuning.run_length[number])
        runs = jnp.clip(runs, *_LARGE_RUNS) if is_large(batch.waves) else jnp.maximum(runs, _FEWEST_RUNS)
        moves = jnp.minimum(moves, runs * state.tuning.run_length[number])
        # Some sweeps have short runs, for the networks in which the stand-in is poor.
        share = jnp.minimum(jax.random.uniform(keys[-1], maxval=5), 1)
        runs, length = (active * runs).astype(jnp.int32), jnp.ceil(share * moves / runs).astype(jnp.int32)

        def move(item: tuple[Stretches, Path, Array], runs: Array = runs, length: Array = length) -> tuple:
            stretch, path, key = item
            rounds = sites[EXPECTED_ROUNDS][stretch.group, stretch.periods]
            indices = stretch.regressors.indices(sites[COEF])
            return move_path(indices, stretch.waves, path, rounds, key, runs, length)

        at_once = tile_size(len(paths.time), 1 if is_large(batch.waves) else _PATHS_AT_ONCE)
        paths, info = jax.lax.map(
            move, (batch, paths, keys[:-1]), batch_size=at_once if at_once > 1 else None
        )
        results.append((paths, info.acceptance.mean(), info.crowding.mean()))
    moved, accepted, crowding = zip(*results, strict=True)
    return moved, jnp.stack(accepted), jnp.stack(crowding)


def curvature_at(gradient: Callable[[Array], Array], position: Array) -> tuple[Array, Float[Array, "d d"]]:
    """The gradient and minus the Hessian, by differences: a second derivative would double the compile time."""
    size = jnp.finfo(position.dtype).eps ** 0.45
    offsets = size * jnp.eye(len(position) + 1, len(position), k=-1, dtype=position.dtype)
    slopes = jax.lax.map(gradient, position[None] + offsets)
    change = (slopes[:1] - slopes[1:]) / size
    return slopes[0], (change + change.T) / 2


def _root(curvature: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """R with RR' the inverse of the curvature, made positive and no flatter than the prior."""
    values, vectors = jnp.linalg.eigh(curvature)
    return vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), 1))[None]


def _bounded(target: Target, position: Array, change: Array) -> Array:
    """The change, shortened so that no term's effect and no unknown moves by much."""
    _, effect = jax.jvp(lambda point: target.sites(point)[COEF] * target.units, (position,), (change,))
    return jnp.nan_to_num(change / jnp.maximum(jnp.abs(jnp.append(effect, 2 * change)).max(), 1))


def _leap(
    slope: Slope, position: Array, root: Array, log_step: Array, key: PRNGKeyArray
) -> tuple[Array, ...]:
    """A Hamiltonian move: the new position, the chance that it had of acceptance, and whether it diverged."""
    momentum_key, other_key = jax.random.split(key)
    momentum = jax.random.normal(momentum_key, position.shape)
    turn, shrink, threshold = jax.random.uniform(other_key, (3,))
    duration = _TRAJECTORY[0] + turn * (_TRAJECTORY[1] - _TRAJECTORY[0])
    # A small step now and then frees a chain from a region of high curvature.
    size = jnp.exp(log_step) * jnp.minimum(0.2 + 8 * shrink, 1)
    leaps = jnp.clip(jnp.round(duration / size), 1, _MOST_LEAPS).astype(jnp.int32)

    def leapfrog(number: Array, state: tuple) -> tuple:
        point, momentum, force, first_energy, _ = state
        length = jnp.where(number > 0, size, 0)  # turn 0 only scores the start, so `slope` is compiled once
        momentum += length / 2 * force
        point += length * matmul(root, momentum)
        density, gradient = slope(point)
        force = matmul(gradient, root)
        momentum += length / 2 * force
        energy = jnp.sum(momentum**2) / 2 - density
        return point, momentum, force, jnp.where(number > 0, first_energy, energy), energy

    zero = jnp.zeros((), position.dtype)
    end, _, _, first, last = jax.lax.fori_loop(
        0, leaps + 1, leapfrog, (position, momentum, 0 * momentum, zero, zero)
    )
    error = jnp.where(jnp.isnan(last - first), jnp.inf, last - first)
    chance = jnp.minimum(jnp.exp(-error), 1)
    return jnp.where(threshold < chance, end, position), chance, error > _DIVERGENCE
