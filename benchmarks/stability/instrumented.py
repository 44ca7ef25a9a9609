"""The instrumented estimator, on the networks that measure procedure P2 in each of the two designs."""

import functools
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks.measure import study
from benchmarks.stability.inference import FIRST_STAGE, RIGHT, TERM, WITHOUT_DISTANCE, village
from jaxnet.studies import stability as section_4

DRAWS = 100


def estimate(formula: str, net: jn.Network, first_stage: str, key: jax.Array) -> dict[str, float]:
    """A fit that fails is marked, so that it counts apart from a village that never became stable."""
    try:
        fit = jn.stability.fit(
            formula, net, first_stage=first_stage, method="instrumented", draws=DRAWS, seed=key
        )
    except (jn.IdentificationError, jn.ConvergenceError):
        return {"fitted": 0, "estimate": 0, "p_value": 1, "covers from": 0, "covers to": 0, "strength": 0}
    row = fit.tidy().loc[TERM]
    limits = {"covers from": np.arctan(row["lower"]), "covers to": np.arctan(row["upper"])}  # finite
    return {"fitted": 1, **row[["estimate", "p_value"]], **limits, **fit.instruments.loc[TERM, ["strength"]]}


def on_beliefs(externality: float, formula: str, sociability: float, key: jax.Array) -> dict[str, float]:
    for_links, for_fit, _ = jax.random.split(key, 3)
    return estimate(formula, village(externality, for_links, sociability), FIRST_STAGE, for_fit)


def on_stable(externality: float, key: jax.Array) -> dict[str, float]:
    for_data, for_fit = jax.random.split(key)
    data = jn.datasets.risk_sharing(30, externality=externality, attempts=1, seed=for_data)
    return estimate(str(data.formula), data.network, section_4.FIRST_STAGE, for_fit)


def measure(one: Callable, truth: float, replications: int) -> dict[str, object]:
    run = jn.montecarlo.run(one, replications, seed=0, vectorize=False, progress=False)
    networks = pd.DataFrame(dict(run.draws)).dropna()
    fits, angle = networks[networks["fitted"] == 1], np.arctan(truth)
    return {
        "truth": truth,
        "median estimate (quartiles)": "{1:.3f} ({0:.3f} to {2:.3f})".format(
            *fits["estimate"].quantile([0.25, 0.5, 0.75])
        ),
        "95% coverage": np.mean((fits["covers from"] <= angle) & (angle <= fits["covers to"])),
        "unbounded": np.mean(fits["covers to"] == np.pi / 2),
        "rejects 0": np.mean(fits["p_value"] <= 0.1),
        "median strength": fits["strength"].median(),
        "failed": f"{len(networks) - len(fits)} of {len(networks)}",
    }


@study("stability-instrumented-beliefs", "accuracy")
def beliefs(quick: bool) -> pd.DataFrame:
    rows = []
    for design, externality, formula, sociability in [
        ("no externality", 0.0, RIGHT, 0.0),
        ("an externality", -0.1, RIGHT, 0.0),
        ("an externality, unequal sociability", -0.1, RIGHT, 0.4),
        ("no externality, distance left out", 0.0, WITHOUT_DISTANCE, 0.0),
    ]:
        one = functools.partial(on_beliefs, externality, formula, sociability)
        rows.append({"design": design, **measure(one, externality, 5 if quick else 200)})
    return pd.DataFrame(rows)


@study("stability-instrumented-stable", "accuracy")
def stable(quick: bool) -> pd.DataFrame:
    return pd.DataFrame(
        [measure(functools.partial(on_stable, truth), truth, 10 if quick else 300) for truth in (0.0, 0.5)]
    )
