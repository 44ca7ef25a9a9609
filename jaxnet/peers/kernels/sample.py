"""The regressors of the reduced form, and the game that coefficients make of them."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxnet.peers.kernels.game import Game
from jaxnet.peers.kernels.means import PeerMeans
from jaxnet.runtime.precision import einsum, matmul


class Parameters(NamedTuple):
    """The reduced form: all equations' coefficients, the correlations, and the groups' effects.

    `correlation` follows the upper triangle row by row. Without group effects, `effects` has no rows.
    """

    coef: Float[Array, " p"]
    correlation: Float[Array, " pairs"]
    effects: Float[Array, "groups r"]


class Sample(eqx.Module):
    """The right-hand sides of r equations, with their p regressors side by side.

    Attributes:
        means: W, the row-normalised network.
        columns: Each regressor, or what multiplies the peers' mean in it.
        equation: Row k marks with a 1 the equation of regressor k.
        peers_of: Row k marks the activity whose peers' mean multiplies column k, if any.
        counted: 1 for a node and 0 for padding.
        group: Each node's group, if groups have effects. Links must stay within groups.
        newton: As in `Game`.
    """

    means: PeerMeans
    columns: Float[Array, "n p"]
    equation: Float[Array, "p r"]
    peers_of: Float[Array, "p r"]
    counted: Float[Array, " n"]
    group: Int[Array, " n"] | None = None
    newton: bool = eqx.field(static=True, default=False)

    def regressors(self, beliefs: Float[Array, "n r"]) -> Float[Array, "n p"]:
        """[X, WΨ] at beliefs Ψ."""
        exogenous = 1 - self.peers_of.sum(axis=1)
        return self.columns * (matmul(self.means(beliefs), self.peers_of.T) + exogenous[None])

    @jax.jit
    def game(self, parameters: Parameters) -> Game:
        """The game at these parameters."""
        weights = parameters.coef[:, None] * self.equation
        base = matmul(self.columns, weights * (1 - self.peers_of.sum(axis=1, keepdims=True)))
        if self.group is not None:
            base += parameters.effects[self.group]
        peer = einsum("np,plm->nlm", self.columns, self.peers_of[:, :, None] * weights[:, None, :])
        return Game(self.means, base, peer, self.newton)

    def by_group(self, values: Float[Array, "n *k"], groups: int) -> Float[Array, "groups *k"]:
        """Sums within groups. Without group effects there are none."""
        if self.group is None:
            return jnp.zeros((0, *values.shape[1:]), values.dtype)
        return jax.ops.segment_sum(values, self.group, groups)
