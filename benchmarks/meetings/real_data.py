"""Simulated moments on three school studies, without and with closure, and what the predictive check says."""

import dataclasses
import warnings

import pandas as pd

import jaxnet as jn
from benchmarks.measure import study
from benchmarks.meetings import panels

OPPORTUNITY = "unlinked():log1p(two_paths())"
TERMS = {"taste": "closure.Intercept", "opportunity": f"meeting.{OPPORTUNITY}"}


@study("meetings-real-data", "accuracy")
def real_data(quick: bool) -> pd.DataFrame:
    names = ["s50"] if quick else ["Coleman", "s50", "Knecht"]
    kinds = [(False, False), (True, False), (True, True)]
    return pd.DataFrame([assess(name, *kind) for name in names for kind in kinds])


def assess(name: str, taste: bool, opportunity: bool) -> dict:
    model, (before, *after), options = panels.read(name)
    meeting = f"{model.meeting} + {OPPORTUNITY}" if opportunity else model.meeting
    model = dataclasses.replace(model, meeting=meeting, closure="1" if taste else "0")
    row: dict = {"data": name} | dict.fromkeys(TERMS)
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        try:
            result = jn.meetings.fit(
                model, before, after, method="moments", **options, seed=0, progress=False
            )
        except jn.ConvergenceError:
            return row | {"taste": "did not converge"}
    check = result.predictive_check(draws=1000, seed=0)
    print(result, check, sep="\n\n", flush=True)
    for column, term in TERMS.items():
        if term in result.coef:
            row[column] = f"{result.coef[term]:.2f} ({result.se[term]:.2f})"
    triangles = check.loc["transitivity"]
    return row | {
        "transitivity": triangles["observed"],
        "simulated, 95% range": f"{triangles['lower']:.3f} to {triangles['upper']:.3f}",
        "rows with p under 0.05": ", ".join(check.index[check["p_value"] < 0.05]),
        "Hansen's J": result.details["Hansen's J"].removesuffix(" degrees of freedom"),
    }
