"""Poisson regressions of flows: coverage by simulation, and time against pyfixest."""

import warnings

import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks import data
from benchmarks.dyadic.accuracy import replicated
from benchmarks.dyadic.speed import gravity, row
from benchmarks.measure import study, timed
from jaxnet.runtime.random import as_generator

GRAVITY = "log(distw) + rta + contig + comlang_off + comcur"


def flows(
    rng: np.random.Generator, n: int, periods: int, *, power: float = 2, taste: float = 0
) -> pd.DataFrame:
    """Flows with the mean exp(x + effects), and log-normal errors that persist, with the variance mean ** `power`.

    x is correlated with the effects. With `taste`, each sender's coefficient on x differs from 1 by a shock of
    that spread, in a form that keeps the mean, so that errors which share a node are correlated.
    """
    sender, receiver = rng.normal(0, 0.25, (periods, n, 1)), rng.normal(0, 0.25, (periods, 1, n))
    effects = sender + receiver + rng.normal(0, 0.25, (n, n)) * (periods > 1)
    x, shock = rng.normal(0, 0.5, (periods, n, n)) + effects, rng.normal(size=(periods, n, n))
    for t in range(1, periods):
        x[t] += x[t - 1] / 2
        shock[t] = 0.3 * shock[t - 1] + 0.91**0.5 * shock[t]
    mean = np.exp(x + effects)
    variance, slope = np.log1p(mean ** (power - 2)), taste * rng.normal(size=(n, 1))
    flow = mean * np.exp(variance**0.5 * shock - variance / 2 + slope * x - (taste * x) ** 2 / 2)
    year, source, target = np.indices(x.shape).reshape(3, -1)
    table = pd.DataFrame(
        {"source": source, "target": target, "year": year, "flow": flow.ravel(), "x": x.ravel()}
    )
    return table[source != target]


def read(table: pd.DataFrame):
    return jn.read_network(table, directed=True, period="year", amounts="flow")


def covered(key, n: int, periods: int, **design) -> dict[str, np.ndarray]:
    net = read(flows(as_generator(key), n, periods, **design))
    fit = jn.dyadic.fit("flow ~ x", net, link="poisson", fixed_effects=True, pair_effects=periods > 1)
    fits = [
        fit.refit(net, bias_correction=False, vcov="independent"),
        fit.refit(net, vcov="independent"),
        fit,
    ]
    return {
        "error": np.array([each.coef["x"] - 1 for each in fits]),
        "se": np.array([each.se["x"] for each in fits]),
    }


@study("dyadic-amounts", "accuracy")
def coverage(quick: bool) -> pd.DataFrame:
    rows = []
    for periods, power, taste in [
        (1, 2, 0.0),
        (1, 1, 0.3),
        (4, 0, 0.0),
        (4, 1, 0.0),
        (4, 2, 0.0),
        (4, 1, 0.3),
    ]:
        draws = replicated(covered, 3 if quick else 300, n=30, periods=periods, power=power, taste=taste)
        bias = (draws["error"].mean(axis=0) / draws["error"].std(axis=0)).round(2)
        cover = np.mean(np.abs(draws["error"]) < 1.96 * draws["se"], axis=0).round(3)
        design = {"periods": periods, "variance": ("1", "mean", "mean²")[power], "node shocks": taste}
        found = {"bias / s.d., plain": bias[0], "corrected": bias[2]}
        rows.append(
            design
            | found
            | dict(zip(["covered, plain", "corrected, by pair", "default"], cover, strict=True))
        )
    return pd.DataFrame(rows)


def against_pyfixest(task: str, terms: str, net, table: pd.DataFrame, effects: str, **options) -> dict:
    import pyfixest

    options |= {"link": "poisson", "fixed_effects": True, "bias_correction": False}
    ours = timed(lambda: jn.dyadic.fit(f"flow ~ {terms}", net, **options), repeats=2)
    formula, errors = f"flow ~ {terms.replace('log(distw)', 'far')} | {effects}", {"CRV1": "source + target"}
    theirs = timed(lambda: pyfixest.fepois(formula, table, vcov=errors).coef(), repeats=1)
    np.testing.assert_allclose(ours.result.coef, theirs.result, rtol=1e-5)
    return row(task, "pyfixest `fepois`", ours, theirs)


@study("dyadic-amounts-speed", "speed")
def speed(quick: bool) -> pd.DataFrame:
    warnings.simplefilter("ignore")
    trade = pd.read_csv(data.folder() / "gravity" / "dyads.csv").assign(
        far=lambda table: np.log(table["distw"])
    )
    panel = flows(np.random.default_rng(0), n := 60 if quick else 448, 5)
    numbered = panel.assign(
        sender=panel["source"] + n * panel["year"],
        receiver=panel["target"] + n * panel["year"],
        pair=panel["source"] * n + panel["target"],
    )
    three_way = f"three-way panel, {len(panel):,} rows"
    rows = [
        against_pyfixest("gravity, 22,588 rows", GRAVITY, gravity(), trade, "source + target"),
        against_pyfixest(
            three_way, "x", read(panel), numbered, "sender + receiver + pair", pair_effects=True
        ),
    ]
    return pd.DataFrame(rows)
