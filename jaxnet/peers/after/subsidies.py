"""Subsidies to the index of a binary activity, as the objective of a search for the best policy."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxnet.links.policy import Objective
from jaxnet.numerics.fixed_point import Map, fixed_point, magnification
from jaxnet.numerics.shocks import cdf
from jaxnet.peers.kernels.game import Game, density, equilibrium, propagate
from jaxnet.peers.kernels.sample import Parameters, Sample
from jaxnet.peers.kernels.structure import Structure

QUICK = 0.8  # a contraction bound below which plain iteration settles in a few dozen rounds


class TakeUp(Objective):
    """The mean probability of one activity or of all, or the user's function of everyone's probabilities.

    Attributes:
        sample, structure, coef, effects: The fit, with its structural coefficients.
        effect_errors: How the group effects move with the coefficients, and a root of the variance of the rest.
        start: The fitted probabilities, from which each equilibrium is sought.
        kind: Each node's kind.
        intentions: Marks, for each community, the coefficient of each intention in each equation.
        community: Each node's community.
        activity: The one whose intention is subsidised.
        measure: The activity whose take-up counts, None for their mean, or a function.
        contracts: Whether the contraction bound is below `QUICK`.
    """

    sample: Sample
    structure: Structure | None
    coef: Float[Array, " s"]
    effects: Float[Array, "groups r"]
    effect_errors: tuple[Float[np.ndarray, "g r s"], Float[np.ndarray, "g r r"]]
    start: Float[Array, "rows r"]
    kind: Int[Array, " n"]
    intentions: Float[Array, "communities r r s"]
    community: Int[Array, " n"]
    activity: int = eqx.field(static=True)
    measure: int | Callable[[Array], Any] | None
    contracts: bool = eqx.field(static=True)

    def __call__(self, subsidy: Float[Array, " kinds"]) -> Float[Array, ""]:
        probability = self._probability(self._game(subsidy))[: len(self.kind)]
        if callable(self.measure):
            return jnp.asarray(self.measure(probability[:, 0] if probability.shape[1] == 1 else probability))
        return jnp.mean(probability if self.measure is None else probability[:, self.measure])

    def slopes(self, subsidy: Float[np.ndarray, " kinds"]) -> Float[np.ndarray, " k"]:
        """In the coefficients, which the group effects follow, and then in the effects' own standard errors."""
        coef, effects = map(np.asarray, _gradient(self, subsidy))
        follow, root = self.effect_errors
        effects = effects[: len(root)]
        own = np.einsum("gr,grk->gk", effects, root)
        return np.concatenate([coef + np.einsum("gr,grs->s", effects, follow), own.ravel()])

    def feedback(self, subsidy: Float[np.ndarray, " kinds"]) -> float:
        return float(_feedback(self, subsidy))

    @property
    def always_stable(self) -> bool:
        return self.contracts

    def _game(self, subsidy: Float[Array, " kinds"]) -> Game:
        reduced = self.coef if self.structure is None else self.structure.reduced(self.coef)
        game, r = self.sample.game(Parameters(reduced, reduced[:0], self.effects)), self.start.shape[1]
        # A subsidised intention moves the others by a row of (I - Φ)⁻¹.
        passed = jnp.linalg.inv(
            jnp.eye(r)[None] - jnp.sum(self.intentions * self.coef[None, None, None], axis=-1)
        )
        offset = subsidy[self.kind, None] * passed[self.community, self.activity]
        return game.shifted(jnp.pad(offset, ((0, len(self.start) - len(offset)), (0, 0))))

    def _probability(self, game: Game) -> Float[Array, "rows r"]:
        """The equilibrium, differentiated implicitly. Under a contraction, plain iteration also gives the gradient."""
        if not self.contracts:
            solution = equilibrium(game, self.start)
            return solution.value * jnp.where(solution.converged, 1, jnp.nan)
        fixed = jax.lax.stop_gradient(game)
        beliefs = fixed_point(lambda each: cdf(fixed.index(each), "normal"), self.start, tolerance=1e-8).value
        index = game.index(beliefs)
        slope = density(jax.lax.stop_gradient(index))

        def iterate(operator: Map, right: Array) -> Array:
            return propagate(lambda x: x - operator(x[..., 0])[..., None], right[..., None], False, 1e-5)[
                ..., 0
            ]

        direct = slope * (index - jax.lax.stop_gradient(index))  # zero, with the derivative at fixed beliefs
        return beliefs + jax.lax.custom_linear_solve(
            lambda x: x - slope * fixed.influence(x), direct, iterate, iterate
        )


@eqx.filter_jit
def _gradient(objective: TakeUp, subsidy: Any) -> tuple[Array, Array]:
    def value(estimates: tuple[Array, Array]) -> Array:
        return eqx.tree_at(lambda each: (each.coef, each.effects), objective, estimates)(subsidy)

    return jax.grad(value)((objective.coef, objective.effects))


@eqx.filter_jit
def _feedback(objective: TakeUp, subsidy: Any) -> Array:
    game = objective._game(subsidy)
    slope = density(game.index(objective._probability(game)))
    return magnification(lambda change: slope * game.influence(change), slope)
