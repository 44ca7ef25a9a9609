"""Regression on listed rows with any effects absorbed, in NumPy or JAX, in memory that grows with the rows.

A row's index is x'β, plus its offset, plus one effect from each factor. Conjugate gradients find each Newton step,
and take the effects out of each regressor, so no dummy column is ever made.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxnet.dyadic.kernels.conjugate import conjugate_gradients
from jaxnet.dyadic.kernels.effects import step_taken
from jaxnet.numerics.arrays import add_by, dot, library, map_rows, ratio, while_loop
from jaxnet.numerics.distributions import DISTRIBUTIONS, Link, PerRow
from jaxnet.numerics.sandwich import inverse, solve_information
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise

Levels = Float[Any, " levels"]
Vector = Float[Any, " p+levels"]  # the coefficients, then the effects

_NEAR = 1e-4  # in standard errors, before the last step


@jax.tree_util.register_dataclass
@dataclass(
    frozen=True, eq=False
)  # not a module of Equinox, whose method calls would outweigh a small product
class Factors:
    """Each row's level in each factor, among `size` levels in all. On the host, a sparse `matrix` is quicker."""

    codes: tuple[Int[Any, " rows"], ...]
    size: int = field(metadata={"static": True})
    matrix: Any = None

    def on_host(self) -> "Factors":
        """The same, with the matrix."""
        if not self.codes:
            return self
        columns = np.stack(self.codes, axis=1, dtype=np.int32).ravel()
        starts = np.arange(0, len(columns) + 1, len(self.codes), dtype=np.int32)
        matrix = sparse.csr_array((np.ones(len(columns)), columns, starts), (len(starts) - 1, self.size))
        return Factors(self.codes, self.size, (matrix, matrix.T))

    def spread(self, effects: Levels) -> PerRow:
        """The sum of each row's effects."""
        if self.matrix is not None:
            return self.matrix[0] @ effects
        return sum((effects[code] for code in self.codes), start=effects[:0].sum())

    def totals(self, values: PerRow) -> Levels:
        """The sum over the rows of each level."""
        if self.matrix is not None:
            return self.matrix[1] @ values
        blank = library(values).zeros(self.size, values.dtype)
        return sum((add_by(values, code, self.size) for code in self.codes), start=blank)

    def solve(self, weight: PerRow, noise: Levels, right: Levels, goal: Any) -> Levels:
        """The effects whose weighted totals are `right`, until the squared error left is below `goal`."""
        if len(self.codes) < 2:
            return noise * right
        ridge = _ridge(noise)
        return conjugate_gradients(
            lambda effects: self.totals(weight * self.spread(effects)) + ridge * effects,
            lambda rest: noise * rest,
            right,
            goal,
        )


class ListedPairs(NamedTuple):
    """The rows of a regression. One whose `count` is 0 is left out."""

    regressors: Float[Any, "p rows"]
    outcome: PerRow
    count: PerRow
    offset: PerRow
    factors: Factors

    def predictor(self, parameters: Vector) -> PerRow:
        """The design, dummies included, times a vector."""
        p = len(self.regressors)
        return dot(parameters[:p], self.regressors) + self.factors.spread(parameters[p:])

    def fitted(self, parameters: Vector) -> PerRow:
        """The index, and 0 on the rows left out."""
        return (self.predictor(parameters) + self.offset) * (self.count > 0)

    def totals(self, values: PerRow) -> Vector:
        """The transposed design times a value for each row."""
        return library(values).concatenate([dot(self.regressors, values), self.factors.totals(values)])


class ListedInformation(NamedTuple):
    """The information of all parameters, with the effects eliminated to a relative `tolerance`.

    `noise` is one over each level's weight, `loadings` are the effects that fit each regressor best, `net` is what
    they leave of it, and `profile` is Σ weight net net'.
    """

    factors: Factors
    weight: PerRow
    noise: Levels
    loadings: Float[Any, "p levels"]
    net: Float[Any, "p rows"]
    profile: Float[Any, "p p"]
    tolerance: float

    @classmethod
    def of(cls, rows: ListedPairs, weight: PerRow, tolerance: float = 1e-7) -> "ListedInformation":
        """The information at these weights."""
        xp, factors, net = library(weight), rows.factors, rows.regressors
        noise, loadings = ratio(1.0, factors.totals(weight)), xp.zeros((len(net), factors.size), weight.dtype)
        tolerance = max(tolerance, 10 * float(xp.finfo(weight.dtype).eps))

        def loading(regressor: PerRow) -> Levels:
            goal = tolerance**2 * dot(weighted := weight * regressor, regressor)
            return factors.solve(weight, noise, factors.totals(weighted), goal)

        if loadings.size:
            loadings = map_rows(loading, net)
            net = net - map_rows(factors.spread, loadings)
        return cls(factors, weight, noise, loadings, net, dot(net * weight[None], net.T), tolerance)

    def solve(self, right: Vector) -> Vector:
        """information⁻¹ right."""
        own, rest = right[: len(self.profile)], right[len(self.profile) :]
        coef = solve_information(self.profile, own - dot(self.loadings, rest))
        goal = self.tolerance**2 * dot(rest, self.noise * rest)
        effects = self.factors.solve(self.weight, self.noise, rest, goal) - dot(coef, self.loadings)
        return library(right).concatenate([coef, effects])


