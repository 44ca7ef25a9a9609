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
_DISPLACEMENT = 1.0  # standard errors
_REWEIGHTINGS, _UNUSUAL = 3, 4.0  # standard deviations of a simulation's squared distance from the line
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
    variance: Square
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
    units = xp.outer(effect, effect)

    def look(point: Vector, variance: Square, number: Any) -> Line:
        values, vectors = xp.linalg.eigh(variance * units)
        reach = xp.minimum(_DISPLACEMENT * xp.sqrt(abs(values)), _WIDEST)
        shifts = dot(dot(directions, vectors * reach[None]), vectors.T) / effect[None]
        shifts, streams = xp.concatenate([shifts, -shifts]), xp.arange(2 * pairs) % pairs
        found = simulate(point[None] + shifts, number * pairs + streams)
        origin = found[0]  # so that a statistic which never varies is exactly zero
        found = found - origin[None]
        rows = xp.concatenate([xp.ones_like(shifts[:, :1]), shifts], axis=1)
        weight = xp.ones_like(rows[:, :1])
        for _ in range(_REWEIGHTINGS + 1):
            fitted = dot(inverse(dot(rows.T, weight * rows)), dot((weight * rows).T, found))
            left = found - dot(rows, fitted)
            noise = dot(left.T, weight * left) / (weight.sum() - len(fitted))
            # Past a tipping point closure fills the network. Such points are far from the data, and count less.
            distance = xp.sum(dot(left, _weights(noise, pairs)) * left, axis=1, keepdims=True)
            usual = xp.median(distance)
            weight = xp.minimum(ratio(usual + _UNUSUAL * xp.sqrt(2 * usual + 2), distance), 1) ** 2 + (
                distance == 0
            )
        return Line(point, observed - origin - fitted[0], fitted[1:].T, noise)

    def advance(state: _Progress) -> _Progress:
        line = look(state.point, state.variance, state.steps)
        variance, force, *_, narrow = _solve(line, pairs)
        # Newton's step, damped as Levenberg and Marquardt do until no effect moves too far.
        values, vectors = xp.linalg.eigh(variance * units)
        shrunk = values[None] / (1 + xp.asarray(_DAMPING, values.dtype)[:, None] * abs(values)[None])
        steps = dot(shrunk * dot(force / effect, vectors)[None], vectors.T)
        step = steps[xp.argmax(abs(steps).max(axis=1) <= _LONGEST_STEP)] / effect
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


def _solve(line: Line, pairs: int) -> tuple[Square, Vector, Any, Any, Square]:
    """The variance; the force whose product with it is Newton's step; Hansen's J; its degrees of freedom; and the
    variance before it is widened for a misfit.
    """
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
