"""Games with continuous covariates: their memory, and what rounding them costs."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special

import jaxnet as jn
from benchmarks import data
from benchmarks.games.fitting import KARNATAKA, LARGE
from benchmarks.measure import clock, study, with_peak_memory

DISTANCE = "I(np.sqrt(absdiff(east)**2 + absdiff(north)**2))"
SPATIAL = f"ego(x1) + same(x1) + {DISTANCE} + alter_degree()"


@study("games-memory", "speed")
def memory(quick):
    """Continuous covariates: the default, and two-step fits with a smoothed first stage."""
    n = 300 if quick else 7000
    cases = {
        f"default, with a continuous attribute, n = {n:,}": (default_fit, LARGE, n),
        f"default, with a distance, n = {n:,}": (default_fit, SPATIAL, n),
        f"kernel over a continuous attribute, n = {300 if quick else 2000:,}": (
            kernel_fit,
            300 if quick else 2000,
        ),
        "Karnataka, Leung's smoothing, plug-in": (smoothed_karnataka, "leung", "plug-in", quick),
        "Karnataka, Comola and Dekel's smoothing, average": (
            smoothed_karnataka,
            "comola-dekel",
            "average",
            quick,
        ),
    }
    rows = [(case, *with_peak_memory(*call)) for case, call in cases.items()]
    return pd.DataFrame(rows, columns=["fit", "cold, s", "peak GB"])


def bilateral_network(rng, nodes, probability):
    """Drawn row by row. `probability(i)` is that of each link from node i to an earlier one."""
    targets = [np.flatnonzero(rng.random(i) < probability(i)) for i in range(len(nodes))]
    sources = np.repeat(range(len(nodes)), list(map(len, targets)))
    edges = pd.DataFrame({"source": sources, "target": np.concatenate(targets)})
    return jn.read_network(edges, nodes.rename_axis("id").reset_index(), directed=False)


def attribute_network(n, seed):
    """`LARGE` with no network effect and a mean degree of about 65; and the truth."""
    rng = np.random.default_rng(seed)
    coef = np.array([special.ndtri((65 / n) ** 0.5) - 0.75, 0.3, 0.1, 0.6, -0.1, 0])
    x1, x2 = rng.integers(0, 2, n), rng.uniform(0, 9, n)
    own = coef[0] + coef[1] * x1 + coef[2] * x2

    def probability(i):
        shared = coef[3] * (x1[i] == x1[:i]) + coef[4] * abs(x2[i] - x2[:i])
        return special.ndtr(own[i] + shared) * special.ndtr(own[:i] + shared)

    return bilateral_network(rng, pd.DataFrame({"x1": x1, "x2": x2}), probability), coef


def spatial_network(n, seed, effect=0.0, sociability=0.0):
    """`SPATIAL` on a square, with a third of the people in one town and a mean degree of about 30; and the truth."""
    rng = np.random.default_rng(seed)
    coef = np.array([special.ndtri((160 / n) ** 0.5) - effect * 30 / n, 0.2, 0.3, -3, effect])
    x1, place = 1 * (rng.random(n) < 0.3), rng.random((n, 2))
    place[: n // 3] = rng.normal(0.3, 0.12, (n // 3, 2))
    own, belief = coef[0] + coef[1] * x1 + rng.normal(0, sociability, n), np.zeros(n)

    def probability(i):
        shared = coef[2] * (x1[i] == x1[:i]) + coef[3] * np.hypot(*(place[i] - place[:i]).T)
        return special.ndtr(own[i] + shared + effect * belief[:i]) * special.ndtr(
            own[:i] + shared + effect * belief[i]
        )

    for _ in range(12 if effect else 0):
        degree = np.zeros(n)
        for i, row in enumerate(map(probability, range(n))):
            degree[i], degree[:i] = row.sum(), degree[:i] + row
        belief = degree / (n - 1)
    nodes = pd.DataFrame({"x1": x1, "east": place[:, 0], "north": place[:, 1]})
    # Sociability adds to the variance of the shock, in whose units coefficients are.
    return bilateral_network(rng, nodes, probability), coef / np.hypot(1, sociability)


NETWORKS = {LARGE: attribute_network, SPATIAL: spatial_network}


def default_fit(formula, n):
    net, truth = NETWORKS[formula](n, seed=0)
    seconds, fit = clock(lambda: jn.games.fit(formula, net, rule="bilateral"))
    assert (abs(fit.coef - truth) < 4 * fit.se).all()
    return seconds


@study("games-rounding", "accuracy")
def rounding(quick):
    """What rounding does, in networks small enough for a fit on every pair with the same first stage."""
    rows, (n, cells) = [], (400, 2**16) if quick else (1500, 2**20)
    for covariate, formula in {"an attribute": LARGE, "a distance": SPATIAL}.items():
        for seed in range(1 if quick else 2):
            net = NETWORKS[formula](n, seed)[0]
            with mock.patch.multiple("jaxnet.games.cells.rounding", _TOO_MANY_CELLS=cells, _CELLS=cells):
                rounded = jn.games.fit(formula, net, rule="bilateral")
            exact = jn.games.fit(formula, net, rule="bilateral", types=rounded.types)
            moved = {
                "largest move of an estimate, in s.e.": abs((rounded.coef - exact.coef) / exact.se).max(),
                "largest relative change in an s.e.": abs(rounded.se / exact.se - 1).max(),
            }
            rows.append({"covariate": covariate, "nodes": n, "seed": seed, **moved})
    return pd.DataFrame(rows)


@study("games-distance", "accuracy")
def distance(quick):
    """The default's intervals with a distance on a grid, where its first stage takes coarse types."""
    rows = []
    for effect, sociability in [(0, 0), (0, 0.3), (10, 0)]:
        errors, covered = [], []
        for seed in range(1 if quick else 50):
            net, truth = spatial_network(2100, seed, effect, sociability)
            with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
                table = jn.games.fit(SPATIAL, net, rule="bilateral").tidy()
            errors.append(table["estimate"] - truth)
            covered.append((table["lower"] <= truth) & (truth <= table["upper"]))
        errors, covered = pd.DataFrame(errors), pd.DataFrame(covered)
        row = {"network effect": effect, "sociability": sociability}
        for name, term in {"effect": "alter_degree()", "distance": DISTANCE}.items():
            row |= {f"{name}: bias": errors[term].mean(), f"{name}: s.d.": errors[term].std()}
            row[f"{name}: coverage"] = covered[term].mean()
        rows.append(row)
    return pd.DataFrame(rows)


def kernel_fit(n):
    rng = np.random.default_rng(0)
    nodes = pd.DataFrame({"x1": rng.integers(0, 2, n), "x2": rng.uniform(0, 9, n)})
    net = jn.games.simulate(LARGE, nodes, [-1.6, 0.3, 0.1, 0.6, -0.1, 3], rule="bilateral", seed=0)
    seconds, fit = clock(
        lambda: jn.games.fit(
            LARGE, net, rule="bilateral", method="two-step", smoothing=jn.games.Smoothing(continuous="x2")
        )
    )
    assert abs(fit.coef.iloc[-1] - 3) < 5 * fit.se.iloc[-1]
    return seconds


def smoothed_karnataka(scheme, first_stage, quick):
    net = data.karnataka(directed=True)
    if quick:
        net = net.subset(net.nodes["village"] == net.nodes["village"].min())
    types = ["age", "female", "head", "hindu", "caste", "mothertongue", "related"]
    options = {
        "types": types,
        "method": "two-step",
        "first_stage": first_stage,
        "smoothing": jn.games.Smoothing(0.1, scheme=scheme),
    }
    return clock(lambda: jn.games.fit(KARNATAKA, net, rule="directed", **options))[0]