def informative_rows(rows: ListedPairs, link: Link) -> Bool[Any, " rows"]:
    """Drop, repeatedly, the rows of each level whose outcomes all lie at one limit, such as 0."""
    factors, (low, high) = rows.factors, DISTRIBUTIONS[link].limits

    def prune(state: tuple) -> tuple:
        above, below = (factors.totals(state[0] * each) for each in (rows.outcome > low, rows.outcome < high))
        kept = state[0] * (factors.spread((above * below == 0).astype(above.dtype)) == 0)
        return kept, (kept != state[0]).any()

    return while_loop(lambda state: state[1], prune, (rows.count, np.True_))[0] > 0


def fit_listed(rows: ListedPairs, plain: ListedInformation, link: Link) -> Maximum:
    """Newton's method on all parameters. `plain` is the information with each row's count for its weight."""
    xp, p, distribution = library(rows.outcome), len(rows.regressors), DISTRIBUTIONS[link]
    # The search sees regressors that the effects hardly explain, and a likelihood that is free of units.
    unit = dispersion(rows, link)
    search = rows._replace(regressors=plain.net, count=rows.count / unit)

    def evaluate(parameters: Vector) -> Evaluation:
        loglik, residual, weight = distribution.newton_terms(
            search.fitted(parameters), rows.outcome, search.count
        )
        score = search.totals(residual)
        return Evaluation(loglik, score, (_newton_step(search, weight, score),))

    level = distribution.index_of(dot(rows.count, rows.outcome) / rows.count.sum())
    coef = solve_information(plain.profile, dot(plain.net, rows.count * (level - rows.offset)))
    maximum = maximise(evaluate, _start(search, coef, link), solve=step_taken, max_steps=200, tolerance=_NEAR)
    found = maximum.coef + maximum.information[0]
    parameters = xp.concatenate([found[:p], found[p:] - dot(found[:p], plain.loadings)])
    return maximum._replace(coef=parameters, loglik=maximum.loglik * unit, information=None)


def dispersion(rows: ListedPairs, link: Link) -> Float[Any, ""]:
    """The outcome's variance over the one that the model gives its mean: 1 for whole links."""
    distribution, share = DISTRIBUTIONS[link], rows.count / rows.count.sum()
    typical = distribution.response(distribution.index_of(average := dot(share, rows.outcome)))
    return dot(share, (rows.outcome - average) ** 2) * typical.slope / typical.density


def _newton_step(rows: ListedPairs, weight: PerRow, score: Vector) -> Vector:
    """One rough solve for all parameters, where eliminating the effects would take one for each regressor."""
    xp, p, noise = library(weight), len(rows.regressors), ratio(1.0, rows.factors.totals(weight))
    own = inverse(dot(rows.regressors * weight[None], rows.regressors.T))
    ridge = xp.pad(_ridge(noise), (p, 0))

    def roughly(rest: Vector) -> Vector:
        return xp.concatenate([dot(own, rest[:p]), noise * rest[p:]])

    if not rows.factors.codes:
        return roughly(score)
    # A step need not be more exact than the quadratic that it solves, whose error is the square of the indices'.
    error = dot(score, roughly(score))
    goal = error * xp.clip(
        xp.maximum(error / weight.sum() / 10, ratio(_NEAR**4, error)), xp.finfo(weight.dtype).eps, 0.01
    )
    return conjugate_gradients(
        lambda step: rows.totals(weight * rows.predictor(step)) + ridge * step, roughly, score, goal
    )


def _ridge(noise: Levels) -> Levels:
    """The effects' information is singular, and rounding must not grow along its null space."""
    return ratio(library(noise).finfo(noise.dtype).eps ** (2 / 3), noise)


def _start(rows: ListedPairs, coef: Float[Any, " p"], link: Link) -> Vector:
    """These coefficients, and effects that match the levels' means, one factor after another."""
    xp, distribution, size = library(rows.outcome), DISTRIBUTIONS[link], rows.factors.size
    parameters = xp.concatenate([coef, xp.zeros(size, coef.dtype)])
    for code in rows.factors.codes:
        mean = distribution.response(rows.fitted(parameters)).mean
        seen, *sums = (add_by(rows.count * each, code, size) for each in (1, rows.outcome, mean))
        wanted, found = (distribution.index_of(ratio(each, seen)) for each in sums)
        gap = xp.nan_to_num(wanted - found, posinf=0, neginf=0)
        parameters = parameters + xp.concatenate([0 * coef, gap])
    return parameters
