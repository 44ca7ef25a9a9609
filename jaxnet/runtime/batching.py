"""Map a function over many items in vmapped batches, on every core or device, within a memory budget.

On a CPU a vmapped loop keeps one core busy, so each core gets a host thread that sends it batches. Several
devices share each batch instead. All batches have one size, so the function is compiled once.
"""

import functools
import itertools
import os
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxnet.runtime.compiling import one_thread_options, quick_options
from jaxnet.runtime.lapack import CAN_DEADLOCK
from jaxnet.runtime.limits import device_limit, memory_budget, require_memory
from jaxnet.runtime.padding import power_of_two
from jaxnet.runtime.program import Program, Traced, needed_bytes, trace
from jaxnet.runtime.settings import devices, thread_settings, using
from jaxnet.runtime.tiling import tile_size

Task = TypeVar("Task")
Result = TypeVar("Result")

# Past these a CPU gains nothing: the batch falls out of the cache, and its loops wait for the slowest item.
_CPU_ITEMS, _CPU_BYTES = 512, 32e6
_TILE_BYTES = 4e6
_ACCELERATOR_ITEMS = 2**14
_BATCHES_EACH = 4  # so that the padding of the last batch, and the wait for it, cost little
_compiling = threading.Lock()


def batched_map(
    function: Callable, items: PyTree, *shared: PyTree, batch_size: int | None = None, tile: int | None = None
) -> PyTree:
    """`function(item, *shared)` for each item along the leading axis of `items`, stacked as NumPy arrays.

    `items` is a tree of arrays or keys, with at least one item. Arrays in `shared`, and in `function` if it
    is a pytree, are arguments of the compiled code, and all else is static: a second call with the same
    function, shapes and batch size compiles nothing. The batch size is by default a power of two.
    With `tile`, a batch is a loop over vmapped tiles of that many items, which reuse memory that is in the cache.
    """
    leaves = jax.tree.leaves(items)
    count = len(leaves[0])
    item = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype), items)
    traced = trace(function, item, *shared)
    batch = Batch(traced, batch_size or choose_batch_size(traced.program, count), tile=tile)
    takers = [_taker(leaf) for leaf in leaves]
    stacked = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape), leaf.dtype), traced.program.output)

    def fill(start: int) -> None:
        rows = np.minimum(np.arange(start, start + batch.size), count - 1)
        result = batch([take(rows) for take in takers])
        for whole, part in zip(jax.tree.leaves(stacked), jax.tree.leaves(result), strict=True):
            whole[start : start + batch.size] = part[: count - start]

    starts = range(0, count, batch.size)
    for _ in in_threads(fill, starts, batch.at_once):
        pass
    return stacked


