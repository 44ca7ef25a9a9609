"""The instrumented estimator, and its test that survives weak instruments.

The estimate solves Σ Z_ij (G_ij - p_ij(θ; first-stage beliefs)) = 0, for the instruments Z.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxnet.games.kernels.estimators import FittedGame
from jaxnet.games.kernels.first_stage import Sample
from jaxnet.games.kernels.game import Coef, Game
from jaxnet.games.kernels.groups import group_effects, informative, net_of_groups
from jaxnet.games.kernels.instruments import GameInstruments, PlainModel, fit_plain, make_instruments
from jaxnet.games.kernels.robust import GameDependence, LinkSums, layers
from jaxnet.games.kernels.smoothers import Smoother, Unsmoothed
from jaxnet.games.kernels.variance import LinkExpansion, Matrix, expansion, link_sum
from jaxnet.links.rules import LinkCounts, LinkOdds, both_sides, linear_index, link_odds, share_of_link
from jaxnet.numerics.arrays import dot, library
from jaxnet.numerics.diagnosis import is_identified
from jaxnet.numerics.sandwich import inverse, solve_information
from jaxnet.numerics.scoring import Evaluation, maximise

_ROOT = 1e-3  # the most that the moments may miss by, in standard errors


class MomentSolution(NamedTuple):
    """Where the moments are nearest to zero, with one coefficient held fixed or none.

    Attributes:
        step: Newton's step from there to a root in all coefficients. It is the moments times `inverse`.
        curvature: Column k, over its diagonal entry, is how the others follow if coefficient k is moved.
        distance: What remains of the moments, in standard errors.
        effects: The groups' intercepts, if the game absorbs them.
    """

    coef: Coef
    step: Coef
    inverse: Matrix
    fitted: LinkExpansion
    curvature: Matrix
    distance: Float[Array, ""]
    loglik: Float[Array, ""]
    converged: Bool[Array, ""]
    effects: Float[Array, " groups"] | None

    def sums(
        self,
        game: Game,
        counts: LinkCounts,
        plain: PlainModel,
        instruments: GameInstruments,
        column: Any = None,
    ) -> LinkSums:
        """The step, or one column of it, as sums over links."""
        weights = dot(
            instruments.values, self.inverse if column is None else self.inverse[:, column][:, None]
        )
        weights = self.fitted.net_of_groups(game, counts, weights, plain.fitted)
        return LinkSums(weights, self.fitted, instruments.basis, self.coef)

    @property
    def is_root(self) -> Bool[Array, ""]:
        """Whether every moment is zero."""
        return self.converged & (self.distance < _ROOT * (1 if self.coef.dtype == jnp.float64 else 100))

    def is_unique(self, free: Any) -> Bool[Array, ""]:
        """Whether the moments move with every free coefficient, in its own way."""
        unit = library(self.curvature).eye(len(self.coef), dtype=self.coef.dtype)
        information = solve_information(self.curvature, unit) * free[None] * free[:, None]
        return is_identified(information + unit * ~free[None], 0 * unit)


class RobustTest(NamedTuple):
    """A statistic that is about Student's t with `df` degrees of freedom if the hypothesis is true."""

    statistic: Float[Array, ""]
    df: Float[Array, ""]
    converged: Bool[Array, ""]


