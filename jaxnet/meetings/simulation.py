"""Run the chain for many groups, or many coefficient draws, on every core."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxnet.limits import require_memory
from jaxnet.meetings import groups
from jaxnet.meetings.chain import simulate
from jaxnet.meetings.utility import Regressors, utilities
from jaxnet.numerics.batching import batched_map
from jaxnet.numerics.padding import bucket, power_of_two, round_up

# The pairs in a tile whose tables still fit a core's cache.
_CACHED_PAIRS = 2**15


def simulate_groups(
    regressors: Sequence[Regressors],
    links: Sequence[np.ndarray],
    coef: Float[np.ndarray, " p"],
    rounds: Int[np.ndarray, " groups"],
    key: PRNGKeyArray,
) -> list[Bool[np.ndarray, "n n"]]:
    """One chain for each group, at one set of coefficients. The matrices come back padded."""
    result: dict[int, np.ndarray] = {}
    for size, chosen in groups.size_classes([len(matrix) for matrix in links]):
        arrays = groups.stack([groups.pad_nodes((regressors[g], links[g] > 0), size) for g in chosen])
        longest = round_up(rounds[chosen].max())
        ends = batched_map(_one_group, (*arrays, rounds[chosen], chosen), coef, key, longest)
        result.update(zip(chosen, ends, strict=True))
    return [result[group] for group in range(len(links))]


def simulate_draws(
    regressors: Regressors,
    start: Float[np.ndarray, "n n"],
    coefs: Float[np.ndarray, "draws p"],
    rounds: int | Int[np.ndarray, " draws"],
    key: PRNGKeyArray,
) -> Bool[np.ndarray, "draws n n"]:
    """One chain for each row of `coefs`, in single precision. A fraction in `start` is a link's chance."""
    size, rounds = len(start), np.broadcast_to(rounds, len(coefs))
    padded = bucket(size) if size > 32 else max(size + size % 2, 8)
    require_memory(len(coefs) * padded**2, f"{len(coefs):,} simulated networks", "Ask for fewer draws.")
    regressors, start = jax.tree.map(_single, groups.pad_nodes((regressors, start), padded))
    items = _single(coefs), rounds.astype(np.int32), np.arange(len(coefs), dtype=np.int32)
    shared = regressors, start, key, round_up(rounds.max()), bool(np.any(start % 1))
    return batched_map(_one_draw, items, *shared, **_batching(padded, len(coefs)))[:, :size, :size]


def welfare_draws(
    regressors: Regressors,
    start: Float[np.ndarray, "n n"],
    behaviour: Float[np.ndarray, "draws p"],
    tastes: Float[np.ndarray, "draws p"],
    stages: Int[np.ndarray, "draws stages"],
    key: PRNGKeyArray,
) -> tuple[Bool[np.ndarray, "draws n n"], Float[np.ndarray, "draws stages 4"]]:
    """Chains that follow `behaviour` for the rounds in `stages`, and total utility by `tastes` after each."""
    size, padded = len(start), bucket(len(start))
    items = behaviour, tastes, stages, np.arange(len(stages))
    shared = *groups.pad_nodes((regressors, start), padded), key, bucket(stages.max(), least=4)
    ends, welfare = batched_map(_one_history, items, *shared, **_batching(padded, len(stages)))
    return ends[:, :size, :size], welfare


def _one_group(item: tuple, coef: Array, key: PRNGKeyArray, longest: int) -> Array:
    regressors, links, rounds, group = item
    return simulate(
        regressors.indices(coef), links, jax.random.fold_in(key, group), rounds, max_rounds=longest
    )


def _one_draw(
    item: tuple, regressors: Regressors, start: Array, key: PRNGKeyArray, longest: int, uncertain: bool
) -> Array:
    coef, rounds, draw = item
    key = jax.random.fold_in(key, draw)
    links = _draw_links(start, jax.random.fold_in(key, 1), regressors.directed) if uncertain else start > 0
    return simulate(regressors.indices(coef), links, key, rounds, max_rounds=longest)


def _one_history(
    item: tuple, regressors: Regressors, start: Array, key: PRNGKeyArray, longest: int
) -> tuple[Array, Array]:
    behaviour, tastes, stages, draw = item
    keys = jax.random.split(jax.random.fold_in(key, draw), len(stages) + 1)
    acting, valuing = regressors.indices(behaviour), regressors.indices(tastes)

    def stage(links: Array, step: tuple[Array, PRNGKeyArray]) -> tuple[Array, Array]:
        links = simulate(acting, links, step[1], step[0], max_rounds=longest)
        return links, utilities(valuing, links).sum(axis=0)

    return jax.lax.scan(stage, _draw_links(start, keys[0], regressors.directed), (stages, keys[1:]))


def _draw_links(chance: Float[Array, "n n"], key: PRNGKeyArray, directed: bool) -> Bool[Array, "n n"]:
    links = jax.random.bernoulli(key, chance)
    return links if directed else jnp.triu(links) | jnp.triu(links).T


def _batching(nodes: int, draws: int) -> dict[str, int]:
    """On a CPU: long batches, so that dispatch costs little, in tiles that fit the cache."""
    if jax.default_backend() != "cpu":
        return {}
    size, tile = power_of_two(min(draws // 4, 2048)), power_of_two(_CACHED_PAIRS // nodes**2)
    return {"batch_size": size, "tile": min(tile, size)}


def _single(array: np.ndarray) -> np.ndarray:
    return array.astype(np.float32) if array.dtype.kind == "f" else array
