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
CAUSES = {
    "No instrument": "no instrument",
    "no plausible solution": "no solution",
    "is unbounded": "unbounded",
    "is weak": "weak instrument",
    "too few types": "too few types",
    "is unstable": "unstable",
    "edge of stability": "at the edge of stability",
    "too flat": "flat likelihood",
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
    """The last term's estimate and interval, and what the fit warned of."""
    try:
        fit = jn.games.fit(formula, net, progress=False, **options)
    except jn.JaxnetError as error:
        return "no fit", str(error), np.nan
    row = fit.tidy().iloc[-1]
    text = f"{row['estimate']:.3g} [{row['lower']:.3g}, {row['upper']:.3g}]".replace("inf", "∞")
    return text, " ".join(fit.notes), fit.strength.iloc[-1]


@study("games-real", "accuracy")
def real(quick):
    rows = []
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        for name, rule, formula, options in SPECIFICATIONS[5:6] if quick else SPECIFICATIONS:
            net = network(name, rule == "directed")
            row = {"data": name.replace("/", " "), "formula": f"`{formula}`"}
            for method in ("auto", "two-step", "nested"):
                text, notes, strength = outcome(formula, net, rule=rule, method=method, **options)
                said = [short for long, short in CAUSES.items() if long in notes]
                if method == "auto":
                    row |= {"default": text, "F": strength, "it warns": ", ".join(said)}
                else:
                    failed = [cause for cause in said if cause in list(CAUSES.values())[-3:]]
                    row[method] = ": ".join([text, *failed])
            rows.append(row)
    return pd.DataFrame(rows)
