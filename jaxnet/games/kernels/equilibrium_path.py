"""One step of every nested search, in NumPy or JAX: the equilibrium near a known one, and the likelihood through it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jaxtyping import Array, Float

from jaxnet.games.kernels.game import Beliefs, Coef, Game
from jaxnet.games.kernels.variance import LinkExpansion, Slopes, expand
from jaxnet.links.rules import LinkCounts, PerCell, both_sides, link_likelihood
from jaxnet.numerics.arrays import map_columns, ratio
from jaxnet.numerics.fixed_point import FixedPoint, fixed_point_near, magnification, solve_linear
from jaxnet.numerics.scoring import Evaluation


class EquilibriumLikelihood(NamedTuple):
    """The likelihood through an equilibrium, its beliefs, and the total gradient of the log odds."""

    value: Evaluation
    beliefs: Beliefs
    slopes: Slopes


def equilibrium_near(game: Game, coef: Coef, sigma: PerCell) -> tuple[FixedPoint, Float[Array, ""]]:
    """The equilibrium that a little work finds from `sigma`, and its spectral radius."""
    linearised = partial(_linearised, game, coef)
    found = fixed_point_near(partial(game.respond, coef), linearised, sigma, iterations=100, newton_steps=10)
    return found, magnification(linearised(found.value)[1], sigma, steps=40)


def equilibrium_likelihood(
    game: Game, counts: LinkCounts, coef: Coef, sigma: PerCell
) -> EquilibriumLikelihood:
    """At the equilibrium `sigma`."""
    beliefs, push = game.beliefs(sigma), game.push_forward(sigma)
    fitted, sensitivity = expand(game, coef, beliefs), game.sensitivity(coef)
    derivative = _linearised(game, coef, sigma)[1]

    def feedback(direct: PerCell) -> PerCell:
        """What beliefs add to the index, when a coefficient first moves the link probabilities by `direct`."""
        settled = solve_linear(lambda change: change - derivative(change), direct)
        return (sensitivity * push(settled)).sum(axis=1)

    direct = (fitted.noise * (game.pairs > 0))[:, None] * fitted.slope
    gradient = game.design(beliefs) + map_columns(feedback, direct)
    found = link_likelihood(game.index(coef, beliefs), gradient, counts, game.mirror, game.rule, game.shocks)
    slope = ratio(fitted.density, fitted.noise)[:, None] * gradient
    return EquilibriumLikelihood(found, beliefs, both_sides(slope, game.mirror, game.rule))


def fitted_radius(game: Game, fitted: LinkExpansion) -> Float[Array, ""]:
    """Roughly, the spectral radius of best responses at a fit's own link probabilities.

    The transposed derivative has the same radius, and the standard errors have compiled it already.
    """
    real = game.pairs > 0
    pull, response = game.pull_back(fitted.probability * real), fitted.response * real[:, None]
    return magnification(
        lambda weights: pull(response * both_sides(weights, game.mirror, game.rule)[:, None]),
        game.pairs,
        steps=8,
    )


def _linearised(game: Game, coef: Coef, sigma: PerCell) -> tuple[PerCell, Callable[[PerCell], PerCell]]:
    """Γ(σ; θ), and its derivative in σ by the chain rule."""
    beliefs, push, real = game.beliefs(sigma), game.push_forward(sigma), game.pairs > 0
    response = expand(game, coef, beliefs).response * real[:, None]
    return (
        game.link_probability(game.index(coef, beliefs)) * real,
        lambda change: both_sides((response * push(change)).sum(axis=1), game.mirror, game.rule),
    )
