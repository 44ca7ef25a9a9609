"""Do the default intervals of a link game hold the truth when people differ in sociability?"""

import itertools
import warnings
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks import data
from benchmarks.measure import study
from jaxnet.games.sociable import draw_sociable
from jaxnet.games.specification import GameLayout

SOCIABILITY = {"none": (0.0, 0.0), "nodes": (0.5, 0.0), "both": (0.4, 0.15)}
HARDEST = [(0, "both"), (1, "none"), (1, "both")]
VILLAGE, LARGE = "same(clan) + same(religion)", "ego(x1) + ego(x2) + same(x1) + absdiff(x2)"


class Model(NamedTuple):
    """The network terms with their true values, and the intercept with and without them."""

    place: str
    rule: str
    terms: dict[str, float]
    intercepts: tuple[float, float]


DEGREE = {"alter_degree()": 3.0}
MODELS = [
    Model("village", "bilateral", DEGREE, (-0.95, -0.75)),
    Model("village", "unilateral", DEGREE, (-2.2, -2.0)),
    Model("village", "directed", {"alter_indegree()": 2.0, "supported()": 5.0}, (-1.95, -1.8)),
    Model("n = 2,000", "bilateral", DEGREE, (-1.9, -1.9)),
    Model("n = 2,000", "unilateral", DEGREE, (-3.3, -3.3)),
    Model("n = 2,000", "directed", {"alter_outdegree()": 3.0, "reciprocity()": 1.0}, (-2.9, -2.9)),
    Model("village", "bilateral", {"alter_degree()": 1.0, "alter_triangles()": 10.0}, (-0.85, -0.75)),
]


def population(place):
    """The nodes, the covariates with their coefficients, and the types."""
    if place == "village":
        nodes = data.nyakatoke().nodes
        return nodes, VILLAGE, [0.45, 0.2], ["religion", "clan"]
    kind = np.arange(2000) % 20
    return pd.DataFrame({"x1": kind % 2, "x2": kind // 2}), LARGE, [0.3, 0.1, 0.6, -0.1], ["x1", "x2"]


def networks(model, effect, sociability, draws):
    """The formula, the types and the truth of the network terms, and then the drawn networks."""
    nodes, covariates, slopes, types = population(model.place)
    formula, truth = " + ".join([covariates, *model.terms]), pd.Series(model.terms) * effect
    coef = [model.intercepts[1 - effect], *slopes, *truth]
    rng = np.random.default_rng([MODELS.index(model), effect, list(SOCIABILITY).index(sociability)])
    yield formula, types, truth
    with jax.enable_x64(True):
        layout = GameLayout.for_equilibrium(formula, nodes, model.rule, "normal", ())
    for _ in range(draws):
        with jax.enable_x64(True):
            net = draw_sociable(rng, layout, coef, types, *SOCIABILITY[sociability])
        yield net


def cell(model, effect, sociability, draws, nested_draws):
    drawn = networks(model, effect, sociability, draws)
    formula, types, truth = next(drawn)
    tables = {"auto": [], "two-step": [], "nested": []}
    for number, net in enumerate(drawn):
        for method in ["auto", *["two-step", "nested"] * (number < nested_draws)]:
            options = {"method": method, "vcov": "exact" if method == "nested" else "auto", "progress": False}
            try:
                fit = jn.games.fit(formula, net, rule=model.rule, types=types, **options)
            except (jn.ConvergenceError, jn.IdentificationError):
                if method == "auto":  # no answer is a miss for the default, and is left out for the others
                    tables[method].append(pd.DataFrame(np.nan, truth.index, ["lower", "upper", "p_value"]))
                continue
            tables[method].append(fit.tidy().loc[truth.index])

    def covers(method):
        held = [(table["lower"] <= truth) & (truth <= table["upper"]) for table in tables[method]]
        return np.mean(held, axis=0).min() if held else np.nan

    widths = np.array([table["upper"] - table["lower"] for table in tables["auto"]])
    return {
        "nodes": model.place,
        "rule": model.rule,
        "terms": ", ".join(f"`{term}`" for term in truth.index),
        "truth": ", ".join(f"{value:g}" for value in truth),
        "sociability": sociability,
        "default": covers("auto"),
        "unbounded": np.isinf(widths).mean(),
        "rejects 0": np.mean([table["p_value"].iloc[0] < 0.05 for table in tables["auto"]]),
        "two-step": covers("two-step"),
        "nested": covers("nested"),
    }


@study("games-coverage", "accuracy")
def coverage(quick):
    """The least coverage of a 95% interval over the network terms: 300 draws a cell, and 40 for the two others."""
    rows = []
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        for model in MODELS[:1] if quick else MODELS:
            everything = model.rule == "bilateral" and len(model.terms) == 1
            for effect, sociability in itertools.product((0, 1), SOCIABILITY) if everything else HARDEST:
                rows.append(cell(model, effect, sociability, *((4, 2) if quick else (300, 40))))
                print(*rows[-1].values(), flush=True)
    return pd.DataFrame(rows)


@study("games-power", "accuracy")
def power(quick):
    """Where the model holds, in the spillover design at n = 1,000: is the default's caution dear?"""
    rows = []
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        for seed in range(4 if quick else 300):
            design = jn.datasets.link_game(1000, seed=seed)
            for name, options in [
                ("default", {}),
                ("nested, independent links", {"method": "nested", "vcov": "exact"}),
            ]:
                fit = jn.games.fit(
                    design.formula, design.network, rule="bilateral", progress=False, **options
                )
                row = fit.tidy().loc["alter_degree()"]
                rows.append(
                    {
                        "estimator": name,
                        "mean estimate": row["estimate"],
                        "coverage": row["lower"] <= 3 <= row["upper"],
                        "rejects 0": row["p_value"] < 0.05,
                        "mean width": row["upper"] - row["lower"],
                        "equilibrium test rejects at 5%": fit.equilibrium_test.p_value < 0.05,
                    }
                )
    return pd.DataFrame(rows).groupby("estimator", as_index=False).mean()


@study("games-centralities", "accuracy")
def centralities(quick):
    """The size of the default's test for the two centralities, whose expectations are approximate."""
    rows, draws = [], 2 if quick else 150
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        for term, sociability in itertools.product(
            ["alter_targeting(0.03)", "alter_information()"], ["none", "nodes"]
        ):
            drawn = networks(MODELS[0], 0, sociability, draws)
            types, p_values = next(drawn)[1], []
            for net in drawn:
                half = net.subset(net.nodes.index[::2])
                fit = jn.games.fit(f"{VILLAGE} + {term}", half, rule="bilateral", types=types, progress=False)
                p_values.append(fit.tidy()["p_value"].iloc[-1])
            rows.append(
                {
                    "term": f"`{term}`",
                    "sociability": sociability,
                    "rejects 0": np.mean(np.less(p_values, 0.05)),
                }
            )
    return pd.DataFrame(rows)
