"""What the default, the two-step and the nested estimators say on real networks."""

import warnings

import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks import data
from benchmarks.measure import study

THREE = "same(office) + same(practice) + same(status)"
KARNATAKA = "same(caste) + same(female) + same(hindu)"
NYAKATOKE = {"types": ["religion", "clan"]}
# The data, the rule, the formula with the term of interest last, and other options.
SPECIFICATIONS = [
    ("nyakatoke", "bilateral", "family + same(clan) + same(religion) + alter_degree()", NYAKATOKE),
    ("nyakatoke", "bilateral", "family + log(1 + distance_km) + same(religion) + alter_degree()", NYAKATOKE),
    ("lazega/advice", "directed", f"{THREE} + alter(status) + alter_indegree() + reciprocity()", {}),
    ("lazega/friendship", "directed", f"{THREE} + reciprocity() + supported()", {}),
    ("lazega/cowork", "bilateral", f"{THREE} + alter_triangles() + alter_degree()", {}),
    ("ukfaculty", "directed", "same(school) + supported()", {}),
    ("lastfm", "bilateral", "same(country) + alter_degree()", {}),
    ("microfinance", "bilateral", "same(religion) + same(electricity) + alter(leader) + alter_degree()", {}),
    ("karnataka", "directed", f"{KARNATAKA} + alter_indegree() + supported() + reciprocity()", {}),
    ("karnataka", "directed", f"related + {KARNATAKA} + alter_indegree()", {}),
    (
        "gravity",
        "directed",
        "log(distw) + comlang_off + rta + ego(log(gdp)) + alter(log(gdp)) + reciprocity()",
        {},
    ),
]
CODES = {
    "no-root": "no root",
    "weak-instrument": "weak instrument",
    "too-few-types": "too few types",
    "instruments-disagree": "instruments disagree",
    "unstable-equilibrium": "unstable",
    "implausible-sociability": "implausible sociability",
}


def network(name, directed):
    folder = data.folder() / name.split("/")[0]
    if name == "nyakatoke":
        return data.nyakatoke().assign_pairs(distance_km=lambda km: km.fillna(km.mean()))
    if name == "karnataka":
        return data.karnataka(directed)
    if name == "gravity":
        pairs = pd.read_csv(folder / "dyads.csv")
        usual = pairs[["distw", "comlang_off", "rta"]].median().to_dict()
        return jn.read_network(
            pairs, folder / "nodes.csv", pairs, directed=True, link="trade", unlisted=usual
        )
    edges = folder / f"{name.partition('/')[2] or 'edges'}.csv"
    return jn.read_network(
        edges, folder / "nodes.csv", directed=directed, group="village" if name == "microfinance" else None
    )


def outcome(formula, net, **options):
    """The last term's estimate and interval, its F, and what the fit warned of."""
    try:
        fit = jn.games.fit(formula, net, progress=False, **options)
    except jn.ConvergenceError as error:
        return (
            f"no fit: {'at the edge of stability' if 'edge of' in str(error) else 'flat likelihood'}",
            np.nan,
            [],
        )
    table = fit.tidy()
    assert table.eval("lower <= estimate <= upper and ((lower > 0 or upper < 0) == (p_value < 0.05))").all()
    text = "{estimate:.3g} [{lower:.3g}, {upper:.3g}]".format(**table.iloc[-1]).replace("inf", "∞")
    said = [f"`{term}` not identified" for term in fit.unidentified if term != table.index[-1]]
    said += [short for code, short in CODES.items() if code in fit.codes]
    return "not identified" if table.index[-1] in fit.unidentified else text, fit.strength.iloc[-1], said


@study("games-real", "accuracy")
def real(quick):
    rows = []
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        for name, rule, formula, options in SPECIFICATIONS[5:6] if quick else SPECIFICATIONS:
            net = network(name, rule == "directed")
            (default, strength, said), (two_step, *_), (nested, _, remarks) = (
                outcome(formula, net, rule=rule, method=method, **options)
                for method in ("auto", "two-step", "nested")
            )
            nested += ": unstable" * ("unstable" in remarks)
            rows.append(
                [name.replace("/", " "), f"`{formula}`", default, strength, ", ".join(said), two_step, nested]
            )
    return pd.DataFrame(rows, columns=["data", "formula", "default", "F", "it warns", "two-step", "nested"])
