"""The runner against the two things that one would write by hand: a loop, and one large vmap."""

import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks.measure import study, timed
from benchmarks.montecarlo.design import at_number, logit
from jaxnet.runtime.precision import in_float64


@study("montecarlo-speed", "speed")
@in_float64
def speed(quick):
    count = 256 if quick else 10_000
    numbers = np.arange(count, dtype=np.uint32)
    one, every = jax.jit(at_number), jax.jit(jax.vmap(at_number))
    replicate = jax.jit(logit)  # like the baselines, so that warm calls compile nothing

    def runner(**options):
        return jn.montecarlo.run(replicate, count, seed=0, progress=False, **options).draws["coef"]

    def with_checkpoint():
        with tempfile.TemporaryDirectory() as folder:
            return runner(checkpoint=Path(folder) / "study.npz")

    ways = {
        "a loop over the jitted replicate": lambda: np.stack([one(number)["coef"] for number in numbers]),
        "one vmap over all replications": lambda: np.asarray(every(numbers)["coef"]),
        "`run`": runner,
        "`run` with a checkpoint": with_checkpoint,
    }
    timings = {}
    for name, way in ways.items():
        jax.clear_caches()
        timings[name] = timed(way, repeats=2)
    ours = timings["`run`"]
    for timing in timings.values():
        np.testing.assert_allclose(timing.result, ours.result, atol=1e-7)
    rows = [
        {
            "method": name,
            "replications": count,
            # The second use of the runner finds the first one's compiled code.
            "cold (s)": None if way is with_checkpoint else timing.cold,
            "warm (s)": timing.warm,
            "warm, over `run`": timing.warm / ours.warm,
        }
        for (name, timing), way in zip(timings.items(), ways.values(), strict=True)
    ]
    return pd.DataFrame(rows)
