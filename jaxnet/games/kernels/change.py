"""A gradual change from one game to another, and the outcomes at both ends."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxnet.games.kernels.game import Coef, Game
from jaxnet.games.kernels.outcomes import outcomes
from jaxnet.links.rules import PerCell
from jaxnet.numerics.fixed_point import FixedPoint, fixed_point


class Change(NamedTuple):
    """Two games on the same cells. The second takes `values` for the coefficients marked `fixed`."""

    before: Game
    after: Game
    fixed: Bool[Array, " p"]
    values: Coef

    def new_coef(self, coef: Coef) -> Coef:
        return jnp.where(self.fixed, self.values, coef)


@eqx.filter_jit
def partway(change: Change, coef: Coef, share: Float[Array, ""], start: PerCell) -> FixedPoint:
    before, after = change.before, change.after

    def respond(sigma: PerCell) -> PerCell:
        old, new = (
            before.index(coef, before.beliefs(sigma)),
            after.index(change.new_coef(coef), after.beliefs(sigma)),
        )
        return before.link_probability(old + share * (new - old)) * (before.pairs > 0)

    return fixed_point(respond, start, newton_steps=30, nearest=True)


def compare(
    change: Change, coef: Coef, sigmas: Float[Array, "2 cells"], old_alike: Array, new_alike: Array
) -> tuple[Float[Array, "3 outcomes"], Float[Array, "3 outcomes p"]]:
    """The outcomes of the three networks, and their Jacobian in the estimated coefficients."""
    before, after = change.before, change.after

    def three_networks(coef: Coef) -> tuple[Array, Array]:
        ends = (jnp.array([0.0, 1.0]), sigmas)
        old, new = jax.lax.map(lambda end: partway(change, coef, *end).value, ends)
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
