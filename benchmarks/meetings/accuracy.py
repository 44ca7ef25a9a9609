"""Coverage of every method on the same simulated schools, with the rounds known, inferred or wrong."""

import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks.measure import study
from jaxnet.meetings import ABC, Sampling

ROUNDS, PRIOR = 22, 2.0


def assess(label: str, quick: bool, **fit: object) -> dict:
    """One row: every school counts, whether or not its chains mixed."""
    size = {"classes": 8, "replications": 2} if quick else {"classes": 32, "replications": 20}
    report = jn.studies.school(**size, rounds=ROUNDS, fit={"prior": PRIOR, **fit}, seed=0, progress=False)
    draws, truth = report.draws, report.table["truth"].to_numpy()
    covered = ((draws["lower"] <= truth) & (truth <= draws["upper"])).mean(axis=1)
    row = {
        "method": label,
        "rounds": float(np.mean(draws["rounds"])),
        "coverage, %": 100 * covered.mean(),
        "its error": 100 * covered.std(ddof=1) / np.sqrt(len(covered)),
        "RMSE": float(np.sqrt(np.mean((draws["coef"] - truth) ** 2))),
        "mean width": float(np.mean(draws["upper"] - draws["lower"])),
        "changes, fitted over observed": float(
            draws["predicted_changes"].sum() / draws["observed_changes"].sum()
        ),
        "R-hat over 1.05": None if np.isnan(draws["r_hat"]).all() else int(np.sum(draws["r_hat"] > 1.05)),
    }
    print(row, flush=True)
    return row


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
    options = Sampling(chains=1, warmup=40, draws=40) if quick else Sampling(chains=1, warmup=100, draws=500)
    cases = {"inferred": None, "at the bound": "bound", "doubled": 2 * ROUNDS}
    return pd.DataFrame(
        [assess(f"exact, rounds {name}", quick, options=options, rounds=each) for name, each in cases.items()]
    )
