"""Run the exact sampler's chains side by side, and give their paths more room when they need it."""

import copy
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from tqdm import tqdm

from jaxnet.meetings.data import groups
from jaxnet.meetings.exact import sampler
from jaxnet.meetings.exact.sampler import State
from jaxnet.meetings.exact.stretches import with_slots
from jaxnet.meetings.exact.target import PathSetup, Target
from jaxnet.meetings.options import Sampling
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

    def __init__(self, setup: PathSetup, key: PRNGKeyArray, start: np.ndarray | None = None) -> None:
        self.target = setup.target
        self.state = sampler.start(setup.target, setup.paths, key, start)
        self._most_slots = [_MOST_GROWTH * path.time.shape[1] for path in setup.paths]
        self._crowded_steps = np.zeros(len(setup.paths), dtype=int)

    def advance(self, warmup: int) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        """Take a step, and return its sites, whether it diverged, and its crowding."""
        self.state, sites = _step(self.target, self.state, np.int32(warmup))
        sites, diverging, crowding = jax.device_get((sites, self.state.diverging, self.state.crowding))
        self.make_room(crowding)
        return sites, diverging, crowding.max()

    def make_room(self, crowding: np.ndarray) -> None:
        """Add slots to each batch that has been crowded more than once or twice."""
        self._crowded_steps = self._crowded_steps + (crowding > 0)  # a copy of the chain keeps its own
        paths = list(self.state.paths)
        for batch in np.flatnonzero(self._crowded_steps >= _CROWDED_STEPS):
            if (slots := bucket(paths[batch].time.shape[1] + 1)) <= self._most_slots[batch]:
                paths[batch] = jax.device_put(with_slots(paths[batch], slots))
            self._crowded_steps[batch] = 0
        self.state = self.state._replace(paths=tuple(paths))


class Chains:
    """Chains that can be taken further, with the draws that they have kept."""

    def __init__(
        self, setup: PathSetup, sampling: Sampling, key: PRNGKeyArray, start: np.ndarray | None = None
    ) -> None:
        self.setup, self.warmup, self.steps = setup, sampling.warmup, 0
        self._chains = [Chain(setup, jax.random.fold_in(key, each), start) for each in range(sampling.chains)]
        self._kept: list[Draws] = []

    @property
    def draws(self) -> Draws:
        """All that came after warm-up."""
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *self._kept)

    def after(self, draws: int, progress: bool | None) -> "Chains":
        """A copy that has warmed up and has this many more draws. There is one thread for each core."""
        later, unkept = copy.copy(self), max(self.warmup - self.steps, 0)
        chains, steps, stop = [copy.copy(chain) for chain in self._chains], unkept + draws, threading.Event()
        lanes = min(threads(), len(chains))

        def run(number: int) -> list:
            kept: list = []
            forecast = Forecast(steps * -(-len(chains) // lanes), progress is not False and number == 0)
            try:
                while len(kept) < steps and not stop.is_set():
                    kept.append(chains[number].advance(self.warmup))
                    forecast.step()
                    bar.update()
            except BaseException:
                stop.set()
                raise
            return kept[unkept:]

        with progress_bar(steps * len(chains), progress, desc="Sampling") as bar:
            # Compiles once for all threads.
            jax.block_until_ready(_step(self.setup.target, chains[0].state, np.int32(self.warmup)))
            results = _collect(run, len(chains), stop)
        later._chains, later.steps = chains, self.steps + steps
        later._kept = [*self._kept, Draws(*groups.stack([groups.stack(kept) for kept in results]))]
        return later


class Forecast:
    """Says once how long the steps will take, if that is over a minute. It does so where no bar shows, too."""

    def __init__(self, steps: int, wanted: bool, clock: Callable[[], float] = time.perf_counter) -> None:
        self._steps, self._wanted, self._clock, self._times = steps, wanted, clock, [clock()]

    def step(self) -> None:
        """Note that a step has ended."""
        if not self._wanted:
            return
        self._times.append(self._clock())
        # The first steps move no paths, and one that gives them more room compiles again.
        seconds = np.diff(self._times[sampler.CLIMBING_STEPS :])
        if len(seconds) >= 30 or (len(seconds) >= 5 and seconds.sum() > 20):
            self._wanted = False
            if (minutes := np.median(seconds[len(seconds) // 2 :]) * self._steps / 60) > 1:
                advice = " For a first answer sooner, use method='moments'." * bool(minutes > 5)
                tqdm.write(f"The exact sampler expects to take about {minutes:,.0f} min.{advice}", sys.stderr)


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