def solve_moments(
    game: Game,
    counts: LinkCounts,
    plain: PlainModel,
    instruments: GameInstruments,
    start: Coef,
    fixed: Int[ArrayLike, ""],
    steps: int,
) -> MomentSolution:
    """Gauss-Newton on the sum of the squared moments. Coefficient number `fixed`, unless -1, keeps its start."""
    xp, design = library(start), game.design(plain.beliefs) * instruments.free[None]
    moving, level = xp.arange(len(start)) != fixed, plain.fitted.level(game) if game.absorbs_groups else None

    def odds_at(coef: Coef) -> tuple[LinkOdds, Any]:
        index, effects = linear_index(design, coef, game.offset), None
        if game.absorbs_groups:
            effects = group_effects(game, counts, index, plain.utility, level)
            index += effects[game.group]
        return link_odds(index, game.mirror, game.rule, game.shocks), effects

    def evaluate(coef: Coef) -> Evaluation:
        odds, values = odds_at(coef)[0], instruments.values
        # An undirected link's two cells have one instrument, and each brings its own side of the derivative.
        density = counts.observed * xp.exp(odds.log_p + odds.log_q) * odds.slope
        if game.absorbs_groups:
            values = net_of_groups(game, values, level, both_sides(density, game.mirror, game.rule))
        moments = share_of_link(game.rule) * dot(counts.links - counts.observed * xp.exp(odds.log_p), values)
        jacobian = dot(values.T, density[:, None] * design)
        return Evaluation(-xp.sum(moments**2) / 2, dot(moments, jacobian) * moving, (jacobian, moments))

    def gauss_newton(found: tuple[Matrix, Coef], score: Coef) -> Coef:
        return solve_information(dot(found[0].T, found[0]) * xp.outer(moving, moving), score)

    # Rounding in the moments grows with the links, and a test needs far fewer digits than an estimate.
    tolerance = xp.where(moving.all(), 1e-6, 1e-3) * (1 if start.dtype == xp.float64 else 30)
    found = maximise(evaluate, start, solve=gauss_newton, max_steps=steps, tolerance=tolerance)
    jacobian, moments = found.information
    curvature = solve_information(dot(jacobian.T, jacobian), xp.eye(len(start), dtype=start.dtype))
    undo, (odds, effects) = dot(jacobian, curvature), odds_at(found.coef)
    loglik = dot(counts.links, odds.log_p) + dot(counts.observed - counts.links, odds.log_q)
    return MomentSolution(
        coef=found.coef,
        step=dot(moments, undo),
        inverse=undo,
        fitted=expansion(game, found.coef, design, odds),
        curvature=curvature,
        distance=xp.linalg.norm(moments),
        loglik=share_of_link(game.rule) * loglik,
        converged=found.converged,
        effects=effects,
    )


@eqx.filter_jit
def instrumented(
    game: Game, sample: Sample, smoother: Smoother | None = None, dependence: GameDependence | None = None
) -> FittedGame:
    """The instrumented estimate. With `dependence`, its variance allows for sociability of nodes and of types.

    A Wald interval from that variance misleads if the instruments are weak: invert `anderson_rubin` instead.
    """
    smoother, sample, plain, instruments = _instrument(game, sample, smoother)
    found = solve_moments(game, sample.counts, plain, instruments, plain.maximum.coef, -1, 60)
    vcov = layers(
        game, sample, smoother, dependence, found.sums(game, sample.counts, plain, instruments)
    ).total()
    sound = plain.maximum.converged & found.is_root & found.is_unique(instruments.free)
    sound &= jnp.all(vcov.diagonal() > 0)
    maximum = plain.maximum._replace(coef=found.coef, loglik=found.loglik, converged=sound)
    return FittedGame(found.coef, vcov, sound, plain.beliefs, maximum)


@eqx.filter_jit
def anderson_rubin(
    game: Game,
    sample: Sample,
    column: Int[ArrayLike, ""],
    value: Float[ArrayLike, ""],
    smoother: Smoother | None = None,
    dependence: GameDependence | None = None,
) -> RobustTest:
    """Test that coefficient number `column` is `value`, however weak its instrument (Anderson and Rubin 1949).

    The other coefficients are fitted at that value, and the moment that remains is divided by its standard error.
    """
    smoother, sample, plain, instruments = _instrument(game, sample, smoother)
    start = plain.maximum.coef.at[column].set(value)
    found = solve_moments(game, sample.counts, plain, instruments, start, column, 60)
    sums = found.sums(game, sample.counts, plain, instruments, column)
    variance = layers(game, sample, smoother, dependence, sums)
    return RobustTest(found.step[column] / jnp.sqrt(variance.variances()[0]), variance.df[0], found.converged)


def strength_sums(
    game: Game, counts: LinkCounts, plain: PlainModel, instruments: GameInstruments, columns: list[int]
) -> LinkSums:
    """For each of these columns, a sum whose variance is 1 / F, for the first-stage F of its instrument.

    It is the slope of the belief on the instrument, with the other terms netted out of both (Sanderson and
    Windmeijer 2016).
    """
    fitted, values = plain.fitted, instruments.values
    jacobian = link_sum(game, counts.observed * fitted.noise, values, fitted.slope) * instruments.free[None]
    curvature = inverse(dot(jacobian.T, jacobian))
    feedback = (curvature / curvature.diagonal()[:, None])[columns]
    weights = dot(values, dot(jacobian, curvature[:, columns]))
    return LinkSums(weights, fitted, instruments.basis, feedback, direct=False)


def _instrument(
    game: Game, sample: Sample, smoother: Smoother | None
) -> tuple[Smoother, Sample, PlainModel, GameInstruments]:
    smoother = Unsmoothed() if smoother is None else smoother
    sample = sample._replace(counts=informative(game, sample.counts))
    plain, free = fit_plain(game, sample, smoother), np.ones(len(game.feature_of), bool)
    return smoother, sample, plain, make_instruments(game, sample.counts, plain, free)
