"""A gradual change from one game to another, and the outcomes at both ends."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxnet.games.kernels.game import Beliefs, Coef, Game
from jaxnet.games.kernels.groups import net_of_groups
from jaxnet.games.kernels.outcomes import outcomes
from jaxnet.games.kernels.variance import expand
from jaxnet.links.rules import PerCell
from jaxnet.numerics.fixed_point import FixedPoint, fixed_point
from jaxnet.runtime.precision import matmul


class GameChange(NamedTuple):
    """Two games on the same cells. The second takes `values` for the coefficients marked `fixed`."""

    before: Game
    after: Game
    fixed: Bool[Array, " p"]
    values: Coef

    def new_coef(self, coef: Coef) -> Coef:
        return jnp.where(self.fixed, self.values, coef)


@eqx.filter_jit
def partway(change: GameChange, coef: Coef, share: Float[Array, ""], start: PerCell) -> FixedPoint:
    before, after = change.before, change.after

    def respond(sigma: PerCell) -> PerCell:
        old, new = (
            before.index(coef, before.beliefs(sigma)),
            after.index(change.new_coef(coef), after.beliefs(sigma)),
        )
        return before.link_probability(old + share * (new - old)) * (before.pairs > 0)

    return fixed_point(respond, start, newton_steps=30, nearest=True)


def compare(
    change: GameChange, coef: Coef, sigmas: Float[Array, "2 cells"], old_alike: Array, new_alike: Array
) -> tuple[Float[Array, "3 outcomes"], Float[Array, "3 outcomes p"]]:
    """The outcomes of the three networks, and their Jacobian in the estimated coefficients."""
    drift = effects_drift(change.before, coef, change.before.beliefs(sigmas[0]))

    def three_networks(coef: Coef) -> tuple[Array, Array]:
        before, after = (with_drift(game, drift, coef) for game in change[:2])
        ends, moved = (jnp.array([0.0, 1.0]), sigmas), change._replace(before=before, after=after)
        old, new = jax.lax.map(lambda end: partway(moved, coef, *end).value, ends)
        held, new_coef = before.beliefs(old), change.new_coef(coef)
        levels = jnp.stack(
            [
                outcomes(before, before.index(coef, held), old_alike),
                outcomes(after, after.index(new_coef, held), new_alike),
                outcomes(after, after.index(new_coef, after.beliefs(new)), new_alike),
            ]
        )
        return levels, levels

    jacobian, levels = jax.jacfwd(three_networks, has_aux=True)(coef)
    return levels, jacobian


def effects_drift(game: Game, coef: Coef, beliefs: Beliefs) -> Float[Array, "cells p"] | None:
    """How fitted group effects follow the coefficients, to keep each group's links. None if the game has none."""
    if not game.absorbs_groups:
        return None
    design = game.design(beliefs)
    return net_of_groups(game, design, 1, game.pairs * expand(game, coef, beliefs).density) - design


def with_drift(game: Game, drift: Float[Array, "cells p"] | None, coef: Coef) -> Game:
    """The same game, whose group effects have that derivative in `coef`."""
    if drift is None:
        return game
    return game.shifted(matmul(drift, coef - jax.lax.stop_gradient(coef)))
