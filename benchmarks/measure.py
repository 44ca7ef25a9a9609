"""What a study needs: a way to announce itself, a clock and a memory gauge."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import pandas as pd
import psutil


class Study(NamedTuple):
    run: Callable[[bool], pd.DataFrame]
    kind: str


STUDIES: dict[str, Study] = {}


def study(name: str, kind: str) -> Callable:
    """Register `function(quick) -> table`. `kind` is "speed" (needs an idle machine) or "accuracy".

    A full run writes the table into the docs, between `<!-- benchmark: name -->` and `<!-- end -->`.
    """

    def register(function: Callable[[bool], pd.DataFrame]) -> Callable[[bool], pd.DataFrame]:
        STUDIES[name] = Study(function, kind)
        return function

    return register


class Timing(NamedTuple):
    cold: float
    warm: float
    result: Any


def clock(function: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds for one call, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def timed(function: Callable[[], Any], repeats: int = 3) -> Timing:
    """The first call, which compiles, and the fastest of the next few."""
    cold, result = clock(function)
    return Timing(cold, min(clock(function)[0] for _ in range(repeats)), result)


def with_peak_memory(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Call a module-level function in a fresh process. Returns its result and that process's peak in GB."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_call_and_gauge, function, arguments).result()


def _call_and_gauge(function: Callable[..., Any], arguments: tuple) -> tuple[Any, float]:
    result = function(*arguments)
    if psutil.LINUX:  # getrusage would count the parent's peak too
        with open("/proc/self/status") as status:
            return result, next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024e-9
    if psutil.WINDOWS:
        return result, psutil.Process().memory_info().peak_wset * 1e-9
    import resource

    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1e-9
