"""Weidner and Zylkin's (2021) corrections for a regression with effects, in NumPy or JAX.

A unit is a row or, with pair effects, all the rows that share one. Its effect is eliminated exactly, which leaves its
rows the information H = diag(w) - w w' / Σ w. What remains is the noise in the node effects. That shrinks each unit's
residuals by its leverage and, in a Poisson model with pair effects, biases the coefficients by an order of 1/n.
"""

import itertools
from typing import Any

import equinox as eqx
from jaxtyping import Float, Int

from jaxnet.dyadic.kernels.listed import ListedInformation
from jaxnet.numerics.arrays import add_by, dot, library, ratio
from jaxnet.numerics.distributions import PerRow
from jaxnet.numerics.sandwich import inverse, solve_information

ByUnit = Float[Any, "units slots slots"]
ByBlock = Float[Any, "blocks width width"]

MOST_EXACT = 1500  # levels whose information is inverted whole


class Units(eqx.Module):
    """The `rows` of each unit, padded with -1, and each row's `place` among them.

    Any pair effects come last among the factors. Before them lie `width` levels for each of the `owners`, which are
    nodes or groups.
    """

    rows: Int[Any, "units slots"]
    place: Int[Any, " rows"]
    owners: int = eqx.field(static=True)
    width: int = eqx.field(static=True)
    paired: bool = eqx.field(static=True)

    def restored_scores(self, information: ListedInformation, score: PerRow) -> PerRow:
        """The scores as they would be had each unit not been fitted: (I - leverage)⁻¹ score."""
        xp, levels, curvature = library(score), self.owners * self.width, self._curvature(information)
        blocks = self._blocks(information, levels if levels <= MOST_EXACT else self.width)
        net = xp.moveaxis(self._laid(information.net), 0, -1)
        spread = dot(dot(net, inverse(information.profile)[None]), net.mT)
        if levels:
            spread += blocks.around(blocks.inverse(curvature, information.noise[:levels]))
        leverage, own = dot(curvature, spread), self._laid(score)[..., None]
        if (
            levels > MOST_EXACT
        ):  # the two ends' leverages are added, and can pass 1, so the series stops early
            return (own + dot(leverage, own + dot(leverage, own))).ravel()[self.place]
        short_of_one = 1 - xp.finfo(score.dtype).eps ** 0.4  # a unit that is fitted exactly has no score
        identity = xp.eye(self.rows.shape[1], dtype=score.dtype)[None]
        return xp.linalg.solve(identity - short_of_one * leverage, own).ravel()[self.place]

    def poisson_bias(self, information: ListedInformation, score: PerRow) -> Float[Any, " p"]:
        """The coefficients' bias with pair effects, from the error δ that each node's effects put in an index.

        A unit's own score moves δ, and the likelihood net of its effect bends with the variance of δ.
        """
        xp, blocks = library(score), self._blocks(information, self.width)
        weight, own = self._laid(information.weight), self._laid(score)[..., None]
        undo = blocks.inverse(self._curvature(information), information.noise[: self.owners * self.width])
        moved = dot(blocks.around(undo), own)[..., 0]
        variance = blocks.around(dot(dot(undo, blocks.totals(own * own.mT)), undo))
        with_mean = dot(variance, ratio(weight, weight.sum(axis=1, keepdims=True))[..., None])[..., 0]
        # What is the same on all rows of a unit drops out, since the regressors are net of its effect.
        pull = -weight * (moved + xp.diagonal(variance, axis1=1, axis2=2) / 2 - with_mean)
        bias = solve_information(information.profile, dot(information.net, pull.ravel()[self.place]))
        return bias * self.owners / (self.owners - 1)

    def _laid(self, values: Float[Any, "*k rows"]) -> Float[Any, "*k units slots"]:
        return library(values).where(self.rows >= 0, values[..., self.rows], 0)

    def _curvature(self, information: ListedInformation) -> ByUnit:
        weight = self._laid(information.weight)[..., None]
        own = weight * library(weight).eye(weight.shape[1], dtype=weight.dtype)[None]
        return own - weight * ratio(weight, weight.sum(axis=1, keepdims=True)).mT if self.paired else own

    def _blocks(self, information: ListedInformation, width: int) -> "_DiagonalBlocks":
        codes = information.factors.codes[: -1 if self.paired else None]
        return _DiagonalBlocks([code[self.rows] for code in codes], self.owners * self.width, width)


class _DiagonalBlocks:
    """The diagonal blocks of a matrix over the levels, to and from the units' own matrices."""

    def __init__(self, ends: list[Int[Any, "units slots"]], levels: int, width: int):
        self.size, self.width = levels * width, width
        self.places = [  # an entry outside the blocks goes one past their end
            library(first).where(
                (first // width)[:, :, None] == (second // width)[:, None, :],
                (first * width)[:, :, None] + (second % width)[:, None, :],
                self.size,
            )
            for first, second in itertools.product(ends, repeat=2)
        ]

    def totals(self, values: ByUnit) -> ByBlock:
        total: Any = sum(add_by(values.ravel(), place.ravel(), self.size + 1) for place in self.places)
        return total[:-1].reshape(-1, self.width, self.width)

    def around(self, blocks: ByBlock) -> ByUnit:
        flat = library(blocks).pad(blocks.ravel(), (0, 1))
        return sum(flat[place] for place in self.places)

    def inverse(self, curvature: ByUnit, noise: Float[Any, " levels"]) -> ByBlock:
        """A generalised inverse of the information: constants that can pass between effects count for nothing."""
        xp, scale = library(curvature), (noise**0.5).reshape(-1, self.width, 1)
        values, vectors = xp.linalg.eigh(scale * self.totals(curvature) * scale.mT)
        undone = ratio(1.0, values * (values > xp.finfo(values.dtype).eps ** 0.7))
        return dot(scale * vectors * undone[:, None, :], (scale * vectors).mT)
