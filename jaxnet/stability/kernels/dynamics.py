"""Improving paths (Jackson and Watts 2002): pairs add and sever links until none wants to."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxnet.stability.kernels.preferences import Gains, Preferences, deviations
from jaxnet.statistics.base import Adjacency

# A path that has come back to one network this often is taken to have no way out.
_RETURNS = 50


class ImprovingPath(NamedTuple):
    """The end of an improving path. `cycled` says that it was seen to return to an earlier network."""

    adjacency: Adjacency
    stable: Bool[Array, ""]
    cycled: Bool[Array, ""]
    steps: Int[Array, ""]


class _Walker(NamedTuple):
    path: ImprovingPath
    landmark: Adjacency
    returns: Int[Array, ""]


def improve(
    key: PRNGKeyArray,
    gain: Callable[[Adjacency], Gains],
    start: Adjacency,
    *,
    transfers: bool = False,
    max_steps: int | Int[Array, ""] = 10_000,
) -> ImprovingPath:
    """From `start`, let one deviating pair at a time, chosen uniformly, change its link.

    `gain` is a `Preferences`, or any function like it. With no limit on steps the path would end in a
    pairwise-stable network or in a closed cycle. It stops when stable, after `max_steps` changes, or once it
    has returned 50 times to one network.
    """

    def unfinished(state: _Walker) -> Array:
        return ~state.path.stable & (state.returns < _RETURNS)

    def change(state: _Walker) -> _Walker:
        adjacency, _, cycled, steps = state.path
        restless = deviations(adjacency, gain(adjacency), transfers)
        stable, spent = ~restless.any(), steps >= max_steps
        i, j = _choose_pair(jax.random.fold_in(key, steps), restless)
        moves = ~stable & ~spent
        link = adjacency[i, j] ^ moves
        adjacency, steps = adjacency.at[i, j].set(link).at[j, i].set(link), steps + moves
        returned = moves & jnp.all(adjacency == state.landmark)
        # Brent's rule: a landmark that moves at each power of two ends up inside any cycle.
        renew = steps & (steps - 1) == 0
        returns = jnp.where(spent, _RETURNS, jnp.where(renew, 0, state.returns + returned))
        landmark = jnp.where(renew, adjacency, state.landmark)
        return _Walker(ImprovingPath(adjacency, stable, cycled | returned, steps), landmark, returns)

    start, no, zero = jnp.asarray(start, bool), jnp.array(False), jnp.zeros((), jnp.int32)
    return jax.lax.while_loop(
        unfinished, change, _Walker(ImprovingPath(start, no, no, zero), start, zero)
    ).path


@eqx.filter_jit
def walk(
    key: PRNGKeyArray,
    preferences: Preferences,
    taste: Any,
    start: Any,
    direct: bool,
    transfers: bool,
    max_steps: Any,
) -> ImprovingPath:
    """`improve` with the shocks `taste`. If `direct`, it sets out from the links that pairs would add to `start`."""

    def gain(adjacency: Adjacency) -> Gains:
        return preferences(adjacency) + taste

    links = jnp.asarray(start)
    first = deviations(links, gain(links), transfers) if direct else links
    return improve(key, gain, first, transfers=transfers, max_steps=jnp.asarray(max_steps))


def _choose_pair(key: PRNGKeyArray, marked: Bool[Array, "n n"]) -> tuple[Array, Array]:
    """A marked entry, uniformly: its row and then its column, which spares a running sum over all n²."""
    through_row = jnp.cumsum(marked.sum(axis=1))
    rank = jnp.floor(jax.random.uniform(key, dtype=jnp.float32) * through_row[-1]).astype(int)
    rank = jnp.minimum(rank, through_row[-1] - 1)
    i = jnp.argmax(through_row > rank)
    return i, jnp.argmax(jnp.cumsum(marked[i]) > rank - through_row[i] + marked[i].sum())
