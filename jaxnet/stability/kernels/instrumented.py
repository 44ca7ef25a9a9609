"""Moments that keep the observed statistics as regressors, and instrument them by their expected values.

People act on expected statistics, of which the observed ones are a measure with noise. Noise inside F would
bias any instrumented estimate, so the link probability is made linear in the statistics, around their means
over networks drawn from the first stage. The noise then drops out of the moments' mean, and an error of the
first stage enters it only at second order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnet.links.rules import PerCell, both_sides, link_odds, link_probability
from jaxnet.numerics.sandwich import solve_information
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise
from jaxnet.numerics.shocks import Shocks
from jaxnet.runtime.precision import matmul
from jaxnet.stability.kernels.second_stage import Coef, Features, PairData


class Moments(NamedTuple):
    """m(θ) = Σ Z_ij (G_ij - p_ij(θ)), given the `expected` features. Each row has half of its link's `Z`."""

    sample: PairData
    expected: Features
    instruments: Float[Array, "pairs p"]

    @classmethod
    def at(cls, pilot: Coef, expected: Features, sample: PairData, shocks: Shocks) -> "Moments":
        """Z is the gradient of each link's log odds, at `pilot` and the expected features."""
        design = sample.regressors(expected)
        slope = link_odds(matmul(design, pilot), sample.mirror, "bilateral", shocks).slope
        gradient = both_sides(slope[:, None] * design, sample.mirror, "bilateral")
        return cls(sample, expected, sample.counts.observed[:, None] * gradient / 2)

    def probability(
        self, coef: Coef, features: Features, shocks: Shocks
    ) -> tuple[PerCell, Float[Array, "pairs p"]]:
        """p(θ), linear in the `features` of one network, and its gradient in the coefficients."""
        design = self.sample.regressors(self.expected)
        surprise = self.sample.regressors(features) - design

        def linear(coef: Coef) -> tuple[PerCell, PerCell]:
            level, change = jax.jvp(
                lambda index: link_probability(index, self.sample.mirror, "bilateral", shocks),
                (matmul(design, coef),),
                (matmul(surprise, coef),),
            )
            return level + change, level + change

        gradient, value = jax.jacfwd(linear, has_aux=True)(coef)
        return value, gradient


def on_network(
    network: tuple[PerCell, Features], coef: Coef, moments: Moments, shocks: Shocks
) -> tuple[Coef, Float[Array, "p p"]]:
    """The moments, and minus their Jacobian, given a network's links and features."""
    links, features = network
    probability, gradient = moments.probability(coef, features, shocks)
    return matmul(links - probability, moments.instruments), matmul(moments.instruments.T, gradient)


def solve_moments(start: Coef, observed: Features, moments: Moments, shocks: Shocks) -> Maximum:
    """Gauss-Newton steps towards m(θ) = 0. `loglik` is minus half a squared length of m, so 0 at a root."""
    links = moments.sample.counts.links
    scale = (
        matmul(moments.instruments.T, moments.instruments)
        * links.sum()
        / moments.sample.counts.observed.sum()
    )

    def evaluate(coef: Coef) -> Evaluation:
        value, jacobian = on_network((links, observed), coef, moments, shocks)
        weighted = solve_information(scale, jnp.column_stack([value, jacobian]))
        products = matmul(jacobian.T, weighted)
        return Evaluation(-jnp.sum(value * weighted[:, 0]) / 2, products[:, 0], products[:, 1:])

    return maximise(evaluate, start, max_steps=100)
