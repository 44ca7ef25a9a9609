"""Coverage of every method on the same simulated schools: with closure and gaps, and with the rounds known or not."""

import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks.measure import study
from jaxnet.meetings import ABC, Sampling

ROUNDS, PRIOR, CLOSURE = 22, 2.0, 0.3


def schools(quick: bool, fit: dict, replications: int = 20, **design: float) -> jn.montecarlo.Report:
    size = {"classes": 8, "replications": 3} if quick else {"classes": 32, "replications": replications}
    fit = {"prior": PRIOR, **fit}
    return jn.studies.school(**size, **design, rounds=ROUNDS, fit=fit, seed=0, progress=False)


def accuracy(report: jn.montecarlo.Report) -> dict:
    """Every school with an estimate counts, whether or not its chains mixed."""
    fitted, truth = np.isfinite(report.draws["coef"]).all(axis=1), report.table["truth"].to_numpy()
    coef, lower, upper = (report.draws[name][fitted] for name in ("coef", "lower", "upper"))
    covered = ((lower <= truth) & (truth <= upper)).mean(axis=1)
    return {
        "coverage, %": 100 * covered.mean(),
        "its error": 100 * covered.std(ddof=1) / np.sqrt(len(covered)),
        "RMSE": float(np.sqrt(np.mean((coef - truth) ** 2))),
        "mean width": float(np.mean(upper - lower)),
    }


def assess(label: str, quick: bool, **fit: object) -> dict:
    report = schools(quick, fit)
    draws = report.draws
    row = {"method": label, "rounds": float(np.mean(draws["rounds"]))} | accuracy(report)
    row["changes, fitted over observed"] = draws["predicted_changes"].sum() / draws["observed_changes"].sum()
    row["R-hat over 1.05"] = None if np.isnan(draws["r_hat"]).all() else int(np.sum(draws["r_hat"] > 1.05))
    print(row, flush=True)
    return row


def one_chain(quick: bool) -> Sampling:
    return Sampling(chains=1, warmup=40, draws=40) if quick else Sampling(chains=1, warmup=100, draws=500)


def assess_closure(missing: float, quick: bool) -> dict:
    fit = {"options": one_chain(quick)}
    report = schools(quick, fit, 40 if missing else 20, closure=CLOSURE, missing=missing)
    row = {"first wave missing": missing, "method": "exact", "schools": len(report.draws["coef"])}
    row |= accuracy(report)
    row["no estimate"] = int(np.isnan(report.draws["coef"]).any(axis=1).sum())
    print(report, row, sep="\n", flush=True)
    return row


@study("meetings-closure", "accuracy")
def closure(quick: bool) -> pd.DataFrame:
    return pd.DataFrame([assess_closure(missing, quick) for missing in (0, 0.25)])


@study("meetings-moments", "accuracy")
def moments(quick: bool) -> pd.DataFrame:
    columns = {}
    for missing, label in {0: "whole waves", 0.25: "with gaps"}.items():
        report = schools(quick, {"method": "moments"}, 40, closure=CLOSURE, missing=missing)
        columns["truth"] = report.table["truth"]
        columns |= {f"{name}, {label}": report.table[name] for name in ("bias", "coverage")}
        columns[f"no estimate, {label}"] = pd.Series({report.table.index[0]: report.failures})
        print(report, accuracy(report), sep="\n", flush=True)
    return pd.DataFrame(columns, report.table.index).reset_index()


@study("meetings-methods", "accuracy")
def methods(quick: bool) -> pd.DataFrame:
    abc = {"simulations": 2000 if quick else 10_000, "acceptance": 0.02}
    rows = [
        assess(
            "exact",
            quick,
            options=Sampling(warmup=40, draws=40) if quick else Sampling(warmup=100, draws=500),
        ),
        assess("EP-ABC", quick, method="ep-abc", options=ABC(**abc)),
        assess("EP-ABC, debias", quick, method="ep-abc", options=ABC(**abc, debias=True)),
        assess("EP-ABC, local summaries", quick, method="ep-abc", options=ABC(**abc, summaries="local")),
        assess("EP-ABC, rounds at the bound", quick, method="ep-abc", options=ABC(**abc), rounds="bound"),
    ]
    return pd.DataFrame(rows)


@study("meetings-rounds", "accuracy")
def rounds(quick: bool) -> pd.DataFrame:
    options = one_chain(quick)
    cases = {"inferred": None, "at the bound": "bound", "doubled": 2 * ROUNDS}
    return pd.DataFrame(
        [assess(f"exact, rounds {name}", quick, options=options, rounds=each) for name, each in cases.items()]
    )
