"""The one shape of every estimator: arrays prepared on the host, and three pure functions of them."""

import abc
from typing import Any

import equinox as eqx
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxnet.numerics.arrays import library

_AS_NORMAL = 1e4  # degrees of freedom


class Estimate(eqx.Module):
    """What `Problem.estimate` returns. A family's own subclass may hold more.

    Attributes:
        coef: The estimates, in the order of `Problem.names`.
        vcov: Their variance, by the errors that `fit` would use.
        p_value: The test that each coefficient has its `null` value. It allows for weak instruments where `fit` does.
        converged: False if the search stopped short, and then nothing else means anything.
        identified: False for each coefficient that these data do not determine.
    """

    coef: Float[Array, " p"]
    vcov: Float[Array, "p p"]
    p_value: Float[Array, " p"]
    converged: Bool[Array, ""]
    identified: Bool[Array, " p"]

    @property
    def se(self) -> Float[Array, "*batch p"]:
        """Standard errors."""
        return library(self.vcov).diagonal(self.vcov, axis1=-2, axis2=-1) ** 0.5


class Problem(eqx.Module):
    """A model and its data as arrays, from a family's `prepare`. Its methods work under `jit` and `vmap`.

    It keeps float64 arrays, and computes in the caller's precision.

    Attributes:
        names: The coefficients' names.
        data: The observed links or outcomes, as a tree of arrays.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    data: Any

    __hash__ = object.__hash__  # by identity, so that `jax.jit(problem.estimate)` can hash the bound method

    def __eq__(self, other: object) -> bool:
        return self is other

    @abc.abstractmethod
    def estimate(
        self, data: Any, key: PRNGKeyArray | None = None, *, null: Float[ArrayLike, " p"] | None = None
    ) -> Estimate:
        """The estimator that `fit` would run, with the test of each value in `null`, by default zero.

        One that simulates takes `key`, and by default the seed that `prepare` was given.
        """

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, coef: Float[ArrayLike, " p"]) -> Any:
        """Other data of the same shape, from the model at these coefficients."""

    @abc.abstractmethod
    def log_likelihood(
        self, coef: Float[ArrayLike, " p"], data: Any = None, offset: Float[ArrayLike, "..."] | None = None
    ) -> Float[Array, ""]:
        """The log likelihood of `data`, by default those observed. It is differentiable in `coef` and `offset`.

        `offset` adds to the index, by node or by pair, in the order of the network's nodes.
        """


def wald_p_value(
    coef: Float[Any, " p"], vcov: Float[Any, "p p"], null: Any = None, df: Any = np.inf
) -> Float[Any, " p"]:
    """The two-sided p-value of each coefficient by Student's t, in NumPy or JAX. It is 1 below one degree."""
    xp = library(coef, vcov, df)
    special = scipy.special if xp is np else jax.scipy.special
    square = (coef - (0 if null is None else xp.asarray(null))) ** 2 / vcov.diagonal()
    normal = special.erfc(xp.sqrt(square / 2))
    if isinstance(df, float) and np.isinf(df):
        return normal
    few = xp.clip(xp.asarray(df) * xp.ones_like(coef), 1, _AS_NORMAL)
    student = special.betainc(few / 2, 0.5, few / (few + square))
    return xp.where(df < 1, 1, xp.where(df < _AS_NORMAL, student, normal))
