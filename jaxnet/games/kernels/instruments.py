"""The instrumented estimator, and its test that survives weak instruments.

The first stage is made of the links that it then explains, so beliefs are endogenous. What people would expect if
nobody cared about the network depends on the covariates alone, and serves as their instrument. The estimate solves
Σ Z_ij (G_ij - p_ij(θ; first-stage beliefs)) = 0, where Z is the score's weight at those expectations.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxnet.games.kernels.estimators import Estimate
from jaxnet.games.kernels.first_stage import Sample, expected_sample, first_stage
from jaxnet.games.kernels.game import Beliefs, Coef, Game
from jaxnet.games.kernels.robust import Dependence, Layers, Sums, layers
from jaxnet.games.kernels.smoothers import Smoother, Unsmoothed
from jaxnet.games.kernels.variance import Expansion, Matrix, Slopes, expand, link_sum, through_beliefs
from jaxnet.links.rules import LinkCounts, PerCell, fit_links, link_odds, share_of_link
from jaxnet.numerics.arrays import dot, inverse
from jaxnet.numerics.diagnosis import is_identified
from jaxnet.numerics.sandwich import solve_information
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise
from jaxnet.runtime.precision import matmul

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

    def weights(self, values: Slopes, column: Any = None) -> Slopes:
        """The step, or one column of it, is Σ weights (G - p). `values` are the instruments'."""
        return dot(values, self.inverse if column is None else self.inverse[:, column][:, None])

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
    covariates = game.covariates * (jnp.array(game.feature_of) < 0)[None]
    plain = fit_links(covariates, sample.counts, game.mirror, game.rule, game.shocks, offset=game.offset)
    beliefs, index = first_stage(game, smoother, sample), game.direct_index(plain.coef)
    at_beliefs = expand(game, plain.coef, beliefs, index)
    sigma = at_beliefs.probability * (game.pairs > 0)
    expected = first_stage(game, smoother, expected_sample(game, sample, sigma))
    fitted = expand(game, plain.coef, expected, index)
    gram = link_sum(game, sample.counts.observed * fitted.noise, fitted.slope, fitted.slope)
    scale = jnp.sqrt(jnp.where(gram.diagonal() > 0, gram.diagonal(), 1))
    ridge = 32 * jnp.finfo(gram.dtype).eps * jnp.eye(len(gram), dtype=gram.dtype)
    root = jnp.linalg.cholesky(gram / jnp.outer(scale, scale) + ridge)
    values = matmul(fitted.slope, solve_triangular(root, jnp.diag(1 / scale), lower=True).T)
    return Instruments(plain, sigma, beliefs, expected, values, at_beliefs)


def solve_moments(
    game: Game,
    counts: LinkCounts,
    beliefs: Beliefs,
    values: Slopes,
    start: Coef,
    fixed: Int[ArrayLike, ""],
    steps: Int[ArrayLike, ""],
) -> Solution:
    """Gauss-Newton on the sum of the squared moments. Coefficient number `fixed`, unless -1, keeps its start."""
    free = jnp.arange(len(start)) != fixed

    def evaluate(coef: Coef) -> Evaluation:
        fitted = expand(game, coef, beliefs)
        moments = share_of_link(game.rule) * matmul(
            counts.links - counts.observed * fitted.probability, values
        )
        jacobian = link_sum(game, counts.observed * fitted.noise, values, fitted.slope)
        return Evaluation(-jnp.sum(moments**2) / 2, matmul(moments, jacobian) * free, (jacobian, moments))

    def gauss_newton(found: tuple[Matrix, Coef], score: Coef) -> Coef:
        return solve_information(matmul(found[0].T, found[0]) * jnp.outer(free, free), score)

    # Rounding in the moments grows with the links, and a test needs far fewer digits than an estimate.
    tolerance = jnp.where(jnp.asarray(fixed) < 0, 1e-6, 1e-3) * (1 if start.dtype == jnp.float64 else 30)
    found = maximise(evaluate, start, solve=gauss_newton, max_steps=jnp.asarray(steps), tolerance=tolerance)
    jacobian, moments = found.information
    curvature = solve_information(matmul(jacobian.T, jacobian), jnp.eye(len(start), dtype=start.dtype))
    undo, fitted = matmul(jacobian, curvature), expand(game, found.coef, beliefs)
    odds = link_odds(game.index(found.coef, beliefs), game.mirror, game.rule, game.shocks)
    loglik = share_of_link(game.rule) * jnp.sum(
        counts.links * odds.log_p + (counts.observed - counts.links) * odds.log_q
    )
    distance = jnp.linalg.norm(moments)
    return Solution(
        found.coef,
        matmul(moments, undo),
        undo,
        fitted,
        curvature,
        distance,
        loglik,
        found.converged,
    )


def _layers(
    game: Game,
    sample: Sample,
    smoother: Smoother,
    dependence: Dependence | None,
    instruments: Instruments,
    found: Solution,
    column: Any = None,
) -> Layers:
    """The variance of Newton's step from a solution: that of the estimate, or of one column's test."""
    sums = Sums(found.weights(instruments.values, column), found.fitted, instruments.values, found.coef)
    return layers(
        game, sample.counts, dependence, sums, functools.partial(through_beliefs, game, smoother, sample)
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
    vcov = _layers(game, sample, smoother, dependence, instruments, found).total()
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
    variance = _layers(game, sample, smoother, dependence, instruments, found, column)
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
