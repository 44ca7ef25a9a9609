"""Peak memory as the replications multiply, each count in a fresh process."""

import jax
import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks.measure import study, with_peak_memory
from benchmarks.montecarlo.design import at_number, logit
from jaxnet.runtime.precision import in_float64

_LARGEST_VMAP = 10_000  # ten times this would not fit in many laptops


@in_float64
def with_runner(count):
    draws = jn.montecarlo.run(logit, count, seed=0, progress=False).draws
    return sum(values.nbytes for values in draws.values())


@in_float64
def with_one_vmap(count):
    jax.block_until_ready(jax.jit(jax.vmap(at_number))(np.arange(count, dtype=np.uint32)))


@study("montecarlo-memory", "speed")
def memory(quick):
    rows = []
    for count in (500, 2_000) if quick else (1_000, 10_000, 100_000):
        results, peak = with_peak_memory(with_runner, count)
        vmap = with_peak_memory(with_one_vmap, count)[1] * 1000 if count <= _LARGEST_VMAP else None
        rows.append(
            {
                "replications": count,
                "results (MB)": results / 1e6,
                "`run`, peak (MB)": peak * 1000,
                "one vmap, peak (MB)": vmap,
            }
        )
    return pd.DataFrame(rows)
