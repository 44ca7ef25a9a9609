"""Maximum likelihood by the method of scoring."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxnet.numerics.arrays import choose, library, on_host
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
    evaluate: Callable[[Any], Evaluation],
    start: Float[Array | np.ndarray, " p"],
    *,
    solve: Callable[[Any, Float[Array, " p"]], Float[Array, " p"]] = solve_information,
    max_steps: int | Int[Array, ""] = 500,
    tolerance: float | Float[Array, ""] | None = None,
) -> Maximum:
    """Climb from `start` by steps of information⁻¹ score, halving those that do not improve.

    The test of convergence is on score' information⁻¹ score, the squared distance to the maximum in standard
    errors, so it does not depend on units. `tolerance` is that distance, by default as small as rounding
    allows. A point where the likelihood is NaN counts as no improvement. It never raises.

    With a `start` of JAX's it is traceable. With one of NumPy's it loops in Python, so that `evaluate` can stream
    data, show progress and be interrupted; `solve` then gets NumPy's arrays.
    """
    goal = _goal(start, tolerance)
    if library(start) is np:
        value = on_host(evaluate(start))
        state = _first_state(start, value)
        while _unfinished(state := _advance(state, value, solve), goal, max_steps):
            value = on_host(evaluate(_next(state)))
        return _result(state, goal)
    evaluate = jax.jit(evaluate)

    def attempt(state: _State) -> _State:
        return _advance(state, evaluate(_next(state)), solve)

    # The loop's first turn evaluates the start, so that `evaluate` is compiled once.
    first = _first_state(start, jax.eval_shape(evaluate, start))
    return _result(
        jax.lax.while_loop(lambda state: _unfinished(state, goal, max_steps), attempt, first), goal
    )


def _goal(start: Any, tolerance: float | Array | None) -> Any:
    least = 100 * jnp.finfo(start.dtype).eps
    return least if tolerance is None else library(tolerance).maximum(tolerance**2, least)


def _first_state(start: Any, like: Evaluation) -> _State:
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


@np.errstate(all="ignore")
def _advance(state: _State, value: Evaluation, solve: Callable) -> _State:
    """The state after `value` was found at its next point."""
    best, length, steps = state
    xp, direction = library(best.coef), solve(value.information, value.score)
    trial = _Point(_next(state), value, direction, xp.sum(value.score * direction))
    # Near the top, rounding hides any gain in the likelihood, and only the score can tell.
    gain = value.loglik - best.value.loglik
    rounding = 64 * jnp.finfo(best.coef.dtype).eps * (1 + xp.abs(value.loglik))
    better = (gain > rounding) | ((gain > -rounding) & (trial.decrement < best.decrement))
    better &= xp.isfinite(trial.decrement)
    # A slope that has reversed by over a half means zigzag: the information understates the curvature.
    overshot = xp.sum(value.score * best.direction) < -0.5 * best.decrement
    length = xp.where(better & ~overshot, xp.minimum(2 * length, 1), length / 2)
    return choose(better, trial, best), length, steps + 1


def _result(state: _State, goal: Any) -> Maximum:
    best, length, steps = state
    # In float32, or on huge data, rounding in the score can block the last steps: a stall that close counts.
    stalled_at_top = (length <= _SHORTEST_STEP) & (
        best.decrement < 10 * jnp.finfo(best.coef.dtype).eps ** 0.5
    )
    return Maximum(
        best.coef, best.value.loglik, best.value.information, (best.decrement < goal) | stalled_at_top, steps
    )
