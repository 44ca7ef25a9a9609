"""Simulated moments with a weak penalty from the prior, in NumPy or JAX. Unknowns z are in units of the prior.

Each step simulates the statistics at opposite pairs of points, spread as widely as z is uncertain. A regression gives
their mean μ, their slope D, and the variance Σ that the line leaves. The step solves D'Σ⁻¹ (s - μ) = z for the observed
s, and the variance is (D'Σ⁻¹D + I)⁻¹. Whatever bends within the estimate's own error thus counts as noise: a line
fitted at one point would be too sure of itself, and along a bent ridge it would have many roots.

The estimate is the mean over the later half of the steps, whose scatter measures the Monte Carlo error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnet.numerics.arrays import dot, library, ratio, while_loop
from jaxnet.numerics.sandwich import inverse

FEWEST_STEPS, MOST_STEPS = 12, 48
STEADY, TOLERABLE = 0.15, 0.25  # Monte Carlo errors in standard errors: enough to stop, and to report
_REGRESSIONS = 4
_UNUSUAL = 4.0  # standard deviations of a simulation's squared distance from the line
_FIRST, _WIDEST, _LONGEST_STEP = 0.1, 1.0, 1.0  # as effects on a typical pair's log odds
_WHOLE_STEPS, _LATER_STEP = 4, 0.6
_DAMPING = np.append(0, np.geomspace(1e-2, 1e10, 80))

Vector: TypeAlias = Float[Any, " d"]
Square: TypeAlias = Float[Any, "d d"]


class Search(NamedTuple):
    """Where to `start`, the `effect` of a unit of each unknown on a typical pair, and white `directions` to move in."""

    start: Vector
    effect: Vector
    directions: Float[Any, "pairs d"]


class Line(NamedTuple):
    """What the simulations around a point show. `gap` is the observed statistics less their mean."""

    point: Vector
    gap: Float[Any, " q"]
    slope: Float[Any, "q d"]
    variance: Float[Any, "q q"]


class MatchedMoments(NamedTuple):
    """The estimate and its variance, and Hansen's J as `misfit` on `freedom` degrees.

    In standard errors, `noise` is the Monte Carlo error and `ratios` how far a further step would move.
    """

    point: Vector
    variance: Square
    misfit: Float[Any, ""]
    freedom: Float[Any, ""]
    noise: Vector
    ratios: Vector
    steps: Int[Any, ""]

    @property
    def converged(self) -> Bool[Any, ""]:
        """Whether another seed would give nearly the same estimate."""
        return (self.noise < TOLERABLE).all() & (abs(self.ratios) < TOLERABLE).all()


class _Progress(NamedTuple):
    lines: Line  # the latest, newest first
    targets: Float[Any, "steps d"]  # where each of them puts the estimate
    point: Vector
    variance: Square  # of the next step's points
    steps: Int[Any, ""]


def match_moments(
    simulate: Callable[[Float[Any, "draws d"], Int[Any, " draws"]], Float[Any, "draws q"]],
    observed: Float[Any, " q"],
    search: Search,
) -> MatchedMoments:
    """Solve the moments. `simulate(points, streams)` shares its random numbers within each stream.

    It is traceable if `observed` is JAX's, and otherwise loops in Python.
    """
    xp, pairs = library(observed), len(search.directions)
    start, effect, directions = (xp.asarray(each, observed.dtype) for each in search)

    def advance(state: _Progress) -> _Progress:
        values, vectors = xp.linalg.eigh(state.variance * xp.outer(effect, effect))
        reach = xp.minimum(xp.sqrt(abs(values)), _WIDEST)
        shifts = dot(dot(directions, vectors * reach[None]), vectors.T) / effect[None]
        shifts, streams = xp.concatenate([shifts, -shifts]), xp.arange(2 * pairs) % pairs
        mean, slope, noise = _regress(
            simulate(state.point[None] + shifts, state.steps * pairs + streams), shifts
        )
        line = Line(state.point, observed - mean, slope, noise)
        variance, force, *_, narrow = _solve(line, pairs)
        step = _damped_step(variance, force, effect)
        latest = (line, state.point + step), (state.lines, state.targets)
        lines, targets = jax.tree.map(lambda new, old: xp.concatenate([new[None], old[:-1]]), *latest)
        # Whole steps would zigzag in a model that fits badly, since the weights move with the point.
        point = state.point + xp.where(state.steps < _WHOLE_STEPS, step, _LATER_STEP * step)
        return _Progress(lines, targets, point, (state.variance + narrow) / 2, state.steps + 1)

    def unfinished(state: _Progress) -> Any:
        found = _pooled(state, pairs)
        steady = (found.noise < STEADY).all() & found.converged
        return (state.steps < FEWEST_STEPS) | ((state.steps < MOST_STEPS) & ~steady)

    d, q = len(start), len(observed)
    blank = Line(
        *(xp.zeros((MOST_STEPS // 2, *shape), start.dtype) for shape in [(d,), (q,), (q, d), (q, q)])
    )
    first = _Progress(blank, blank.point, start, xp.diag((_FIRST / effect) ** 2), xp.zeros((), np.int32))
    return _pooled(while_loop(unfinished, advance, first), pairs)


def inflation(misfit: Any, freedom: Any) -> Any:
    """The factor on Σ at which Hansen's test would just pass, by Wilson and Hilferty's 95% point of chi-squared."""
    spread = (2 / (9 * freedom)) ** 0.5
    return library(misfit).maximum(misfit / (freedom * (1 - spread**2 + 1.645 * spread) ** 3), 1)


def _regress(found: Float[Any, "draws q"], shifts: Float[Any, "draws d"]) -> tuple[Any, Any, Any]:
    """The statistics' mean, their slope in the shifts and the variance that is left, by reweighted least squares.

    Past a tipping point closure fills the network. Such simulations are far from the data, and so count less.
    """
    xp, origin = library(found), found[0]
    found, weight = found - origin[None], xp.ones_like(shifts[:, :1])  # what never varies is exactly zero
    rows = xp.concatenate([weight, shifts], axis=1)
    for _ in range(_REGRESSIONS):
        fitted = dot(inverse(dot(rows.T, weight * rows)), dot((weight * rows).T, found))
        left = found - dot(rows, fitted)
        noise = dot(left.T, weight * left) / (weight.sum() - len(fitted))
        distance = xp.sum(dot(left, _weights(noise, len(found) // 2)) * left, axis=1, keepdims=True)
        usual = xp.median(distance)
        limit = usual + _UNUSUAL * xp.sqrt(2 * usual + 2)
        weight = (limit / xp.maximum(distance, limit)) ** 2
    return origin + fitted[0], fitted[1:].T, noise


def _damped_step(variance: Square, force: Vector, effect: Vector) -> Vector:
    """Newton's step, damped as Levenberg and Marquardt do until no effect moves too far."""
    xp = library(variance)
    values, vectors = xp.linalg.eigh(variance * xp.outer(effect, effect))
    shrunk = values[None] / (1 + xp.asarray(_DAMPING, values.dtype)[:, None] * abs(values)[None])
    steps = dot(shrunk * dot(force / effect, vectors)[None], vectors.T)
    return steps[xp.argmax(abs(steps).max(axis=1) <= _LONGEST_STEP)] / effect


