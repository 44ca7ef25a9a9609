"""Nested pseudo likelihood for the reduced form (Centeno, section E.3)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxnet.numerics.diagnosis import is_identified
from jaxnet.numerics.fixed_point import fixed_point
from jaxnet.numerics.sandwich import solve_information
from jaxnet.peers.kernels.game import CERTAIN
from jaxnet.peers.kernels.likelihood import probits
from jaxnet.peers.kernels.sample import Sample
from jaxnet.runtime.precision import matmul


class PseudoMaximum(NamedTuple):
    """Where NPL stopped. `regressors` (net of group effects) and `information` are those of its probits."""

    coef: Float[Array, " p"]
    effects: Float[Array, "groups r"]
    indices: Float[Array, "n r"]
    regressors: Float[Array, "n p"]
    information: Float[Array, "p p"]
    converged: Bool[Array, ""]

    def identified(self, sample: Sample) -> Bool[Array, ""]:
        """Whether the probits have neither collinear regressors nor separation."""
        informative = (
            jnp.ones_like(self.indices) if sample.group is None else jnp.isfinite(self.effects)[sample.group]
        )
        rows = matmul(informative * sample.counted[:, None], sample.equation.T)
        return is_identified(self.information, self.regressors * rows)


def settled_effects(sample: Sample, actions: Float[Array, "n r"], groups: int) -> Float[Array, "groups r"]:
    """The argument `settled` of `npl`."""
    acting, idle = (sample.by_group((actions == value) * sample.counted[:, None], groups) for value in (1, 0))
    return jnp.select([acting == 0, idle == 0], [-jnp.inf, jnp.inf]).astype(actions.dtype)


@jax.jit
def npl(
    sample: Sample,
    actions: Float[Array, "n r"],
    settled: Float[Array, "groups r"],
    damping: float | Float[Array, ""] = 0.0,
    iterations: int = 200,
) -> PseudoMaximum:
    """Find beliefs Ψ that the probits of the actions on [X, WΨ] reproduce.

    Each round takes one scoring step of every probit, as a weighted regression within groups. That has the
    same fixed points as fitting them in full, at a fraction of the cost.

    Args:
        sample: The regressors.
        actions: 0 or 1, or NaN for a node that counts only as a peer.
        settled: -inf where nobody in a group acts, inf where everybody does, and 0 for an effect to estimate.
            It has no rows without group effects.
        damping: The share of the last indices that each round keeps, against oscillation.
        iterations: The most rounds.
    """
    groups, same_equation = len(settled), matmul(sample.equation, sample.equation.T)

    def regress(index: Float[Array, "n r"]) -> PseudoMaximum:
        beliefs, score, weight = (part * sample.counted[:, None] for part in probits(index, actions))
        response = weight * index + score  # the working response, times its weight
        # The first round, from indices of zero, leaves the peers out. Starting from their observed actions
        # would overstate the peer effects, and can take twice the rounds or end at another fixed point.
        regressors = within = sample.regressors(jnp.where(jnp.any(index), beliefs, 0))
        weights = matmul(weight, sample.equation.T)
        if sample.group is not None:
            total = jnp.maximum(sample.by_group(weight, groups), jnp.finfo(index.dtype).tiny ** 0.5)
            centres = sample.by_group(weights * regressors, groups) / matmul(total, sample.equation.T)
            within = regressors - centres[sample.group]
        information = matmul((weights * within).T, within) * same_equation
        coef = solve_information(information, jnp.sum(matmul(within.T, response) * sample.equation, axis=1))
        slopes = coef[:, None] * sample.equation
        index, effects = matmul(regressors, slopes), settled
        if sample.group is not None:
            effects += sample.by_group(response, groups) / total - matmul(centres, slopes)
            index += effects[sample.group]
        index = jnp.clip(index, -CERTAIN, CERTAIN) * sample.counted[:, None]
        return PseudoMaximum(coef, effects, index, within, information, jnp.array(True))

    solution = fixed_point(
        lambda index: damping * index + (1 - damping) * regress(index).indices,
        jnp.zeros_like(actions),
        iterations=iterations,
        tolerance=1e-9 if actions.dtype == jnp.float64 else 1e-5,
    )
    return regress(solution.value)._replace(converged=solution.converged)
