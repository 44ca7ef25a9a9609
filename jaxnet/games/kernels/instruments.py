"""The instrumented estimator, and its test that survives weak instruments.

The first stage is made of the links that it then explains, so beliefs are endogenous. What people would expect if
nobody cared about the network depends on the covariates alone, and serves as their instrument. The estimate solves
Σ Z_ij (G_ij - p_ij(θ; first-stage beliefs)) = 0, where Z is the score's weight at those expectations.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxnet.games.kernels.estimators import Estimate
from jaxnet.games.kernels.first_stage import Sample, expected_sample, first_stage
from jaxnet.games.kernels.game import Beliefs, Coef, Game
from jaxnet.games.kernels.robust import Dependence, Sums, layers
from jaxnet.games.kernels.smoothers import Smoother, Unsmoothed
from jaxnet.games.kernels.variance import Expansion, Matrix, Slopes, expansion, link_sum
from jaxnet.links.rules import (
    LinkCounts,
    LinkOdds,
    PerCell,
    fit_links,
    linear_index,
    link_odds,
    share_of_link,
)
from jaxnet.numerics.arrays import dot, library
from jaxnet.numerics.diagnosis import is_identified
from jaxnet.numerics.sandwich import inverse, inverse_root, solve_information
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise

_ROOT = 1e-3  # the most that the moments may miss by, in standard errors


class Instruments(NamedTuple):
    """The fit without network terms, and what follows from it.

    Attributes:
        plain, sigma: That fit, and its link probabilities.
        beliefs, expected: The first stage on the data, and on the networks that `sigma` would give.
        values: Z, rotated so that the moments of independent links have unit variance.
        at_beliefs: The plain fit, expanded at the first stage's beliefs.
    """

    plain: Maximum
    sigma: PerCell
    beliefs: Beliefs
    expected: Beliefs
    values: Slopes
    at_beliefs: Expansion


class Solution(NamedTuple):
    """Where the moments are nearest to zero, with one coefficient held fixed or none.

    Attributes:
        step: Newton's step from there to a root in all coefficients. It is the moments times `inverse`.
        curvature: Column k, over its diagonal entry, is how the others follow if coefficient k is moved.
        distance: What remains of the moments, in standard errors.
    """

    coef: Coef
    step: Coef
    inverse: Matrix
    fitted: Expansion
    curvature: Matrix
    distance: Float[Array, ""]
    loglik: Float[Array, ""]
    converged: Bool[Array, ""]

    def sums(self, values: Slopes, column: Any = None) -> Sums:
        """The step, or one column of it, as sums over links. `values` are the instruments'."""
        weights = dot(values, self.inverse if column is None else self.inverse[:, column][:, None])
        return Sums(weights, self.fitted, values, self.coef)

    @property
    def is_root(self) -> Bool[Array, ""]:
        """Whether every moment is zero."""
        return self.converged & (self.distance < _ROOT * (1 if self.coef.dtype == jnp.float64 else 100))


class RobustTest(NamedTuple):
    """A statistic that is about Student's t with `df` degrees of freedom if the hypothesis is true."""

    statistic: Float[Array, ""]
    df: Float[Array, ""]
    converged: Bool[Array, ""]


def make_instruments(game: Game, sample: Sample, smoother: Smoother) -> Instruments:
    """Fit the model without network terms, and take the statistics that it leads one to expect."""
    covariates = game.covariates * (np.array(game.feature_of) < 0)[None]
    plain = fit_links(covariates, sample.counts, game.mirror, game.rule, game.shocks, offset=game.offset)
    beliefs = first_stage(game, smoother, sample)
    odds = link_odds(game.direct_index(plain.coef), game.mirror, game.rule, game.shocks)
    at_beliefs = expansion(game, plain.coef, game.design(beliefs), odds)
    sigma = at_beliefs.probability * (game.pairs > 0)
    expected = first_stage(game, smoother, expected_sample(game, sample, sigma))
    fitted = expansion(game, plain.coef, game.design(expected), odds)
    gram = link_sum(game, sample.counts.observed * fitted.noise, fitted.slope, fitted.slope)
    values = dot(fitted.slope, inverse_root(gram))
    return Instruments(plain, sigma, beliefs, expected, values, at_beliefs)


