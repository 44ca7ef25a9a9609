"""Average marginal effects on proposals and on links."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnet.links.correlation import correlated_probability
from jaxnet.links.rules import Mirror, PerCell, Rule, link_probability
from jaxnet.numerics.shocks import Shocks, cdf
from jaxnet.runtime.precision import matmul

Outcome = Literal["link", "proposal"]
OUTCOMES: tuple[Outcome, ...] = ("link", "proposal")


def average_effects(
    coef: Float[Array, " p"],
    design: Float[Array, "cells p"],
    weights: PerCell,
    mirror: Mirror,
    rule: Rule,
    shocks: Shocks,
    on: Outcome,
) -> Float[Array, " p"]:
    """The derivative of the probability of a proposal or a link in each regressor, averaged over pairs.

    For an undirected link the regressor rises on both sides of the pair. `weights` counts each cell's pairs.
    `coef` may end with the correlation of the two shocks, which has no effect of its own in the result.
    """
    coef, rho = coef[: design.shape[1]], coef[design.shape[1] :]
    index = matmul(design, coef)

    def probability(index: PerCell) -> PerCell:
        if len(rho) and on == "link":
            return correlated_probability(index, index[mirror], rho[0], rule)
        return link_probability(index, mirror, rule if on == "link" else "directed", shocks)

    _, slope = jax.jvp(probability, (index,), (jnp.ones_like(index),))
    return coef * jnp.sum(weights * slope) / jnp.sum(weights)


class LinkProbability(eqx.Module):
    """The probability of a link from the regressors of its sides, as `variables.variable_effects` takes it.

    With the rule "directed" it reads one side: a proposal, or a dyadic probit or logit. A parameter beyond the
    regressors' coefficients is the correlation of the two shocks.
    """

    rule: Rule = eqx.field(static=True)
    shocks: Shocks = eqx.field(static=True)

    def __call__(self, regressors: Float[Array, "sides rows p"], coef: Float[Array, " k"]) -> PerCell:
        """The probability in each row."""
        width = regressors.shape[-1]
        index = matmul(regressors, coef[:width])
        if self.rule == "directed":
            return cdf(index[0], self.shocks)
        if len(coef) > width:
            return correlated_probability(index[0], index[1], coef[width], self.rule)
        own, other = cdf(index, self.shocks)
        return own * other if self.rule == "bilateral" else own + other - own * other
