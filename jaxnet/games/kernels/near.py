"""The equilibrium near a known one, and the likelihood through it: the steps of a search, in NumPy or JAX."""

from collections.abc import Callable
from functools import partial

from jaxtyping import Array, Float

from jaxnet.games.kernels.game import Beliefs, Coef, Game
from jaxnet.games.kernels.variance import Slopes, expand
from jaxnet.links.rules import LinkCounts, PerCell, both_sides, link_likelihood
from jaxnet.numerics.arrays import map_columns, ratio
from jaxnet.numerics.fixed_point import FixedPoint, fixed_point_near, magnification, solve_linear
from jaxnet.numerics.scoring import Evaluation


def equilibrium_near(game: Game, coef: Coef, sigma: PerCell) -> tuple[FixedPoint, Float[Array, ""]]:
    """The equilibrium that a little work finds from `sigma`, and its spectral radius."""
    linearised = partial(_linearised, game, coef)
    found = fixed_point_near(partial(game.respond, coef), linearised, sigma, iterations=100, newton_steps=10)
    return found, magnification(linearised(found.value)[1], sigma, steps=40)


def equilibrium_likelihood(
    game: Game, counts: LinkCounts, coef: Coef, sigma: PerCell
) -> tuple[Evaluation, Beliefs, Slopes]:
    """At the equilibrium `sigma`: the likelihood through it, its beliefs, and the total gradient of the log odds."""
    beliefs, derivative, push = (
        game.beliefs(sigma),
        _linearised(game, coef, sigma)[1],
        game.push_forward(sigma),
    )
    fitted, sensitivity = expand(game, coef, beliefs), game.sensitivity(coef)

    def feedback(direct: PerCell) -> PerCell:
        """What beliefs add to the index, when a coefficient first moves the link probabilities by `direct`."""
        settled = solve_linear(lambda change: change - derivative(change), direct)
        return (sensitivity * push(settled)).sum(axis=1)

    direct = (fitted.noise * (game.pairs > 0))[:, None] * fitted.slope
    gradient = game.design(beliefs) + map_columns(feedback, direct)
    found = link_likelihood(game.index(coef, beliefs), gradient, counts, game.mirror, game.rule, game.shocks)
    slope = ratio(fitted.density, fitted.noise)[:, None] * gradient
    return found, beliefs, both_sides(slope, game.mirror, game.rule)


def _linearised(game: Game, coef: Coef, sigma: PerCell) -> tuple[PerCell, Callable[[PerCell], PerCell]]:
    """Γ(σ; θ), and its derivative in σ by the chain rule."""
    beliefs, push, real = game.beliefs(sigma), game.push_forward(sigma), game.pairs > 0
    response = expand(game, coef, beliefs).response * real[:, None]
    return (
        game.link_probability(game.index(coef, beliefs)) * real,
        lambda change: both_sides((response * push(change)).sum(axis=1), game.mirror, game.rule),
    )
