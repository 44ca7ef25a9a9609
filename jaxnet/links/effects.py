"""Average marginal effects on proposals and on links."""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnet.links.rules import Mirror, PerCell, Rule, link_probability
from jaxnet.numerics.shocks import Shocks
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
    """
    index = matmul(design, coef)

    def probability(index: PerCell) -> PerCell:
        return link_probability(index, mirror, rule if on == "link" else "directed", shocks)

    _, slope = jax.jvp(probability, (index,), (jnp.ones_like(index),))
    return coef * jnp.sum(weights * slope) / jnp.sum(weights)
