"""A user's function of the adjacency matrix as a statistic, once it has passed some trials."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxnet.errors import DataError, FormulaError, listing
from jaxnet.network import Network
from jaxnet.statistics.base import Matrix, Statistic, StatisticCall


class Custom(Statistic):
    """A user's function of one group's adjacency matrix and node columns."""

    columns: tuple[Any, ...]
    function: "_Bound" = eqx.field(static=True)

    @classmethod
    def calling(
        cls, function: Callable[..., Array], call: StatisticCall, net: Network, coded_like: Network
    ) -> "Custom":
        """See `make_statistic`."""
        columns = tuple(
            _numbers_or_codes(net.attribute(name), coded_like.attribute(name)) for name in call.columns
        )
        bound, members = _Bound(function, call), max(net.group_members, key=len)

        def trial(adjacency: Any) -> Array:
            return cls(columns, bound).among(members)(jnp.asarray(adjacency))

        sigma = random_probabilities(len(members), net.directed, seed=0)
        _check_shape(trial, sigma, call.name)
        return cls(
            columns, replace(bound, stamp=_stamp(bound, [column[members] for column in columns], sigma))
        )

    def __call__(self, adjacency: Matrix) -> Matrix:
        adjacency = jnp.asarray(adjacency, float) if adjacency.dtype == bool else adjacency
        with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
            return self.function(adjacency, *map(jnp.asarray, self.columns))


@dataclass(frozen=True)
class _Bound:
    """A user's function with the formula's numbers filled in. Equal ones share compiled code."""

    function: Callable[..., Array]
    call: StatisticCall
    stamp: str = ""

    def __call__(self, adjacency: Array, *columns: Array) -> Array:
        remaining = iter(columns)
        arguments = [next(remaining) if isinstance(value, str) else value for value in self.call.arguments]
        options = {
            key: next(remaining) if isinstance(value, str) else value for key, value in self.call.options
        }
        return jnp.asarray(self.function(adjacency, *arguments, **options), adjacency.dtype)


def _stamp(function: _Bound, columns: list[np.ndarray], sigma: np.ndarray) -> str:
    """What the function computes now: a global that it reads may have changed since it was last compiled."""
    with jax.numpy_rank_promotion("allow"):
        text = jax.jit(lambda *arrays: function(*arrays)).lower(sigma, *columns).as_text()
    return hashlib.sha256(text.encode()).hexdigest()


def _numbers_or_codes(values: pd.Series, coded_like: pd.Series) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(dtype=float)
    codes = pd.factorize(coded_like, sort=True)[1].get_indexer(values)
    if (codes < 0).any():
        raise DataError(
            f"{values.name!r} has the new categories {listing(values[codes < 0].unique())}. Recode them."
        )
    return codes.astype(float)


def random_probabilities(size: int, directed: bool, seed: int) -> np.ndarray:
    """A matrix to try a statistic on."""
    sigma = np.random.default_rng(seed).random((size, size)) * (1 - np.eye(size))
    return sigma if directed else np.triu(sigma) + np.triu(sigma).T


def _check_shape(statistic: Callable[[Any], Array], sigma: np.ndarray, name: str) -> None:
    try:
        shape = jax.eval_shape(statistic, sigma).shape
    except (TypeError, ValueError, IndexError) as error:
        raise FormulaError(
            f"The statistic {name}() failed: {str(error).splitlines()[0]} It must take the adjacency matrix and "
            "then the formula's arguments, and use jax.numpy in place of numpy."
        ) from error
    if shape != sigma.shape:
        raise FormulaError(
            f"The statistic {name}() returned shape {shape} for {len(sigma)} nodes. Return an n x n matrix "
            "whose entry (i, j) is the value for ego i and alter j."
        )
