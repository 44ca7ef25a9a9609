"""Run the replications of a design."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxnet.numerics.batching import batched_map
from jaxnet.numerics.random import Seed, as_key


@dataclass(frozen=True, kw_only=True, eq=False)
class Run:
    """What the replications returned, stacked along a leading axis."""

    draws: dict[str, np.ndarray]
    replications: int
    errors: Mapping[int, str] = field(default_factory=dict)


def run(
    replicate: Callable,
    replications: int,
    *,
    seed: Seed,
    batch_size: int | None = None,
    executor: Any = None,
    checkpoint: Any = None,
    vectorize: bool = True,
    progress: bool | None = None,
) -> Run:
    """Call `replicate(key)` once for each replication. Replication k gets `fold_in(seed, k)`."""
    if executor is not None or checkpoint is not None:
        raise NotImplementedError("Executors and checkpoints are not available yet.")
    key, numbers = as_key(seed), np.arange(replications, dtype=np.uint32)
    if vectorize:
        draws = batched_map(_replication, numbers, replicate, key, batch_size=batch_size)
    else:
        results = [_replication(number, replicate, key) for number in numbers]
        draws = {name: np.stack([result[name] for result in results]) for name in results[0]}
    return Run(draws=draws, replications=replications)


def _replication(number: Any, replicate: Callable, key: jax.Array) -> Any:
    return replicate(jax.random.fold_in(key, number))
