"""Default fits of the real panels, each in a fresh process with its compilation."""

import os
import time
import warnings

import pandas as pd

import jaxnet as jn
from benchmarks import data
from benchmarks.measure import study, with_peak_memory
from benchmarks.meetings import panels


@study("meetings-fits", "speed")
def fits(quick: bool) -> pd.DataFrame:
    data.folder()
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    names = {"exact": ["Coleman", "s50", "Baerveldt", "Knecht"], "moments": ["Coleman", "s50", "Glasgow"]}
    cases = [(name, method) for method, each in names.items() for name in (each[:1] if quick else each)]
    return pd.DataFrame([with_peak_memory(one_fit, *case)[0] for case in cases])


def one_fit(name: str, method: str) -> dict:
    model, (before, *after), options = panels.read(name)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        result = jn.meetings.fit(model, before, after, method=method, **options, seed=0, progress=False)
    row = {"data": name, "fit": method, "CPU seconds": time.process_time() - start}
    if method == "exact":
        table = result.tidy(auxiliary=True)
        row["draws in a chain"] = result.samples.shape[1]
        row |= {"worst R-hat": table["r_hat"].max(), "least ESS": table["ess"].min()}
        row["ESS a second"] = row["least ESS"] / row["CPU seconds"]
    print(row, flush=True)
    return row
