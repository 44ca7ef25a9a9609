"""The game of r binary activities in reduced form (Centeno, equations 8, 9 and 18)."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxnet.numerics.arrays import library
from jaxnet.numerics.fixed_point import FixedPoint, Map, fixed_point, solve_linear
from jaxnet.numerics.shocks import cdf, log_pdf
from jaxnet.peers.kernels.means import PeerMeans
from jaxnet.runtime.precision import matmul

# Beyond this index an action is certain. The limit lets a group's effect be infinite.
CERTAIN = 30.0


class Game(eqx.Module):
    """Node i takes up activity m if base[i, m] + Σ_l (WΨ)[i, l] peer[i, l, m] exceeds a standard normal shock.

    Attributes:
        means: W, the row-normalised network.
        base: The part of the index that does not depend on peers' actions.
        peer: The reduced-form peer effects Λ̃, for each node or (with a first axis of one) for all.
        newton: Solve by Newton's method and GMRES, which also reach an equilibrium that is not stable.
    """

    means: PeerMeans
    base: Float[Array, "n r"]
    peer: Float[Array, "#n r r"]
    newton: bool = eqx.field(static=True, default=False)

    def influence(self, change: Float[Array, "n r *k"]) -> Float[Array, "n r *k"]:
        """(W change) Λ̃: what probabilities, or changes in them, add to the index."""
        means = self.means(change)
        peer = self.peer.reshape(self.peer.shape + (1,) * (change.ndim - 2))
        return sum(
            (means[:, k, None] * peer[:, k] for k in range(1, means.shape[1])), means[:, :1] * peer[:, 0]
        )

    def shifted(self, offset: Float[Array, "n r"]) -> "Game":
        """The game with something added to each index."""
        return Game(self.means, self.base + offset, self.peer, self.newton)

    @jax.jit
    def index(self, beliefs: Float[Array, "n r"]) -> Float[Array, "n r"]:
        """The expected latent intentions, given beliefs Ψ about everyone's actions."""
        return jnp.clip(self.base + self.influence(beliefs), -CERTAIN, CERTAIN)


@jax.jit
def equilibrium(game: Game, start: Float[Array, "n r"] | None = None) -> FixedPoint:
    """Solve Ψ = N(base + WΨΛ̃), from `start` or from one half. Differentiable in the game."""
    return fixed_point(
        lambda beliefs: cdf(game.index(beliefs), "normal"),
        jnp.full_like(game.base, 0.5) if start is None else start,
        newton_steps=50 if game.newton else 0,
        nearest=game.newton,
    )


@jax.jit
def contraction_bound(game: Game) -> Float[Array, ""]:
    """min(‖Λ̃‖₁‖W‖∞, ‖Λ̃‖∞‖W‖₁) / √(2π). Below one, the equilibrium is unique (Centeno, Proposition 1).

    Where Λ̃ differs between nodes, these are the same two norms of the whole system's matrix.
    """
    return feedback_norm(game) / math.sqrt(2 * math.pi)


@jax.jit
def feedback_norm(game: Game) -> Float[Array, ""]:
    """The smaller of the largest row sum and the largest column sum of |`game.influence`|."""
    absolute, ones = Game(game.means, game.base, jnp.abs(game.peer)), jnp.ones_like(game.base)
    rows, transpose = jax.vjp(absolute.influence, ones)
    return jnp.minimum(jnp.max(rows), jnp.max(transpose(ones)[0]))


@jax.jit
def draw_actions(
    key: PRNGKeyArray, index: Float[Array, "n r"], correlation: Float[Array, "r r"]
) -> Bool[Array, "n r"]:
    """Actions at the equilibrium's `index`. A node's shocks have this correlation; nodes are independent."""
    return index > matmul(
        jax.random.normal(key, index.shape, index.dtype), jnp.linalg.cholesky(correlation).T
    )


def correlation_matrix(values: Float[Any, " pairs"], activities: int) -> Float[Any, "r r"]:
    """The correlations of a node's shocks from the upper triangle, in NumPy or JAX."""
    xp, place = library(values), np.zeros((activities, activities), int)
    above = np.triu_indices(activities, 1)
    place[above] = place[above[::-1]] = 1 + np.arange(len(values))
    return xp.concatenate([xp.ones(1, values.dtype), values])[place]


def density(index: Float[Array, "n r"]) -> Float[Array, "n r"]:
    """The slope of the probability in the index."""
    return jnp.exp(log_pdf(index, "normal"))


def propagate(
    feedback: Map, impulse: Float[Array, "n r k"], newton: bool, tolerance: float = 1e-11
) -> Float[Array, "n r k"]:
    """Solve x = impulse + feedback(x), for each of k impulses in its own units. NaN if that fails."""
    size = jnp.max(jnp.abs(impulse), axis=(0, 1), keepdims=True)
    unit = impulse / jnp.where(size > 0, size, 1)
    if newton:
        return size * solve_linear(lambda x: x - feedback(x), unit)
    reachable = max(tolerance, 32 * float(jnp.finfo(unit.dtype).eps))
    solution = fixed_point(lambda x: unit + feedback(x), unit, tolerance=reachable)
    return jnp.where(solution.converged, size * solution.value, jnp.nan)


@jax.jit
def probability_and_slope(game: Game, start: Float[Array, "n r"]) -> tuple[Array, Array]:
    solution = equilibrium(game, start)
    return jnp.where(solution.converged, solution.value, jnp.nan), density(game.index(solution.value))


@jax.jit
def linear_equilibrium(game: Game) -> Float[Array, "n r"]:
    """Solve y = base + (W y) peer. NaN if that fails."""
    return propagate(game.influence, game.base[:, :, None], game.newton)[:, :, 0]
