"""Simulated moments on three school studies, without and with closure, and what the predictive check says."""

import dataclasses
import time
import warnings

import pandas as pd

import jaxnet as jn
from benchmarks.measure import study
from tests.meetings import panels


@study("meetings-real-data", "accuracy")
def real_data(quick: bool) -> pd.DataFrame:
    names = ["s50"] if quick else ["Coleman", "s50", "Knecht"]
    return pd.DataFrame([assess(name, closure) for name in names for closure in (False, True)])


def assess(name: str, closure: bool) -> dict:
    model, (before, *after), options = panels.read(name)
    model = dataclasses.replace(model, closure="1" if closure else "0")
    row: dict = {"data": name}
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        try:
            result = jn.meetings.fit(
                model, before, after, method="moments", **options, seed=0, progress=False
            )
        except jn.ConvergenceError:
            return row | {"closure (s.e.)": f"{'with' if closure else 'none'}: did not converge"}
    check, term = result.predictive_check(seed=0), "closure.Intercept"
    print(result, check, f"{time.process_time():.0f} CPU seconds so far", sep="\n\n", flush=True)
    triangles = check.loc["transitivity"]
    return row | {
        "closure (s.e.)": f"{result.coef[term]:.2f} ({result.se[term]:.2f})" if closure else "none",
        "transitivity": triangles["observed"],
        "simulated, 95% range": f"{triangles['lower']:.2f} to {triangles['upper']:.2f}",
        "rows with p under 0.05": ", ".join(check.index[check["p_value"] < 0.05]),
        "Hansen's J": result.details["Hansen's J"].removesuffix(" degrees of freedom"),
    }
