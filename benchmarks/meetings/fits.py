"""Default fits of the real panels against an earlier release, each in a fresh process with its compilation.

Set JAXNET_RELEASE to a checkout of the release, and JAXNET_RELEASE_PYTHON to an interpreter that has its
dependencies and pytest. Without them the study is skipped: it takes half an hour, most of that the release's.
"""

import json
import os
import subprocess
import sys

import pandas as pd
import pytest

from benchmarks import data
from benchmarks.measure import study
from benchmarks.report import ROOT

FIT = """
import json, sys, time, warnings
name, method, folder = sys.argv[1:]
sys.path.insert(0, folder)
import jaxnet as jn
sys.path.pop(0)
from tests.meetings import panels
warnings.simplefilter("ignore", jn.JaxnetWarning)
model, (before, *after), options = panels.read(name)
start = time.process_time()
result = jn.meetings.fit(model, before, after, method=method, **options, seed=0, progress=False)
row = {"CPU seconds": time.process_time() - start}
if method == "exact":
    table = result.tidy(auxiliary=True)
    row["draws in a chain"] = result.samples.shape[1]
    row |= {"worst R-hat": table["r_hat"].max(), "least ESS": table["ess"].min()}
    row["ESS a second"] = row["least ESS"] / row["CPU seconds"]
print(result, file=sys.stderr)
print(json.dumps(row))
"""


@study("meetings-fits", "speed")
def fits(quick: bool) -> pd.DataFrame:
    python, folder = map(os.environ.get, ("JAXNET_RELEASE_PYTHON", "JAXNET_RELEASE"))
    if not (python and folder):
        pytest.skip("Set JAXNET_RELEASE and JAXNET_RELEASE_PYTHON to compare with a release.")
    data.folder()
    shared = ["Coleman"] if quick else ["Coleman", "s50"]
    rows = [one_fit(name, "exact", python, folder) for name in shared]
    rows += [one_fit(name, "exact") for name in shared + ["Baerveldt", "Knecht"] * (not quick)]
    rows += [one_fit(name, "moments") for name in shared + ["Glasgow"] * (not quick)]
    return pd.DataFrame(rows)


def one_fit(name: str, method: str, python: str = sys.executable, folder: str = str(ROOT)) -> dict:
    uncached = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    output = subprocess.check_output([python, "-c", FIT, name, method, folder], cwd=ROOT, env=uncached)
    row = {"data": name, "fit": method if folder == str(ROOT) else "the release"} | json.loads(output)
    print(row, flush=True)
    return row
