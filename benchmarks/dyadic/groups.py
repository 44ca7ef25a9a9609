"""Many networks side by side: traits of whole groups, group effects, and a randomised treatment."""

import warnings

import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks import data
from benchmarks.dyadic.accuracy import replicated, summarise
from benchmarks.measure import study
from jaxnet.runtime.random import as_generator


def placebo(key, homes: jn.Network, villages: int) -> dict[str, float]:
    """The p-values of a trait that is drawn for whole villages, beside the real links."""
    rng, village = as_generator(key), homes.group_codes
    treated = rng.permutation(np.arange(len(homes.group_sizes)) % 2)
    # Half of the chosen villages are treated, or as near as can be.
    chosen = np.concatenate(
        [rng.choice(np.flatnonzero(treated == k), (villages + k) // 2, False) for k in (0, 1)]
    )
    net = homes.assign(placebo=treated[village]).subset(np.isin(village, chosen))
    fits = {
        name: jn.dyadic.fit("same(electricity) + ego(placebo)", net, **options).tidy().loc["ego(placebo)"]
        for name, options in {"default": {}, "cluster=True": {"cluster": True}}.items()
    }
    return {name: row["p_value"] for name, row in fits.items()}


@study("dyadic-placebo", "accuracy")
def placebos(quick: bool) -> pd.DataFrame:
    rows, replications = [], 5 if quick else 600
    for villages in (38, 9):
        draws = replicated(placebo, replications, homes=data.microfinance(), villages=villages)
        rejected = {f"rejected, {name}": round(np.mean(p < 0.05), 3) for name, p in draws.items()}
        rows.append({"villages": villages, "replications": replications, **rejected})
    return pd.DataFrame(rows)


def classes(
    rng: np.random.Generator, groups: int, size: int, spread: float, treatment: float = 0
) -> jn.Network:
    """An undirected probit in `same(x)`, with a coefficient of 1 in all. Groups rich in x have more links."""
    share = rng.uniform(0.1, 0.9, (groups, 1))
    x, treated = (
        rng.random((groups, size)) < share,
        rng.permuted(np.tile(np.arange(size) % 2, (groups, 1)), axis=1),
    )
    own = spread * rng.normal(size=(groups, size)) + treatment * treated
    i, j = np.triu_indices(size, 1)
    shocks = (1 - 2 * spread**2) ** 0.5 * rng.normal(size=(groups, len(i)))
    group, pair = np.nonzero(-1.5 + share + (x[:, i] == x[:, j]) + own[:, i] + own[:, j] > shocks)
    edges = pd.DataFrame({"source": group * size + i[pair], "target": group * size + j[pair]})
    ids = np.arange(groups * size)
    nodes = pd.DataFrame({"id": ids, "group": ids // size, "x": 1 * x.ravel(), "treated": treated.ravel()})
    return jn.read_network(edges, nodes, directed=False, group="group")


def with_group_effects(key, groups: int, size: int, spread: float) -> dict[str, float]:
    fit = jn.dyadic.fit("same(x)", classes(as_generator(key), groups, size, spread), group_effects=True)
    found = {"plain": fit.uncorrected.iloc[0], "warned": "small-groups" in fit.codes}
    return found | {
        "corrected": fit.coef.iloc[0],
        "se": fit.se.iloc[0],
        "p": fit.wald({"same(x)": 1}).p_value,
    }


@study("dyadic-group-effects", "accuracy")
def group_effects(quick: bool) -> pd.DataFrame:
    rows, replications = [], 3 if quick else 150
    for groups, size in [(2000, 5), (300, 10), (20, 30)]:
        for spread in (0.0, 0.3):
            draws = replicated(with_group_effects, replications, groups=groups, size=size, spread=spread)
            design = {"groups": groups, "nodes in each": size, "s.d. of sociability": spread}
            plain = {"uncorrected bias / s.d.": summarise(draws["plain"] - 1, draws["se"])["bias / s.d."]}
            corrected = summarise(draws["corrected"] - 1, draws["se"], draws["p"])
            rows.append(design | plain | corrected | {"warned": round(draws["warned"].mean(), 2)})
    return pd.DataFrame(rows)


def lottery(key, treatment: float) -> dict[str, float]:
    net = classes(as_generator(key), 6, 12, 0.4, treatment)
    fit = jn.dyadic.fit("I(ego(treated) + alter(treated))", net, link="linear")
    return {"p": fit.randomization_test("treated", within="group", draws=19, seed=key)["p_value"].iloc[0]}


@study("dyadic-randomization", "accuracy")
def randomization(quick: bool) -> pd.DataFrame:
    warnings.simplefilter("ignore", jn.JaxnetWarning)
    rows = []
    for treatment, replications in [(0.0, 200), (0.4, 30)]:
        replications = 2 if quick else replications
        rejected = np.mean(replicated(lottery, replications, treatment=treatment)["p"] <= 0.1)
        rows.append(
            {"effect on the index": treatment, "replications": replications, "rejected": round(rejected, 3)}
        )
    return pd.DataFrame(rows)
