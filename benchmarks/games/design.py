"""Do the default's tests hold for traits of whole groups, and for each kind of instrument?"""

import warnings

import jax
import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks import data
from benchmarks.measure import study
from jaxnet.games.sociable import draw_sociable
from jaxnet.games.specification import GameLayout


def sociable_networks(formula, nodes, coef, types, sociability, draws):
    rng = np.random.default_rng(0)
    with jax.enable_x64(True):
        layout = GameLayout.for_equilibrium(formula, nodes, "bilateral", "normal", ())
    for _ in range(draws):
        with jax.enable_x64(True):
            net = draw_sociable(rng, layout, coef, types, *sociability)
        yield net


def quiet_fit(formula, net, **options):
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        return jn.games.fit(formula, net, progress=False, **{"rule": "bilateral", **options})


@study("games-placebo", "accuracy")
def placebo(quick):
    """A placebo for half of the villages, on real networks."""
    homes, rows = data.microfinance(), []
    nine = homes.subset(homes.group_codes < 9)
    plain, both = (
        "same(religion) + same(electricity)",
        "same(religion) + ends(leader) + count(alter_degree())",
    )
    cases = [(net, plain, cluster, 200) for net in (homes, nine) for cluster in (False, True)]
    for net, formula, cluster, draws in [*cases, (nine, both, False, 60)]:
        rng, groups, rejected = np.random.default_rng(0), len(net.group_sizes), []
        for _ in range(2 if quick else draws):
            treated = net.assign(placebo=(rng.permutation(groups) % 2)[net.group_codes])
            fit = quiet_fit(f"{formula} + ego(placebo)", treated, cluster=cluster)
            rejected.append(fit.tidy().loc["ego(placebo)", "p_value"] < 0.05)
        rows.append(
            [groups, f"`{formula}`", "clustered" if cluster else "default", len(rejected), np.mean(rejected)]
        )
    return pd.DataFrame(rows, columns=["villages", "other terms", "errors", "draws", "rejected at 5%"])


@study("games-exclusions", "accuracy")
def exclusions(quick):
    """Two instruments and no network effect. The largest category of b may also attract in itself."""
    rng, formula, rows = np.random.default_rng(0), "same(a) + same(b) + alter_degree()", []
    a, b = rng.choice(4, 1500, p=[0.5, 0.25, 0.15, 0.1]), rng.choice(4, 1500, p=[0.55, 0.2, 0.15, 0.1])
    nodes = pd.DataFrame({"a": a, "b": b, "big": 1 * (b == 0)})
    for direct, sociability in [(0, (0, 0)), (0, (0.3, 0)), (0, (0.3, 0.05)), (0.15, (0.3, 0))]:
        found, coef = [], [-1.6, 0.6, 0.5, 0, direct]
        for net in sociable_networks(
            f"{formula} + alter(big)", nodes, coef, ["a", "b"], sociability, 2 if quick else 150
        ):
            fit, named = (quiet_fit(formula, net, instruments=each) for each in (None, ["same(a)"]))
            p_values = [
                fit.overidentification.p_value,
                *(each.tidy()["p_value"].iloc[-1] for each in (fit, named)),
            ]
            found.append(np.less(p_values, 0.05))
        rows.append([direct, "{}, {}".format(*sociability), *np.mean(found, axis=0)])
    columns = ["over-identification rejects", "default finds an effect", '`instruments=["same(a)"]` does']
    return pd.DataFrame(rows, columns=["direct effect", "sociability of nodes, types", *columns])


@study("games-continuous", "accuracy")
def continuous(quick):
    """The instrument comes from one continuous covariate alone, in a village of 120."""
    nodes, formula, rows = (
        pd.DataFrame({"z": np.random.default_rng(0).normal(size=120)}),
        "absdiff(z) + alter_degree()",
        [],
    )
    for effect, node_sd in [(0, 0.4), (3, 0), (3, 0.4)]:
        drawn = sociable_networks(
            formula, nodes, [-0.3 - effect / 10, -0.5, effect], [], (node_sd, 0), 2 if quick else 100
        )
        lower, upper = np.array(
            [quiet_fit(formula, net).confint().to_numpy()[1:] for net in drawn]
        ).transpose(2, 0, 1)
        covered = ((lower <= [-0.5, effect]) & ([-0.5, effect] <= upper)).mean(axis=0)
        rows.append([effect, node_sd, covered[1], np.isfinite(upper - lower)[:, 1].mean(), covered[0]])
    return pd.DataFrame(
        rows, columns=["network effect", "sociability", "coverage", "bounded", "coverage of `absdiff(z)`"]
    )
