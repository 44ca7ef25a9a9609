"""Weighted sums over cells, for the first stage. None of them forms a table of pairs by pairs."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxnet.links.rules import PerCell
from jaxnet.numerics.arrays import add_by, library, needs_jax, ratio
from jaxnet.runtime.precision import matmul

Columns = Any  # cells x k, of NumPy or of JAX


class Smoother(eqx.Module):
    """Weights w(c, c') = w(c', c) between cells, with w(c, c) = 1 and none across groups."""

    @abc.abstractmethod
    def weigh(self, values: PerCell) -> PerCell:
        """Σ_c' w(c, c') values_c'."""

    def totals(self, columns: Columns) -> Columns:
        """`weigh` of each column, in NumPy or JAX."""
        return _totals(self, columns)

    def mean(self, sums: Columns, pairs: PerCell) -> Columns:
        """The weighted mean over pairs, given each cell's sums; zero where no pair has weight."""
        totals = self.totals(library(sums, pairs).column_stack([sums, pairs]))
        return ratio(totals[:, :-1], totals[:, -1:])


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
        def add(total: PerCell, part: tuple[Array, Array]) -> tuple[PerCell, None]:
            return total + part[1] * _within(part[0], values), None

        return jax.lax.scan(add, 0 * values, (self.labels, self.coefficients))[0]

    def totals(self, columns: Columns) -> Columns:
        if len(self.coefficients) == 1:  # the usual case, which then compiles nothing on the host
            return self.coefficients[0] * _within(self.labels[0], columns)
        return super().totals(columns)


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


def _within(labels: Int[Array, " cells"], values: Array) -> Array:
    return add_by(values, labels, len(values))[labels]


@needs_jax
def _totals(smoother: Smoother, columns: Columns) -> Columns:
    return jax.vmap(smoother.weigh, in_axes=1, out_axes=1)(columns)