def solve_moments(
    game: Game,
    counts: LinkCounts,
    beliefs: Beliefs,
    values: Slopes,
    start: Coef,
    fixed: Int[ArrayLike, ""],
    steps: int,
) -> Solution:
    """Gauss-Newton on the sum of the squared moments. Coefficient number `fixed`, unless -1, keeps its start."""
    xp = library(start)
    free, design = xp.arange(len(start)) != fixed, game.design(beliefs)

    def odds_at(coef: Coef) -> LinkOdds:
        return link_odds(linear_index(design, coef, game.offset), game.mirror, game.rule, game.shocks)

    def evaluate(coef: Coef) -> Evaluation:
        odds = odds_at(coef)
        moments = share_of_link(game.rule) * dot(counts.links - counts.observed * xp.exp(odds.log_p), values)
        # An undirected link's two cells have one instrument, and each brings its own side of the derivative.
        density = counts.observed * xp.exp(odds.log_p + odds.log_q) * odds.slope
        jacobian = dot(values.T, density[:, None] * design)
        return Evaluation(-xp.sum(moments**2) / 2, dot(moments, jacobian) * free, (jacobian, moments))

    def gauss_newton(found: tuple[Matrix, Coef], score: Coef) -> Coef:
        return solve_information(dot(found[0].T, found[0]) * xp.outer(free, free), score)

    # Rounding in the moments grows with the links, and a test needs far fewer digits than an estimate.
    tolerance = xp.where(free.all(), 1e-6, 1e-3) * (1 if start.dtype == xp.float64 else 30)
    found = maximise(evaluate, start, solve=gauss_newton, max_steps=steps, tolerance=tolerance)
    jacobian, moments = found.information
    curvature = solve_information(dot(jacobian.T, jacobian), xp.eye(len(start), dtype=start.dtype))
    undo, odds = dot(jacobian, curvature), odds_at(found.coef)
    fitted = expansion(game, found.coef, design, odds)
    loglik = share_of_link(game.rule) * xp.sum(
        counts.links * odds.log_p + (counts.observed - counts.links) * odds.log_q
    )
    distance = xp.linalg.norm(moments)
    return Solution(
        found.coef,
        dot(moments, undo),
        undo,
        fitted,
        curvature,
        distance,
        loglik,
        found.converged,
    )


@eqx.filter_jit
def instrumented(
    game: Game, sample: Sample, smoother: Smoother | None = None, dependence: Dependence | None = None
) -> Estimate:
    """The instrumented estimate. With `dependence`, its variance allows for sociability of nodes and of types.

    A Wald interval from that variance misleads if the instruments are weak: invert `anderson_rubin` instead.
    """
    smoother = Unsmoothed() if smoother is None else smoother
    instruments = make_instruments(game, sample, smoother)
    found = solve_moments(
        game, sample.counts, instruments.beliefs, instruments.values, instruments.plain.coef, -1, 60
    )
    vcov = layers(game, sample, smoother, dependence, found.sums(instruments.values)).total()
    sound = instruments.plain.converged & found.is_root & jnp.all(vcov.diagonal() > 0)
    sound &= is_identified(solve_information(found.curvature, jnp.eye(len(vcov), dtype=vcov.dtype)), 0 * vcov)
    maximum = instruments.plain._replace(coef=found.coef, loglik=found.loglik, converged=sound)
    return Estimate(found.coef, vcov, sound, instruments.beliefs, maximum)


@eqx.filter_jit
def anderson_rubin(
    game: Game,
    sample: Sample,
    column: Int[ArrayLike, ""],
    value: Float[ArrayLike, ""],
    smoother: Smoother | None = None,
    dependence: Dependence | None = None,
) -> RobustTest:
    """Test that coefficient number `column` is `value`, however weak its instrument (Anderson and Rubin 1949).

    The other coefficients are fitted at that value, and the moment that remains is divided by its standard error.
    """
    smoother = Unsmoothed() if smoother is None else smoother
    instruments = make_instruments(game, sample, smoother)
    start = instruments.plain.coef.at[column].set(value)
    found = solve_moments(game, sample.counts, instruments.beliefs, instruments.values, start, column, 60)
    variance = layers(game, sample, smoother, dependence, found.sums(instruments.values, column))
    return RobustTest(found.step[column] / jnp.sqrt(variance.variances()[0]), variance.df[0], found.converged)


def strength_sums(
    game: Game, counts: LinkCounts, values: Slopes, plain: Expansion, columns: list[int]
) -> Sums:
    """For each of these columns, a sum whose variance is 1 / F, for the first-stage F of its instrument.

    It is the slope of the belief on the instrument, with the other terms netted out of both (Sanderson and
    Windmeijer 2016). `plain` is the model without network effects, at the first stage's beliefs.
    """
    jacobian = link_sum(game, counts.observed * plain.noise, values, plain.slope)
    curvature = inverse(dot(jacobian.T, jacobian))
    feedback = (curvature / curvature.diagonal()[:, None])[columns]
    return Sums(dot(values, dot(jacobian, curvature[:, columns])), plain, values, feedback, direct=False)
