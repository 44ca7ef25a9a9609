"""Send replications to the workers of a `concurrent.futures` executor or a Dask client."""

import functools
import pickle
import threading
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import cloudpickle

from jaxnet.errors import FormulaError
from jaxnet.montecarlo.design import Block, Design
from jaxnet.runtime.batching import as_caller, completed
from jaxnet.runtime.settings import Settings, using

MOST_TASKS = 1024  # enough for a large cluster, and few enough that scheduling them costs little
_BYTES_IN_TRANSIT = 256e6  # every task carries the replicate, so that any worker can take over any task
_unpacking = threading.Lock()


def as_executor(executor: Any) -> tuple[Executor, int]:
    """An executor, and how many tasks it runs at once if it tells, or else 1."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False), sum(executor.nthreads().values())
    if not callable(getattr(executor, "submit", None)) or isinstance(executor, type):
        raise FormulaError(
            f"executor={executor!r} cannot run tasks. Give a concurrent.futures executor or a Dask Client."
        )
    context = getattr(executor, "_mp_context", None)
    if isinstance(executor, ProcessPoolExecutor) and context and context.get_start_method() == "fork":
        raise FormulaError(
            "This process pool forks, and JAX hangs in a forked process. Create it with "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    return executor, getattr(executor, "_max_workers", 1)


def on_executor(
    executor: Executor, design: Design, tasks: Iterable[Sequence[int]], batch_size: int
) -> Generator[tuple[Sequence[int], list[Block]], None, None]:
    """Each task with its blocks, as the workers finish them."""
    if isinstance(executor, ThreadPoolExecutor):
        work = as_caller(functools.partial(design.compute, batch_size=batch_size))
        return completed(executor, work, tasks, MOST_TASKS)
    try:
        parcel = cloudpickle.dumps(design)
    except (pickle.PicklingError, TypeError) as error:
        raise FormulaError(
            f"The replicate cannot be sent to another process ({error}). Have it open files and connections "
            "itself, and hold only data."
        ) from error
    window = min(max(int(_BYTES_IN_TRANSIT / len(parcel)), 16), MOST_TASKS)
    remote = functools.partial(replications, parcel, design.settings, design.run, batch_size)
    return completed(executor, remote, tasks, window)


def replications(
    parcel: bytes, settings: Settings, run: str, batch_size: int, numbers: Sequence[int]
) -> list[Block]:
    """A worker's task. Dask's dashboard shows this name."""
    with _unpacking, using(settings):  # outside the caller's precision, float64 arrays would be rounded
        design = _unpack(parcel, run)
    return design.compute(numbers, batch_size=batch_size)


@functools.lru_cache(maxsize=2)
def _unpack(parcel: bytes, run: str) -> Design:
    """One design for all of a run's tasks in this process, so that it is compiled here once.

    The next run gets its own: the same bytes may name a function whose globals have changed.
    """
    return pickle.loads(parcel)
