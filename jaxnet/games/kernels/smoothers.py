"""Weighted sums over cells, for the first stage. None of them forms a table of pairs by pairs."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxnet.links.rules import PerCell
from jaxnet.runtime.precision import matmul


class Smoother(eqx.Module):
    """Weights w(c, c') = w(c', c) between cells, with w(c, c) = 1 and none across groups."""

    @abc.abstractmethod
    def weigh(self, values: PerCell) -> PerCell:
        """Σ_c' w(c, c') values_c'."""

    def mean(self, sums: Float[Array, "cells k"], pairs: PerCell) -> Float[Array, "cells k"]:
        """The weighted mean over pairs, given each cell's sums; zero where no pair has weight."""
        totals = jax.vmap(self.weigh, in_axes=1, out_axes=1)(jnp.column_stack([sums, pairs]))
        return totals[:, :-1] / jnp.where(totals[:, -1:] > 0, totals[:, -1:], 1)


class Unsmoothed(Smoother):
    """Each cell on its own."""

    def weigh(self, values: PerCell) -> PerCell:
        return values


class Partitions(Smoother):
    """w(c, c') = Σ_m coefficient_m 1{c and c' share label m}.

    One partition gives plain cell means. Comola and Dekel's eq. 30, Π_s [λ + (1 - λ) 1{match on s}],
    multiplies out to one partition for each subset of the attributes.
    """

    labels: Int[Array, "partitions cells"]
    coefficients: Float[Array, " partitions"]

    def weigh(self, values: PerCell) -> PerCell:
        def within(labels: Int[Array, " cells"]) -> PerCell:
            return jax.ops.segment_sum(values, labels, len(values))[labels]

        if len(self.coefficients) == 1:
            return self.coefficients[0] * within(self.labels[0])
        parts = (self.labels, self.coefficients)
        return jax.lax.scan(lambda total, part: (total + part[1] * within(part[0]), None), 0 * values, parts)[
            0
        ]


class ProductKernel(Smoother):
    """w = K(egos) K(alters) k(pair covariates): Leung's footnote 19 and Proposition 2.

    The node part is K S K' on the table S of sums. The pair part is a sum over knots, each a pass through
    that table: the values of a discrete covariate, and for a continuous one a grid on which the Gaussian
    kernel, a convolution of two narrower ones, is summed to seven digits.

    Attributes:
        slot: Each cell's position in the flattened table of first-stage types.
        kernel: K, between the first-stage types of each group.
        covariates: Codes of the discrete pair covariates, and continuous ones in bandwidths.
        spacing: The distance between the knots of a continuous covariate.
        weight: λ, for a mismatch in a discrete one.
    """

    slot: Int[Array, " cells"]
    kernel: Float[Array, "groups types types"]
    covariates: Float[Array, "cells columns"]
    continuous: Bool[Array, " columns"]
    knots: Float[Array, "knots columns"]
    spacing: Float[Array, ""]
    weight: Float[Array, ""]

    def weigh(self, values: PerCell) -> PerCell:
        def by_nodes(values: PerCell) -> PerCell:
            table = jax.ops.segment_sum(values, self.slot, self.kernel.size).reshape(self.kernel.shape)
            return matmul(matmul(self.kernel, table), self.kernel).ravel()[self.slot]

        @jax.checkpoint  # the derivative recomputes each knot's weights instead of storing them all
        def at_knot(knot: Float[Array, " columns"]) -> PerCell:
            gap, continuous = self.covariates - knot[None], self.continuous[None]
            bump = jnp.exp(-(gap**2)) * jnp.sqrt(self.spacing * (2 / jnp.pi) ** 0.5)
            into = jnp.prod(jnp.where(continuous, bump, gap == 0), axis=1)
            out_of = jnp.prod(jnp.where(continuous, bump, jnp.where(gap == 0, 1, self.weight)), axis=1)
            return out_of * by_nodes(into * values)

        if not self.covariates.shape[1]:
            return by_nodes(values)
        return jax.lax.scan(lambda total, knot: (total + at_knot(knot), None), 0 * values, self.knots)[0]


@eqx.filter_jit
def weigh(smoother: Smoother, values: PerCell) -> PerCell:
    """`Smoother.weigh`, compiled."""
    return smoother.weigh(values)
