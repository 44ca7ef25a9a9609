"""A placebo that is drawn for whole groups, among groups that differ in density for no stated reason."""

import functools
import warnings

import jax
import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks.measure import study
from jaxnet.runtime.random import as_generator

TERM = "ego(placebo)"


def replicate(groups: int, spread: float, statistic: bool, cluster: bool, key: jax.Array) -> dict[str, float]:
    rng, sizes = as_generator(key), np.resize([6, 18, 9, 14, 7, 11], groups)
    group, n = np.repeat(np.arange(groups), sizes), sizes.sum()
    x, wealth, placebo = rng.integers(0, 2, n), rng.exponential(size=n), rng.normal(size=groups)[group]
    index = rng.normal(-0.1, spread, groups)[group, None] + 0.4 * (x[:, None] == x)
    wanted = (index + rng.normal(size=(n, n)) > 0) & (group[:, None] == group) & ~np.eye(n, dtype=bool)
    nodes = pd.DataFrame({"id": range(n), "group": group, "x": x, "wealth": wealth, "placebo": placebo})
    net = jn.Network.from_adjacency(1 * (wanted & wanted.T), nodes, directed=False, group="group")
    formula = f"{TERM} + same(x)" + " + geodesic_gain(wealth, 2)" * statistic
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        options = {"first_stage": "same(x) + absdiff(wealth)", "draws": 4, "permutations": 0}
        table = jn.stability.fit(formula, net, **options, cluster=cluster, seed=key).tidy()
    return {"placebo": table.loc[TERM, "p_value"], "same": table.loc["same(x)", "p_value"]}


@study("stability-placebo", "accuracy")
def placebo(quick: bool) -> pd.DataFrame:
    rows = []
    for design in [
        (38, 0.3, False, False),
        (9, 0.3, False, False),
        (9, 0.3, False, True),
        (9, 0.3, True, False),
    ]:
        run = jn.montecarlo.run(
            functools.partial(replicate, *design),
            10 if quick else 300,
            seed=0,
            vectorize=False,
            progress=False,
        )
        rejected = (pd.DataFrame(dict(run.draws)).dropna() < 0.05).mean()
        rows.append([*design, rejected["placebo"], rejected["same"], len(run.errors)])
    columns = [
        "groups",
        "their s.d.",
        "drawn statistic",
        "cluster=",
        "placebo rejected",
        "homophily found",
        "failed",
    ]
    return pd.DataFrame(rows, columns=columns)
