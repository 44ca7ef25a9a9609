"""Our estimates beside Comola and Dekel's Tables 3 and 4."""

import warnings

import pandas as pd

import jaxnet as jn
from benchmarks.measure import study
from tests import data


def cell(table, term, unit=1.0):
    if term not in table.index:
        return ""
    return f"{table.loc[term, 'estimate'] * unit:.2f} ({table.loc[term, 'se'] * unit:.2f})"


@study("games-table-3", "accuracy")
def table_3(quick):
    """Nyakatoke, bilateral. The network terms are per percentage point, as in the paper."""
    net, homophily = data.nyakatoke(), "family + same(clan) + same(religion)"
    full = f"{homophily} + alter_degree() + alter_triangles()"

    def fit(formula, vcov):
        return jn.games.fit(formula, net, rule="bilateral", types=["religion", "clan"], vcov=vcov)

    first, second, exact = fit(homophily, "published"), fit(full, "published"), fit(full, "exact")
    printed = {
        "family": ("0.93 (0.06)", "0.94 (0.06)", "0.33 (0.03)"),
        "same(clan)": ("0.15 (0.05)", "0.14 (0.06)", "0.04 (0.02)"),
        "same(religion)": ("0.15 (0.04)", "0.19 (0.04)", "0.06 (0.01)"),
        "alter_degree()": ("", "0.19 (0.03)", "0.05 (0.01)"),
        "alter_triangles()": ("", "-0.64 (1.07)", "-0.17 (0.29)"),
        "Intercept": ("-0.81 (0.03)", "-2.11 (0.13)", ""),
    }
    rows = []
    for term, theirs in printed.items():
        unit = 0.01 if term.startswith("alter_") else 1
        rows.append(
            {
                "term": f"`{term}`",
                "(1) paper": theirs[0],
                "(1) ours": cell(first.tidy(), term),
                "(2) paper": theirs[1],
                "(2) ours": cell(second.tidy(), term, unit),
                "(2) ours, exact s.e.": cell(exact.tidy(), term, unit),
                "(3) paper": theirs[2],
                "(3) ours": cell(second.marginal_effects("proposal"), term, unit),
            }
        )
    return pd.DataFrame(rows)


@study("games-table-4", "accuracy")
def table_4(quick):
    """Karnataka under each rule, with two readings of the first stage that footnote 35 describes."""
    printed = {
        "bilateral": ["52.41 (8.12)", "-13.63 (5.61)", "-20.66 (9.34)", "-2.53 (0.14)"],
        "unilateral": ["43.25 (5.76)", "-9.65 (4.99)", "-13.49 (7.25)", "-4.17 (0.14)"],
        "directed": ["26.05 (6.97)", "-11.53 (5.10)", "-2.89 (7.54)", "-3.85 (0.07)"],
    }
    controls = "same(hindu) + same(female) + same(mothertongue) + same(caste) + related"
    types = ["age", "female", "hindu", "caste", "head", "mothertongue"]
    readings = {"ours, unsmoothed": 0.0} if quick else {"ours, unsmoothed": 0.0, "ours, λ = 0.1": 0.1}
    columns, rows = ["friends", "of ego's caste", "of ego's religion", "intercept"], []
    for rule, theirs in printed.items():
        net, degree = (
            data.karnataka(rule == "directed"),
            "alter_outdegree" if rule == "directed" else "alter_degree",
        )
        terms = [f"{degree}()", f"{degree}(same=caste)", f"{degree}(same=hindu)"]
        rows.append([rule, "paper", *theirs])
        for reading, weight in readings.items():
            options = {
                "types": types,
                "vcov": "published",
                "smoothing": jn.games.Smoothing(weight, scheme="comola-dekel"),
            }
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "First-stage cells are thin")
                table = jn.games.fit(" + ".join([controls, *terms]), net, rule=rule, **options).tidy()
            rows.append([rule, reading, *(cell(table, term) for term in [*terms, "Intercept"])])
    return pd.DataFrame(rows, columns=["rule", "source", *columns])
