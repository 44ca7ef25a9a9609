"""A user's function of the adjacency matrix as a statistic, once it has passed some trials."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxnet.errors import DataError, FormulaError, listing
from jaxnet.network import Network
from jaxnet.terms.expression import StatisticCall
from jaxnet.terms.statistics.expected import Custom


def custom_statistic(
    function: Callable[..., Array],
    call: StatisticCall,
    net: Network,
    directed: bool,
    by_type: Callable[[np.ndarray], Any],
    coded_like: Network,
) -> Custom:
    """See `make_statistic`."""
    bound, members = _Bound(function, call), max(net._members, key=len)
    columns = [_numbers_or_codes(net._attribute(name), coded_like._attribute(name)) for name in call.columns]

    def on_largest_group(adjacency: Any) -> Array:
        return bound(jnp.asarray(adjacency), *(jnp.asarray(column[members]) for column in columns))

    sigma = _random_probabilities(len(members), directed, seed=0)
    with jax.numpy_rank_promotion("allow"):
        _check_shape(on_largest_group, sigma, call.name)
        with jax.ensure_compile_time_eval():
            _check_separable(on_largest_group, sigma, directed, call.name)
            direction = _random_probabilities(len(members), directed, seed=1)
            flat = not np.any(jax.jvp(on_largest_group, (sigma,), (direction,))[1])
    return Custom(tuple(map(by_type, columns)), bound, tuple(net._group_sizes.tolist()), flat)


@dataclass(frozen=True)
class _Bound:
    """A user's function with the formula's numbers filled in. Equal ones share compiled code."""

    function: Callable[..., Array]
    call: StatisticCall

    def __call__(self, adjacency: Array, *columns: Array) -> Array:
        remaining = iter(columns)
        arguments = [next(remaining) if isinstance(value, str) else value for value in self.call.arguments]
        options = {
            key: next(remaining) if isinstance(value, str) else value for key, value in self.call.options
        }
        return jnp.asarray(self.function(adjacency, *arguments, **options), adjacency.dtype)


def _numbers_or_codes(values: pd.Series, coded_like: pd.Series) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(dtype=float)
    codes = pd.factorize(coded_like, sort=True)[1].get_indexer(values)
    if (codes < 0).any():
        raise DataError(
            f"{values.name!r} has the new categories {listing(values[codes < 0].unique())}. Recode them."
        )
    return codes.astype(float)


def _random_probabilities(size: int, directed: bool, seed: int) -> np.ndarray:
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


def _check_separable(statistic: Callable[[Any], Array], sigma: np.ndarray, directed: bool, name: str) -> None:
    """Refuse a function whose value for (i, j) moves with i's own links (Assumption 3 of Comola and Dekel).

    Thresholds saturate on a full matrix, so each trial gives ego no links, and then all.
    """
    size = len(sigma)
    links = (sigma > 0.5).astype(float)
    for ego in np.linspace(0, size - 1, 6).astype(int):
        others, rows = np.arange(size) != ego, []
        for own in (0.0, 1.0):
            links[ego, others] = own
            if not directed:
                links[others, ego] = own
            rows.append(np.asarray(statistic(links.copy()))[ego, others])
        finite = np.isfinite(rows).all(axis=0)
        before, after = rows[0][finite], rows[1][finite]
        if np.any(
            np.abs(before - after) > 1e3 * np.finfo(before.dtype).eps * np.abs(before).max(initial=1e-30)
        ):
            raise FormulaError(
                f"The statistic {name}() is not separable: its value for (i, j) depends on i's own links, so i's "
                "choices cannot be taken one at a time. Compute it on the network without i."
            )
