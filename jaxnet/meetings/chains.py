"""Run the exact sampler's chains side by side, and give their paths more room when they need it."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxnet.meetings import groups, sampler
from jaxnet.meetings.options import Sampling
from jaxnet.meetings.sampler import State
from jaxnet.meetings.stretches import with_slots
from jaxnet.meetings.target import Problem, Target
from jaxnet.runtime.batching import as_caller, threads
from jaxnet.runtime.padding import bucket
from jaxnet.runtime.progress import progress_bar

_MOST_GROWTH = 16
_CROWDED_STEPS = 3


class Draws(NamedTuple):
    """The sites and the sampler's flags after warm-up. Every array has the leading axes (chains, draws)."""

    sites: dict[str, np.ndarray]
    diverging: np.ndarray
    crowding: np.ndarray


class Chain:
    """A state on the host's side of the loop. Shapes are fixed under `jit`, so only here can paths grow."""

    def __init__(self, problem: Problem, key: PRNGKeyArray) -> None:
        self.target = problem.target
        self.state = sampler.start(problem.target, problem.paths, key)
        self._most_slots = [_MOST_GROWTH * path.time.shape[1] for path in problem.paths]
        self._crowded_steps = np.zeros(len(problem.paths), dtype=int)

    def advance(self, warmup: int) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        """Take a step, and return its sites, whether it diverged, and its crowding."""
        self.state, sites = _step(self.target, self.state, np.int32(warmup))
        sites, diverging, crowding = jax.device_get((sites, self.state.diverging, self.state.crowding))
        self.make_room(crowding)
        return sites, diverging, crowding.max()

    def make_room(self, crowding: np.ndarray) -> None:
        """Add slots to each batch that has been crowded more than once or twice."""
        self._crowded_steps += crowding > 0
        paths = list(self.state.paths)
        for batch in np.flatnonzero(self._crowded_steps >= _CROWDED_STEPS):
            if (slots := bucket(paths[batch].time.shape[1] + 1)) <= self._most_slots[batch]:
                paths[batch] = jax.device_put(with_slots(paths[batch], slots))
            self._crowded_steps[batch] = 0
        self.state = self.state._replace(paths=tuple(paths))


def run_chains(problem: Problem, sampling: Sampling, key: PRNGKeyArray, progress: bool | None) -> Draws:
    """Warm up and sample, with one thread for each core."""
    chains = [Chain(problem, jax.random.fold_in(key, number)) for number in range(sampling.chains)]
    steps, stop = sampling.warmup + sampling.draws, threading.Event()

    def run(number: int) -> list:
        kept: list = []
        try:
            while len(kept) < steps and not stop.is_set():
                kept.append(chains[number].advance(sampling.warmup))
                bar.update()
        except BaseException:
            stop.set()
            raise
        return kept[sampling.warmup :]

    with progress_bar(steps * len(chains), progress, desc="Sampling") as bar:
        _step(problem.target, chains[0].state, np.int32(sampling.warmup))  # compiles once for all threads
        results = _collect(run, len(chains), stop)
    return Draws(*groups.stack([groups.stack(kept) for kept in results]))


def _collect(run: Callable[[int], list], count: int, stop: threading.Event) -> list:
    """`run(number)` for each chain. An interrupt stops the threads, which would otherwise be waited for."""
    with ThreadPoolExecutor(min(threads(), count), thread_name_prefix="jaxnet") as pool:
        try:
            return list(pool.map(as_caller(run), range(count)))
        finally:
            stop.set()


@eqx.filter_jit
def _step(target: Target, state: State, warmup: np.int32) -> tuple[State, dict[str, Array]]:
    state = sampler.step(target, state, warmup)
    return state, target.reported(state.position)
