"""Default fits of the real panels, each in a fresh process with its compilation, against an earlier release.

    python -m benchmarks.meetings.fits [PYTHON FOLDER]

FOLDER is a checkout of the release, and PYTHON an interpreter that can run it.
"""

import json
import os
import subprocess
import sys

import pandas as pd

from benchmarks.report import ROOT, markdown

FIT = """
import json, sys, time, warnings
name, method, folder = sys.argv[1:]
sys.path.insert(0, folder)
import jaxnet as jn
sys.path.pop(0)
from tests.meetings import panels
warnings.simplefilter("ignore", jn.JaxnetWarning)
model, (before, *after), options = panels.read(name)
start = time.perf_counter()
result = jn.meetings.fit(model, before, after, method=method, **options, seed=0, progress=False)
row = {"seconds": time.perf_counter() - start}
if method == "exact":
    table = result.tidy(auxiliary=True)
    row |= {"least ESS": table["ess"].min(), "worst R-hat": table["r_hat"].max()}
    row["ESS a second"] = row["least ESS"] / row["seconds"]
print(json.dumps(row))
"""


def one_fit(name: str, method: str, python: str = sys.executable, folder: str = str(ROOT)) -> dict:
    uncached = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    output = subprocess.check_output([python, "-c", FIT, name, method, folder], cwd=ROOT, env=uncached)
    return {
        "data": name,
        "code": "this" if folder == str(ROOT) else "release",
        "method": method,
    } | json.loads(output)


if __name__ == "__main__":
    rows = [one_fit(name, "exact", *sys.argv[1:]) for name in ("s50", "Coleman") if sys.argv[1:]]
    rows += [one_fit(name, "exact") for name in ("s50", "Coleman", "Baerveldt", "Knecht")]
    rows += [one_fit(name, "moments") for name in ("s50", "Coleman", "Glasgow")]
    print(markdown(pd.DataFrame(rows)))