class Batch:
    """A program compiled for batches of at least `size` items. Up to `at_once` threads may call it.

    `tile` is as in `batched_map`, and `quick` compiles with `quick_options`.
    """

    def __init__(self, traced: Traced, size: int, *, tile: int | None = None, quick: bool = False) -> None:
        present = devices()
        self.size = -(-size // len(present)) * len(present)
        self._settings = thread_settings()
        whole, self._split = _shardings(present)
        self._shared = jax.device_put(traced.shared, whole)
        with _compiling:
            self._compiled, needed = _compile(traced.program, self.size, tile, quick, present)
        self.at_once = threads()
        remedy = "Give a smaller batch_size." if self.size > len(present) else "Make the problem smaller."
        sharing = len(present) if present[0].platform == "cpu" else 1  # the devices that one memory serves
        require_memory(needed * sharing, f"A batch of {self.size:,}", remedy)
        self.at_once = min(self.at_once, int(memory_budget() // max(needed, 1)))

    def __call__(self, items: list) -> PyTree:
        """The results as NumPy arrays, given the items' leaves with a leading axis of `size`."""
        with using(self._settings):
            result = self._compiled(self._shared, jax.device_put(items, self._split))
            return jax.tree.map(np.asarray, jax.block_until_ready(result))


def threads() -> int:
    """How many batches to run at once: one for each core that this process may use, on a lone CPU device."""
    present = devices()
    if len(present) > 1 or present[0].platform != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def choose_batch_size(program: Program, count: int, *, workers: int = 1) -> int:
    """A power of two for each device, which fits in memory and leaves each core, device or worker some work."""
    present = devices()
    lanes = len(present) * threads()
    if present[0].platform == "cpu":
        room = min(memory_budget() / (2 * lanes), _CPU_BYTES)
        most = min(_CPU_ITEMS, room / program.item_bytes, count / (max(lanes, workers) * _BATCHES_EACH))
    else:
        room = min(memory_budget(), device_limit(present[0])) / 2
        most = min(_ACCELERATOR_ITEMS, room / program.measured_bytes, count / max(lanes, workers))
    return len(present) * power_of_two(most)


def choose_tile(program: Program, size: int) -> int | None:
    """On a lone CPU device, the part of a batch to vmap at once, so that its memory is small and is reused."""
    if len(present := devices()) > 1 or present[0].platform != "cpu":
        return None
    tile = tile_size(size, power_of_two(_TILE_BYTES / program.item_bytes))
    return (
        tile
        if size * program.item_bytes > 2 * _TILE_BYTES and 2 * tile * program.item_bytes > _TILE_BYTES
        else None
    )


def in_threads(
    function: Callable[[Task], Result], tasks: Iterable[Task], count: int
) -> Generator[tuple[Task, Result], None, None]:
    """Each task with its result, as `count` threads finish them, under the caller's settings and device."""
    pool = ThreadPoolExecutor(count, thread_name_prefix="jaxnet")
    try:
        yield from completed(pool, as_caller(function), tasks, window=4 * count)
    finally:
        pool.shutdown(wait=False)  # an interrupt must not wait for the tasks under way


def as_caller(function: Callable[[Task], Result]) -> Callable[[Task], Result]:
    """The function, with this thread's settings and device in whichever thread it runs."""
    settings = thread_settings()

    def call(task: Task) -> Result:
        with using(settings):
            return function(task)

    return call


def completed(
    executor: Executor, function: Callable[[Task], Result], tasks: Iterable[Task], window: int
) -> Generator[tuple[Task, Result], None, None]:
    """Each task with its result, as they finish. At most `window` are out at once, which bounds memory."""
    waiting = iter(tasks)
    out: dict[Future, Task] = {}
    try:
        while True:
            for task in itertools.islice(waiting, window - len(out)):
                out[executor.submit(function, task)] = task
            if not out:
                return
            finished = wait(out, return_when=FIRST_COMPLETED).done
            # Results come before failures, so that the caller can keep them.
            for future in sorted(finished, key=lambda each: each.cancelled() or each.exception() is not None):
                yield out.pop(future), future.result()
    finally:
        for future in out:
            future.cancel()


@functools.lru_cache(maxsize=64)
def _compile(program: Program, size: int, tile: int | None, quick: bool, present: tuple) -> tuple[Any, int]:
    """The executable, and the bytes that it needs on each device."""
    whole, split = _shardings(present)
    each_device = size // len(present)
    if CAN_DEADLOCK and present[0].platform == "cpu" and each_device > 1 and program.safe_tile:
        tile = tile_size(each_device, min(tile or each_device, program.safe_tile))

    def in_tiles(shared: list, items: list) -> PyTree:
        return jax.lax.map(functools.partial(program.run, shared), items, batch_size=tile)

    mapped: Callable = in_tiles if tile and tile < each_device else jax.vmap(program.run, in_axes=(None, 0))
    if len(present) > 1:  # each device runs its own loops, and never waits for another
        specs = (whole.spec, split.spec)
        mapped = jax.shard_map(mapped, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False)
    shared = [each.update(sharding=whole) for each in program.shared]
    lowered = jax.jit(mapped).lower(shared, program.items(size, sharding=split))
    options: dict[str, Any] = {}
    if present[0].platform == "cpu":  # a tile is too small to share out, and the other cores have their own
        options = (quick_options() if quick else {}) | (one_thread_options() if mapped is in_tiles else {})
    compiled = lowered.compile(options)
    return compiled, needed_bytes(compiled)


def _shardings(present: tuple) -> tuple[Any, Any]:
    """Where shared arrays go, and where a batch goes."""
    if len(present) == 1:
        return (jax.sharding.make_single_device_sharding(present[0]),) * 2
    mesh = Mesh(np.array(present), ("batch",))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("batch"))


def _taker(leaf: Any) -> Callable[[np.ndarray], Any]:
    """A function that picks rows on the host, where new shapes compile nothing."""
    if not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return np.asarray(leaf).__getitem__
    words, kind = np.asarray(jax.random.key_data(leaf)), jax.random.key_impl(leaf)
    return lambda rows: jax.random.wrap_key_data(jax.device_put(words[rows]), impl=kind)