def _solve(line: Line, pairs: int) -> tuple[Square, Vector, Any, Any, Square]:
    """The variance, the force that it turns into Newton's step, J and its degrees, and the unwidened variance."""
    xp, (point, gap, slope, noise) = library(*line), line
    weights, prior = _weights(noise, pairs), xp.eye(len(point), dtype=point.dtype)
    information, score = dot(dot(slope.T, weights), slope), dot(dot(gap, weights), slope)
    variance = inverse(information + prior)
    left = gap - dot(slope, dot(variance, score - point))
    misfit = dot(dot(left, weights), left)
    freedom = xp.maximum(xp.sum(weights * noise) - xp.trace(prior - variance), 1)
    factor = inflation(misfit, freedom)
    return inverse(information / factor + prior), score / factor - point, misfit, freedom, variance


def _weights(variance: Float[Any, "q q"], pairs: int) -> Float[Any, "q q"]:
    """Σ⁻¹, with a ridge for the statistics that repeat each other and for the noise in Σ."""
    xp = library(variance)
    scale = xp.outer(*[ratio(1.0, xp.sqrt(variance.diagonal()))] * 2)
    return inverse(variance * scale + xp.eye(len(scale), dtype=scale.dtype) / (2 * pairs)) * scale


def _pooled(state: _Progress, pairs: int) -> MatchedMoments:
    """The result from the later half of the steps."""
    xp, dtype = library(state.point), state.point.dtype
    count, age = xp.maximum(state.steps // 2, 2), xp.arange(len(state.lines.point))

    def mean(values: Any, among: Any = age < count) -> Any:
        return dot(xp.moveaxis(values, 0, -1), among.astype(dtype)) / among.sum().astype(dtype)

    line = jax.tree.map(mean, state.lines)
    variance, force, misfit, freedom, _ = _solve(line, pairs)
    point, se = mean(state.targets), xp.sqrt(variance.diagonal())
    # Steps that follow each other are alike, which shows as a difference between the two halves.
    scatter = xp.sqrt(mean((state.targets - point[None]) ** 2) / (count - 1).astype(dtype))
    noise = xp.maximum(scatter, abs(mean(state.targets, age < count // 2) - point) / 2)
    ratios = (line.point + dot(variance, force) - point) / se
    return MatchedMoments(point, variance, misfit, freedom, noise / se, ratios, state.steps)
