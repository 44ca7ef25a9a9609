"""The peer-effect models on data as surveys give them: gaps, chosen links, weak instruments and few clusters."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks.measure import study
from benchmarks.peers import designs
from jaxnet.inference.tables import critical_value

TERM = "peers(y)"
BINARY = "y ~ x + z + peers(1) + peers(y)"


def replicate(draw: Callable[[np.random.Generator], dict], draws: int) -> pd.DataFrame:
    """A row for each draw. One whose fit is refused leaves its row empty."""
    rng, rows = np.random.default_rng(0), []
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        for _ in range(draws):
            try:
                rows.append(draw(rng))
            except (jn.ConvergenceError, jn.IdentificationError):
                rows.append({})
    return pd.DataFrame(rows, dtype=float)


def errors(fit: jn.Fit, truth: float, name: str, term: str = TERM) -> dict:
    row = fit.tidy().loc[term]
    return {f"{name} error": row["estimate"] - truth, f"{name} covers": row["lower"] <= truth <= row["upper"]}


def pieces(fit: jn.Fit) -> list:
    """The stretches of peer effects that are not rejected."""
    return fit._tests[TERM].pieces() if TERM in fit.inverted_terms else [fit.confint().loc[TERM]]


def accuracy(table: pd.DataFrame, name: str) -> dict:
    error = table[f"{name} error"]
    found = {"bias": error.mean(), "sd": error.std(), "bias over sd": error.mean() / error.std()}
    return found | {"coverage": table[f"{name} covers"].mean(), "failed": int(error.isna().sum())}


@study("peers-missing", "accuracy")
def missing(quick: bool) -> pd.DataFrame:
    """The peer effect with 30% of outcomes missing, when those nodes are kept as peers and when they are dropped."""
    net = designs.friends(np.random.default_rng(1), [100] * 20)

    def compare(
        fit: Callable, formula: str, complete: jn.Network, truth: float, rng: np.random.Generator
    ) -> dict:
        gappy, options = designs.with_gaps(rng, complete, "y"), {"group_effects": True, "cluster": False}
        kept = errors(fit(formula, gappy, missing="keep", **options), truth, "keep")
        return kept | errors(fit(formula, gappy.drop_missing("y"), **options), truth, "drop")

    def linear(rng: np.random.Generator) -> dict:
        return compare(jn.peers.linear, designs.LINEAR, designs.linear_outcome(rng, net), 0.5, rng)

    def binary(rng: np.random.Generator) -> dict:
        drawn = jn.peers.simulate(BINARY, net, [-0.5, 1, 0.7, 0, 1.2], seed=rng.integers(2**31))
        return compare(jn.peers.binary, BINARY, drawn, 1.2, rng)

    tables = {draw.__name__: replicate(draw, 5 if quick else 600) for draw in (linear, binary)}
    return pd.DataFrame(
        {"model": model, "the missing": how, **accuracy(table, how)}
        for model, table in tables.items()
        for how in ("keep", "drop")
    )


@study("peers-formation", "accuracy")
def formation(quick: bool) -> pd.DataFrame:
    """Sociability moves links and outcomes, except in the last row."""
    rows = []
    cases = [(5, False, 1), (12, False, 1), (25, False, 1), (50, False, 1), (25, True, 1), (25, False, 0)]
    for degree, directed, weight in cases[2:3] if quick else cases:

        def draw(rng: np.random.Generator, options: tuple = (degree, weight, (150,) * 4, directed)) -> dict:
            net = designs.sociable(rng, *options)
            links = jn.dyadic.fit(designs.FORMATION, net, fixed_effects=True, link="logit")
            plain = jn.peers.linear(designs.SOCIABLE, net, cluster=False)
            fit = jn.peers.linear(designs.SOCIABLE, net, cluster=False, formation=links)
            found = {"rejects": fit.formation_test.p_value < 0.05, "warns": "is noise" in " ".join(fit.notes)}
            return errors(plain, 0.4, "plain") | errors(fit, 0.4, "control") | found

        table = replicate(draw, 3 if quick else 150)
        plain, control = accuracy(table, "plain"), accuracy(table, "control")
        rows.append(
            {
                "links a node": f"{degree}{', directed' * directed}{', no sociability in y' * (not weight)}",
                "plain bias": plain["bias"],
                "in sd": plain["bias over sd"],
                "plain coverage": plain["coverage"],
                "bias": control["bias"],
                "removed": 1 - control["bias"] / plain["bias"] if weight else np.nan,
                "coverage": control["coverage"],
                "test rejects": table["rejects"].mean(),
                "warns": table["warns"].mean(),
                "failed": control["failed"],
            }
        )
    return pd.DataFrame(rows)


@study("peers-instruments", "accuracy")
def instruments(quick: bool) -> pd.DataFrame:
    """Intervals under weak instruments, and the size of the tests."""
    net, rows = designs.friends(np.random.default_rng(1), [16] * 30), []
    cases = {
        "useless": (0.5, 0.0, False, False, 400),
        "weak": (0.5, 0.15, False, False, 400),
        "modest": (0.5, 0.35, False, False, 400),
        "nearly strong": (0.5, 0.55, False, False, 400),
        "weak, clustered": (0.5, 0.12, True, False, 400),
        "modest, clustered": (0.5, 0.35, True, False, 400),
        "weak, 30% missing": (0.5, 0.12, False, True, 100),
        "strong, no peer effect": (0.0, 2.0, False, False, 400),
    }
    for name, (*options, draws) in cases.items():

        def draw(rng: np.random.Generator, options: list = options) -> dict:
            effect, strength, cluster, gaps = options
            data = designs.linear_outcome(rng, net, effect, strength)
            data = designs.with_gaps(rng, data, "y") if gaps else data
            fit = jn.peers.linear(designs.LINEAR, data, cluster=cluster, missing="keep")
            row = fit.tidy().loc[TERM]
            tests = {"Hansen": fit.overidentification}
            if not effect:
                tests |= {"endogeneity": fit.endogeneity, "Wu-Hausman": fit.wu_hausman}
            return {
                "F": fit.first_stage["F"][TERM],
                "network F": fit.first_stage["network_F"][TERM],
                "Wald covers": abs(row["estimate"] - effect)
                < critical_value(0.95, fit.reference_df) * row["se"],
                "table covers": row["lower"] <= effect <= row["upper"],
                "its pieces cover": any(low <= effect <= high for low, high in pieces(fit)),
                "bounded": np.isfinite(row["upper"] - row["lower"]),
                **{f"{label} rejects": test.p_value < 0.05 for label, test in tests.items()},
            }

        table = replicate(draw, 3 if quick else draws)
        rows.append(
            {"instruments": name, "draws": len(table), **table.mean(), "failed": int(table["F"].isna().sum())}
        )
    table = pd.DataFrame(rows)
    return table[[*table.columns.drop("failed"), "failed"]]


@study("peers-clusters", "accuracy")
def clusters(quick: bool) -> pd.DataFrame:
    """Coverage with few groups, in each of which x has an effect of its own."""
    rows = []
    for name, sizes in {
        "3 of 200": [200] * 3,
        "6 of 100": [100] * 6,
        "6, from 20 to 300": [300, 150, 70, 40, 20, 20],
    }.items():
        net = designs.friends(np.random.default_rng(1), sizes)

        def draw(rng: np.random.Generator, net: jn.Network = net) -> dict:
            slopes = 0.3 * rng.normal(size=len(net.group_sizes))[net.group_codes]
            data = designs.linear_outcome(rng, net, extra=slopes * net.nodes["x"].to_numpy())
            fit, jackknife = (jn.peers.linear(designs.LINEAR, data, jackknife=each) for each in (False, True))
            found = {}
            for term, truth in {"x": 1.0, TERM: 0.5}.items():
                found[f"{term}: normal"] = abs(fit.coef[term] - truth) < 1.96 * fit.se[term]
                found[f"{term}: t"] = errors(fit, truth, "t", term)["t covers"]
                found[f"{term}: t, jackknife"] = errors(jackknife, truth, "t", term)["t covers"]
            return found

        rows.append({"groups": name, **replicate(draw, 3 if quick else 400).mean()})
    return pd.DataFrame(rows)


@study("peers-small-groups", "accuracy")
def small_groups(quick: bool) -> pd.DataFrame:
    """The binary model with an effect for each group of eight."""
    net = designs.friends(np.random.default_rng(1), [8] * 250, degree=3)
    effects, truths = pd.Series(np.random.default_rng(2).normal(-0.5, 0.4, 250)), {"x": 0.7, TERM: 1.0}

    def draw(rng: np.random.Generator) -> dict:
        data = jn.peers.simulate(
            BINARY, net, [0.7, 0.5, 0, 1], group_effects=effects, seed=rng.integers(2**31)
        )
        found = {}
        for corrected in (False, True):
            fit = jn.peers.binary(BINARY, data, group_effects=True, bias_correction=corrected)
            for term, truth in truths.items():
                found |= errors(fit, truth, f"{term} {corrected}", term)
        return found

    table = replicate(draw, 3 if quick else 200)
    return pd.DataFrame(
        {
            "term": term,
            "truth": truth,
            "corrected": "yes" if each else "no",
            **accuracy(table, f"{term} {each}"),
        }
        for term, truth in truths.items()
        for each in (False, True)
    )
