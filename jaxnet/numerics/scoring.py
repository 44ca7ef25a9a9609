"""Maximum likelihood by the method of scoring."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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
    start = jnp.asarray(start)
    eps = jnp.finfo(start.dtype).eps
    goal = 100 * eps if tolerance is None else jnp.maximum(tolerance**2, 100 * eps)

    def unfinished(state: _State) -> Bool[Array, ""]:
        best, length, steps = state
        return ~(best.decrement < goal) & (length > _SHORTEST_STEP) & (steps < max_steps)

    def attempt(state: _State) -> _State:
        best, length, steps = state
        coef = best.coef + length * best.direction
        value = evaluate(coef)
        direction = solve(value.information, value.score)
        trial = _Point(coef, value, direction, jnp.sum(value.score * direction))
        # Near the top, rounding hides any gain in the likelihood, and only the score can tell.
        gain, rounding = value.loglik - best.value.loglik, 64 * eps * (1 + jnp.abs(value.loglik))
        better = (gain > rounding) | ((gain > -rounding) & (trial.decrement < best.decrement))
        better &= jnp.isfinite(trial.decrement)
        # A slope that has reversed by over a half means zigzag: the information understates the curvature.
        overshot = jnp.sum(value.score * best.direction) < -0.5 * best.decrement
        length = jnp.where(better & ~overshot, jnp.minimum(2 * length, 1), length / 2)
        return jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best), length, steps + 1

    # The loop's first turn evaluates the start, so that `evaluate` is compiled once.
    evaluate = jax.jit(evaluate)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(evaluate, start))
    infinity = jnp.full((), jnp.inf, start.dtype)
    nowhere = _Point(start, blank._replace(loglik=-infinity), jnp.zeros_like(start), infinity)
    best, length, steps = jax.lax.while_loop(
        unfinished, attempt, (nowhere, jnp.ones((), start.dtype), jnp.array(0))
    )
    # In float32, or on huge data, rounding in the score can block the last steps: a stall that close counts.
    stalled_at_top = (length <= _SHORTEST_STEP) & (best.decrement < 10 * jnp.sqrt(eps))
    converged = (best.decrement < goal) | stalled_at_top
    return Maximum(best.coef, best.value.loglik, best.value.information, converged, steps)
