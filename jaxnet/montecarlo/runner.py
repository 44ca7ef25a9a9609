"""Run the replications of a design."""

import functools
from collections.abc import Generator, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxnet.errors import ConvergenceError, FormulaError, check_count, warn
from jaxnet.montecarlo.checkpoint import Checkpoint, choose_witnesses
from jaxnet.montecarlo.design import Block, Design, Replicate, is_ours
from jaxnet.montecarlo.executors import MOST_TASKS, as_executor, on_executor
from jaxnet.montecarlo.ledger import Ledger
from jaxnet.results.base import Saveable
from jaxnet.results.storage.archive import PathLike
from jaxnet.runtime.batching import choose_batch_size, in_threads
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import Seed, as_key
from jaxnet.runtime.settings import current_settings, outside_any_mesh

_WITNESSES, _TRACED_WITNESSES = 4, 32  # the stored replications that a resumed run computes again


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Run(Saveable):
    """What the replications returned.

    Attributes:
        draws: Each output of the replicate, with one row for each replication.
        replications: The number of rows.
        seed: The key from which every replication's key comes.
        errors: What each replication that failed by raising said. Its draws are NaN, 0 or False.
        labels: The names of the columns of each output that came as a Series. Replications are matched by them.
    """

    draws: dict[str, np.ndarray]
    replications: int
    seed: PRNGKeyArray
    errors: Mapping[int, str]
    labels: Mapping[str, list[str]] = field(default_factory=dict)

    def key(self, replication: int) -> PRNGKeyArray:
        """The key of one replication, to call the replicate with it and look closer."""
        return jax.random.fold_in(self.seed, np.uint32(replication))

    def __repr__(self) -> str:
        raised = f", of which {len(self.errors):,} raised" if self.errors else ""
        shapes = ", ".join(f"{name} {values.shape}" for name, values in self.draws.items())
        return f"Run({self.replications:,} replications{raised}: {shapes})"


@outside_any_mesh
def run(
    replicate: Replicate,
    replications: int,
    *,
    seed: Seed,
    batch_size: int | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    vectorize: bool = True,
    progress: bool | None = None,
) -> Run:
    """Call `replicate(key)` once for each replication, in the caller's precision, and stack the results.

    Replication k gets the key `fold_in(seed, k)`, whatever the batch size and wherever it runs.

    Args:
        replicate: Takes a key and returns a dict of arrays. It is compiled for each run, unless it is under
            `jax.jit`: then a `jax.tree_util.Partial` of it with new data compiles nothing.
        replications: How many.
        seed: An integer or a JAX key.
        batch_size: How many to vmap at once. By default, a number that suits the memory and the devices.
        executor: A `concurrent.futures` executor or a Dask `Client`. By default, this process's cores or
            devices.
        checkpoint: A file that keeps the finished replications. If it exists the run resumes from it, and
            may ask for more. Some of its replications are computed again first, and if they come out
            otherwise the file is refused and left as it is.
        vectorize: False calls a replicate that JAX cannot trace with one key at a time. If it raises
            `ConvergenceError`, `IdentificationError`, `DataError` or `LinAlgError`, that replication has
            failed and the run goes on.
        progress: Whether to show a bar. By default, in a terminal or notebook once the run has lasted a while.
    """
    check_count("replications", replications)
    if (replications := int(replications)) > 2**32:
        raise FormulaError(
            f"replications={replications} is more than the 2**32 keys of a seed. Use several seeds."
        )
    if batch_size is not None:
        check_count("batch_size", batch_size)
    if not callable(replicate):
        raise FormulaError(f"The replicate is {type(replicate).__name__}. Give a function that takes a key.")
    design = Design(replicate, _root_key(seed), current_settings(), bool(vectorize))
    pool, workers = (None, 1) if executor is None else as_executor(executor)
    size = 1 if batch_size is None else min(int(batch_size), replications)
    if vectorize:
        program = design.traced.program
        if batch_size is None:
            size = choose_batch_size(program, replications, workers=workers)

    file = None if checkpoint is None else Checkpoint(checkpoint, design)
    ledger = file.open(replications) if file else Ledger(replications)
    if file and ledger.draws:
        witnesses = choose_witnesses(ledger, max(size, _TRACED_WITNESSES) if vectorize else _WITNESSES)
        tasks = [witnesses[start : start + size] for start in range(0, len(witnesses), size)]
        for _, blocks in _computed(design, tasks, size, pool):
            file.confirm(ledger, blocks)
    if not ledger.done[:replications].all():
        _complete(ledger, replications, design, size, pool, file, progress)

    errors = {number: text for number, text in sorted(ledger.errors.items()) if number < replications}
    if len(errors) == replications:
        raise ConvergenceError(f"All {replications:,} replications failed. The first raised {errors[0]}")
    draws = {name: values[:replications] for name, values in ledger.draws.items()}
    if vectorize and not is_ours(replicate) and _never_vary(draws):
        warn(
            "Every replication gave the same draws, as if the replicate does not use its key. Draw with "
            "jax.random, or seed NumPy from the key and give vectorize=False.",
            "key-unused",
        )
    return Run(draws=draws, replications=replications, seed=design.key, errors=errors, labels=ledger.labels)


def _complete(
    ledger: Ledger,
    replications: int,
    design: Design,
    size: int,
    pool: Executor | None,
    file: Checkpoint | None,
    progress: bool | None,
) -> None:
    """Compute what the ledger lacks. However that ends, the checkpoint has all that was finished."""
    if pool is None:
        length = design.batch(size).size if design.vectorize else 1
    else:
        length = size * -(-replications // (size * MOST_TASKS))
    results = _computed(design, ledger.missing(replications, length), size, pool)
    done = int(ledger.done[:replications].sum())
    bar = progress_bar(replications, progress, initial=done, unit=" replications", smoothing=0.05)
    with closing(results), bar:
        try:
            for numbers, blocks in results:
                for block in blocks:
                    ledger.add(block)
                if ledger.errors:
                    bar.set_postfix(failed=len(ledger.errors), refresh=False)
                bar.update(len(numbers))
                if file:
                    file.save_if_due(ledger)
        finally:
            if file:
                file.save(ledger)


def _computed(
    design: Design, tasks: Iterable[Sequence[int]], size: int, pool: Executor | None
) -> Generator[tuple[Sequence[int], list[Block]], None, None]:
    compute = functools.partial(design.compute, batch_size=size)
    if pool is not None:
        return on_executor(pool, design, tasks, size)
    if design.vectorize:
        return in_threads(compute, tasks, design.batch(size).at_once)
    return ((task, compute(task)) for task in tasks)  # arbitrary code may not be safe in threads


def _never_vary(draws: Mapping[str, np.ndarray]) -> bool:
    """Whether all replications agree, beyond what chance does to a few counts or truth values."""
    telling = any(len(values) >= (2 if values.dtype.kind in "fc" else 100) for values in draws.values())
    return telling and all(
        np.array_equal(values.min(axis=0), values.max(axis=0)) for values in draws.values()
    )


def _root_key(seed: Seed) -> PRNGKeyArray:
    key = as_key(seed)
    if key.shape:
        raise FormulaError(f"The seed is an array of {key.size} keys. Give one: the run derives the others.")
    if (kind := str(jax.random.key_impl(key))) != "threefry2x32":
        raise FormulaError(
            f"Draws from a {kind!r} key would depend on the batch. Give an integer or a 'threefry2x32' key."
        )
    return key
