"""Maximum likelihood by the method of scoring."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxnet.numerics.sandwich import solve_information

_SHORTEST_STEP = 2.0**-30


class Evaluation(NamedTuple):
    """A log likelihood at one point. `information` is a p x p matrix, or what a custom `solve` takes."""

    loglik: Float[Array, ""]
    score: Float[Array, " p"]
    information: Any


class Maximum(NamedTuple):
    """Where scoring stopped. `steps` counts evaluations of the likelihood."""

    coef: Float[Array, " p"]
    loglik: Float[Array, ""]
    information: Any
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


class _Point(NamedTuple):
    coef: Float[Array, " p"]
    value: Evaluation
    direction: Float[Array, " p"]
    decrement: Float[Array, ""]


_State = tuple[_Point, Float[Array, ""], Int[Array, ""]]


def maximise(
    evaluate: Callable[[Float[Array, " p"]], Evaluation],
    start: Float[Array, " p"],
    *,
    solve: Callable[[Any, Float[Array, " p"]], Float[Array, " p"]] = solve_information,
    max_steps: int | Int[Array, ""] = 500,
    tolerance: float | Float[Array, ""] | None = None,
) -> Maximum:
    """Climb from `start` by steps of information⁻¹ score, halving those that do not improve.

    The test of convergence is on score' information⁻¹ score, the squared distance to the maximum in standard
    errors, so it does not depend on units. `tolerance` is that distance, by default as small as rounding
    allows. A point where the likelihood is NaN counts as no improvement. Traceable; it never raises.
    """
    start, evaluate = jnp.asarray(start), jax.jit(evaluate)
    goal = _goal(start, tolerance)

    def attempt(state: _State) -> _State:
        return _advance(state, evaluate(_next(state)), solve)

    # The loop's first turn evaluates the start, so that `evaluate` is compiled once.
    first = _first_state(start, jax.eval_shape(evaluate, start))
    return _result(
        jax.lax.while_loop(lambda state: _unfinished(state, goal, max_steps), attempt, first), goal
    )


def maximise_on_host(
    evaluate: Callable[[Float[Array, " p"]], Evaluation],
    start: Float[Array, " p"],
    *,
    solve: Callable[[Any, Float[Array, " p"]], Float[Array, " p"]] = solve_information,
    max_steps: int = 500,
    tolerance: float | None = None,
) -> Maximum:
    """`maximise` with its loop in Python, so that `evaluate` can stream data, show progress and be interrupted."""
    start = jnp.asarray(start)
    value, goal = evaluate(start), _goal(start, tolerance)
    state = _first_state(start, value)
    while True:
        state, coef, unfinished, maximum = _turn(state, jax.block_until_ready(value), goal, max_steps, solve)
        if not unfinished:
            return maximum
        value = evaluate(coef)


@functools.partial(jax.jit, static_argnames="solve")
def _turn(state: _State, value: Evaluation, goal: Any, max_steps: int, solve: Callable) -> tuple:
    state = _advance(state, value, solve)
    return state, _next(state), _unfinished(state, goal, max_steps), _result(state, goal)


def _goal(start: Array, tolerance: float | Array | None) -> Any:
    least = 100 * jnp.finfo(start.dtype).eps
    return least if tolerance is None else jnp.maximum(tolerance**2, least)


def _first_state(start: Array, like: Evaluation) -> _State:
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
    infinity = np.full((), np.inf, start.dtype)
    nowhere = _Point(start, blank._replace(loglik=-infinity), np.zeros(start.shape, start.dtype), infinity)  # type: ignore[arg-type]
    return nowhere, np.ones((), start.dtype), np.zeros((), int)  # type: ignore[return-value]


def _unfinished(state: _State, goal: Any, max_steps: int | Array) -> Bool[Array, ""]:
    best, length, steps = state
    return ~(best.decrement < goal) & (length > _SHORTEST_STEP) & (steps < max_steps)


def _next(state: _State) -> Float[Array, " p"]:
    best, length, _ = state
    return best.coef + length * best.direction


def _advance(state: _State, value: Evaluation, solve: Callable) -> _State:
    """The state after `value` was found at its next point."""
    best, length, steps = state
    direction = solve(value.information, value.score)
    trial = _Point(_next(state), value, direction, jnp.sum(value.score * direction))
    # Near the top, rounding hides any gain in the likelihood, and only the score can tell.
    gain = value.loglik - best.value.loglik
    rounding = 64 * jnp.finfo(best.coef.dtype).eps * (1 + jnp.abs(value.loglik))
    better = (gain > rounding) | ((gain > -rounding) & (trial.decrement < best.decrement))
    better &= jnp.isfinite(trial.decrement)
    # A slope that has reversed by over a half means zigzag: the information understates the curvature.
    overshot = jnp.sum(value.score * best.direction) < -0.5 * best.decrement
    length = jnp.where(better & ~overshot, jnp.minimum(2 * length, 1), length / 2)
    return jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best), length, steps + 1


def _result(state: _State, goal: Any) -> Maximum:
    best, length, steps = state
    # In float32, or on huge data, rounding in the score can block the last steps: a stall that close counts.
    stalled_at_top = (length <= _SHORTEST_STEP) & (
        best.decrement < 10 * jnp.finfo(best.coef.dtype).eps ** 0.5
    )
    return Maximum(
        best.coef, best.value.loglik, best.value.information, (best.decrement < goal) | stalled_at_top, steps
    )
