"""Run the chain for many groups, or many coefficient draws, on every core."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from jaxnet.meetings.data import groups
from jaxnet.meetings.kernels.histories import one_draw, one_group, one_history
from jaxnet.meetings.kernels.utility import Regressors
from jaxnet.runtime.batching import batched_map
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.padding import bucket, power_of_two, round_up
from jaxnet.runtime.tiling import tile_size

# The pairs in a tile whose tables still fit a core's cache.
_CACHED_PAIRS = 2**17
_MANY_NODES = 64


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
        ends = batched_map(one_group, (*arrays, rounds[chosen], chosen), coef, key, longest)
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
    regressors, start = in_single(groups.pad_nodes((regressors, start), padded))
    # Where rounds are many or uneven it is faster to go from flip to flip, with like chains side by side.
    by_flips = size > _MANY_NODES or rounds.max() > 4 * rounds.mean()
    order = np.argsort(rounds, kind="stable").astype(np.int32)
    items = in_single(coefs[order]), rounds[order].astype(np.int32), order
    shared = regressors, start, key, None if by_flips else round_up(rounds.max()), bool(np.any(start % 1))
    ends = batched_map(one_draw, items, *shared, **_batching(padded, len(coefs)))[:, :size, :size]
    return ends[np.argsort(order)] if np.ptp(rounds) else ends


def welfare_draws(
    regressors: Regressors,
    start: Float[np.ndarray, "n n"],
    behaviour: Float[np.ndarray, "draws p"],
    tastes: Float[np.ndarray, "draws p"],
    stages: Int[np.ndarray, "draws stages"],
    key: PRNGKeyArray,
) -> tuple[Bool[np.ndarray, "draws n n"], Float[np.ndarray, "draws stages components"]]:
    """Chains that follow `behaviour` for the rounds in `stages`, and total utility by `tastes` after each."""
    size, padded = len(start), bucket(len(start))
    items = behaviour, tastes, stages, np.arange(len(stages))
    shared = (
        *groups.pad_nodes((regressors, start), padded),
        key,
        None if size > _MANY_NODES else bucket(stages.max(), least=4),
    )
    ends, welfare = batched_map(one_history, items, *shared, **_batching(padded, len(stages)))
    return ends[:, :size, :size], welfare


def _batching(nodes: int, draws: int) -> dict[str, int]:
    """On a CPU: long batches, so that dispatch costs little, in tiles that fit the cache."""
    if jax.default_backend() != "cpu":
        return {}
    size = power_of_two(min(draws // 4, 2048 if nodes <= _MANY_NODES else 8))
    return {"batch_size": size, "tile": tile_size(size, _CACHED_PAIRS // nodes**2)}


def in_single(tree: PyTree) -> PyTree:
    """The tree with its floating-point arrays in single precision."""
    return jax.tree.map(lambda array: array.astype(np.float32) if array.dtype.kind == "f" else array, tree)
