"""How an outcome follows its index: probit, logit, linear and Poisson, in NumPy or JAX.

The binary ones take one tail probability a row and stay out of logs, which makes them some three times quicker than
`numerics.binary`. That module remains the one for cells, where 10^12 absent links can multiply one rounding.
"""

import abc
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxnet.numerics.arrays import library
from jaxnet.numerics.shocks import Shocks, cdf, log_pdf, log_tails, normal_tail, quantile

Link = Literal["probit", "logit", "linear", "poisson"]
PerRow = Float[Any, "*rows"]


class Response(NamedTuple):
    """The mean F at an index, its derivatives, and what they imply for the likelihood.

    An outcome y has score `slope * (y - mean)` in its index, and expected information `weight`.
    """

    mean: PerRow
    density: PerRow
    slope: PerRow
    weight: PerRow
    bend: PerRow  # F'' / F'
    twist: PerRow  # F''' / F'


class Distribution(abc.ABC):
    """The mean lies strictly inside `limits`. A `binary` outcome is 1 if its index exceeds one of the `shocks`."""

    title: str
    limits: tuple[float, float]
    binary = False
    shocks: Shocks
    shock_variance = math.inf

    @abc.abstractmethod
    def response(self, index: PerRow) -> Response:
        """The model at these indices."""

    @abc.abstractmethod
    def index_of(self, mean: PerRow) -> PerRow:
        """The inverse of F."""

    @abc.abstractmethod
    def log_density(self, index: PerRow, outcome: PerRow) -> PerRow:
        """Each row's log likelihood, up to a constant, in a form that JAX can differentiate everywhere."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, index: PerRow) -> PerRow:
        """Independent outcomes."""

    @abc.abstractmethod
    def newton_terms(self, index: PerRow, outcome: PerRow, count: PerRow) -> tuple[Any, PerRow, PerRow]:
        """The log likelihood, and each row's first and minus second derivative of it. A row enters `count` times."""


class _Linear(Distribution):
    title, limits = "linear regression", (-math.inf, math.inf)

    def response(self, index: PerRow) -> Response:
        one, zero = library(index).ones_like(index), library(index).zeros_like(index)
        return Response(index, one, one, one, zero, zero)

    def index_of(self, mean: PerRow) -> PerRow:
        return mean

    def log_density(self, index: PerRow, outcome: PerRow) -> PerRow:
        return -((outcome - index) ** 2) / 2

    def newton_terms(self, index: PerRow, outcome: PerRow, count: PerRow) -> tuple[Any, PerRow, PerRow]:
        error = outcome - index
        return -(count * error**2).sum() / 2, count * error, count * library(index).ones_like(index)

    def draw(self, key: PRNGKeyArray, index: PerRow) -> PerRow:
        return index + jax.random.normal(key, index.shape, index.dtype)


class _Poisson(Distribution):
    title, limits = "Poisson regression", (0.0, math.inf)

    def response(self, index: PerRow) -> Response:
        xp = library(index)
        mean, one = xp.exp(index), xp.broadcast_to(xp.ones((), index.dtype), index.shape)
        return Response(mean, mean, one, mean, one, one)

    def index_of(self, mean: PerRow) -> PerRow:
        return library(mean).log(mean)

    def log_density(self, index: PerRow, outcome: PerRow) -> PerRow:
        return outcome * index - library(index).exp(index)

    def newton_terms(self, index: PerRow, outcome: PerRow, count: PerRow) -> tuple[Any, PerRow, PerRow]:
        expected, seen = count * library(index).exp(index), count * outcome
        return (seen * index - expected).sum(), seen - expected, expected

    def draw(self, key: PRNGKeyArray, index: PerRow) -> PerRow:
        return jax.random.poisson(key, jnp.exp(index)).astype(index.dtype)


class _Threshold(Distribution):
    limits, binary = (0.0, 1.0), True

    def index_of(self, mean: PerRow) -> PerRow:
        return quantile(mean, self.shocks)

    def log_density(self, index: PerRow, outcome: PerRow) -> PerRow:
        yes, no = log_tails(index, self.shocks)
        return outcome * yes + (1 - outcome) * no

    def draw(self, key: PRNGKeyArray, index: PerRow) -> PerRow:
        return (index > self.draw_shocks(key, index.shape)).astype(index.dtype)

    def newton_terms(self, index: PerRow, outcome: PerRow, count: PerRow) -> tuple[Any, PerRow, PerRow]:
        xp, (size, tail, density) = library(index), self._smaller_tail(index)
        rare = count * xp.where(index > 0, 1 - outcome, outcome)
        usual = count - rare
        rare_rate, usual_rate = density / tail, density / (1 - tail)
        beyond = rare * rare_rate * (xp.abs(index) - size)  # past the edge the log tail goes on as a line
        loglik = xp.sum(rare * xp.log(tail) + usual * xp.log(1 - tail) - beyond)
        outward = usual * usual_rate - rare * rare_rate
        curvature = count * density
        if self.shocks == "normal":  # only the logit's information is free of the outcome
            curvature = rare * rare_rate * (rare_rate - size) + usual * usual_rate * (usual_rate + size)
        return loglik, xp.where(index > 0, outward, -outward), curvature

    def draw_shocks(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        """Single precision is enough for a comparison, and gives the same outcomes in either setting."""
        return getattr(jax.random, self.shocks)(key, shape, jnp.float32)

    @abc.abstractmethod
    def _smaller_tail(self, index: PerRow) -> tuple[PerRow, PerRow, PerRow]:
        """|index|, held short of the edge where the tail would underflow, with the tail and the density there."""


class _Probit(_Threshold):
    title, shocks, shock_variance = "probit", "normal", 1.0

    def response(self, index: PerRow) -> Response:
        _, tail, density = self._smaller_tail(index)
        mean, slope = library(index).where(index > 0, 1 - tail, tail), density / (tail * (1 - tail))
        return Response(mean, density, slope, slope * density, -index, index**2 - 1)

    def _smaller_tail(self, index: PerRow) -> tuple[PerRow, PerRow, PerRow]:
        size = _size(index, 30.0, 9.0)
        if library(size) is np:
            return size, cdf(-size, "normal"), np.exp(log_pdf(size, "normal"))
        return size, *normal_tail(size)


class _Logit(_Threshold):
    title, shocks, shock_variance = "logit", "logistic", math.pi**2 / 3

    def response(self, index: PerRow) -> Response:
        xp, (_, tail, density) = library(index), self._smaller_tail(index)
        mean = xp.where(index > 0, 1 - tail, tail)
        return Response(mean, density, xp.ones_like(index), density, 1 - 2 * mean, 1 - 6 * density)

    def _smaller_tail(self, index: PerRow) -> tuple[PerRow, PerRow, PerRow]:
        tail = cdf(-(size := _size(index, 450.0, 40.5)), "logistic")
        if library(tail) is jnp:
            tail = jax.lax.optimization_barrier(tail)  # once, for every array made from it
        return size, tail, tail * (1 - tail)


def _size(index: PerRow, most_in_double: float, most_in_single: float) -> PerRow:
    xp, most = library(index), most_in_double if index.dtype == jnp.float64 else most_in_single
    return xp.minimum(xp.where(index > 0, index, -index), most)


BINARY: dict[Link, _Threshold] = {"probit": _Probit(), "logit": _Logit()}
DISTRIBUTIONS: dict[Link, Distribution] = {**BINARY, "linear": _Linear(), "poisson": _Poisson()}
