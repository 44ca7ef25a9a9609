"""Between structural and reduced-form coefficients, and Amemiya's GLS."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxnet.numerics.sandwich import sandwich, solve_information
from jaxnet.runtime.precision import matmul


class Structure(eqx.Module):
    """The identity Π = ΠΦ + [Λ; α] between the reduced form π and the structural coefficients θ, stacked.

    It reads π = `selection` θ, plus θ[`intention`[t]] π[`source`[t]] in row `target`[t] for each t.
    """

    selection: Float[Array, "c s"]
    target: Int[Array, " t"]
    source: Int[Array, " t"]
    intention: Int[Array, " t"]

    def simultaneity(self, structural: Float[Array, " s"]) -> Float[Array, "c c"]:
        """The matrix of I - Φ, as it acts on π."""
        identity = jnp.eye(len(self.selection), dtype=structural.dtype)
        return identity.at[self.target, self.source].add(-structural[self.intention])

    def regressors(self, reduced: Float[Array, " c"]) -> Float[Array, "c s"]:
        """H(π), such that the identity is π = H(π) θ."""
        selection = jnp.asarray(self.selection, reduced.dtype)
        return selection.at[self.target, self.intention].add(reduced[self.source])

    @jax.jit
    def reduced(self, structural: Float[Array, " s"]) -> Float[Array, " c"]:
        """π(θ), or Π = [Λ; α] (I - Φ)⁻¹."""
        return jnp.linalg.solve(self.simultaneity(structural), matmul(self.selection, structural))


class Structural(NamedTuple):
    """Amemiya's estimate and its variance, with π(θ) and its derivative there.

    `distance` is chi-squared on c - s degrees of freedom if the exclusion restrictions hold.
    """

    coef: Float[Array, " s"]
    vcov: Float[Array, "s s"]
    reduced: Float[Array, " c"]
    jacobian: Float[Array, "c s"]
    distance: Float[Array, ""]


@jax.jit
def amemiya_gls(structure: Structure, reduced: Float[Array, " c"], vcov: Float[Array, "c c"]) -> Structural:
    """Regress π̂ on H(π̂), all equations at once (Amemiya 1978).

    The error of that regression is (I - Φ)(π̂ - π), so a first pass with Φ = 0 supplies the weights of the second.
    """
    regressors = structure.regressors(reduced)
    coef = jnp.zeros(regressors.shape[1], reduced.dtype)
    for _ in range(2):
        mixing = structure.simultaneity(coef)
        variance = matmul(matmul(mixing, vcov), mixing.T)
        weighted = solve_information(variance, regressors)
        information = matmul(regressors.T, weighted)
        coef = solve_information(information, matmul(weighted.T, reduced))
    residual = reduced - matmul(regressors, coef)
    implied = structure.reduced(coef)
    return Structural(
        coef,
        sandwich(information, information),
        implied,
        jnp.linalg.solve(structure.simultaneity(coef), structure.regressors(implied)),
        matmul(residual, solve_information(variance, residual)),
    )
