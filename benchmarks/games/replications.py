"""Our estimates beside Comola and Dekel's Tables 2 to 4, and Leung's Tables 2 and 3."""

import warnings

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxnet as jn
from benchmarks import data
from benchmarks.measure import study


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
        return jn.games.fit(
            formula, net, rule="bilateral", types=["religion", "clan"], method="two-step", vcov=vcov
        )

    first, second, exact = fit(homophily, "published"), fit(full, "published"), fit(full, "exact")
    effects = second.marginal_effects("proposal", by="variable")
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
                "(3) ours": cell(effects, term, unit),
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
        terms = [f"{degree}()", f"same(caste):{degree}()", f"same(hindu):{degree}()"]
        rows.append([rule, "paper", *theirs])
        for reading, weight in readings.items():
            options = {
                "types": types,
                "vcov": "published",
                "smoothing": jn.games.Smoothing(weight, scheme="comola-dekel"),
            }
            table = jn.games.fit(" + ".join([controls, *terms]), net, rule=rule, **options).tidy()
            rows.append([rule, reading, *(cell(table, term) for term in [*terms, "Intercept"])])
    return pd.DataFrame(rows, columns=["rule", "source", *columns])


@study("games-table-2", "accuracy")
def table_2(quick):
    """Comola and Dekel's histograms in numbers: (estimate - truth) / s.e. by their eq. 112, over 300 networks."""
    rows = []
    for n in (40,) if quick else (40, 150, 350):
        design, scores = jn.datasets.link_game(n, design="comola-dekel", seed=0), []
        for key in jax.random.split(jax.random.key(n), 5 if quick else 300):
            net = jn.games.simulate(design.formula, design.network, design.coef, rule="bilateral", seed=key)
            try:
                with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
                    fit = jn.games.fit(design.formula, net, rule="bilateral", vcov="published")
            except (jn.IdentificationError, jn.ConvergenceError):
                continue
            scores.append(((fit.coef - design.coef) / fit.se).iloc[-2:])
        for term, z in pd.DataFrame(scores).items():
            held = np.mean(np.abs(z) < stats.norm.ppf(0.975))
            rows.append([n, f"`{term}`", len(z), z.mean(), z.std(), held])
    return pd.DataFrame(rows, columns=["nodes", "term", "fits", "mean", "s.d.", "within 1.96"])


# Leung's printed estimates for λ = 0, 0.1, 0.2 and 0.3. A count is a share times the number of others in the village.
LEUNG = {
    "Intercept": ("constant", -4.028, -4.126, -4.234, -4.366),
    "related": ("related", 1.398, 1.384, 1.390, 1.415),
    "same(caste)": ("same caste", 0.239, 0.241, 0.243, 0.248),
    "same(mothertongue)": ("shared language", 0.021, 0.020, 0.019, 0.018),
    "same(hindu)": ("same religion", 0.449, 0.441, 0.432, 0.422),
    "same(female)": ("same sex", 0.691, 0.695, 0.702, 0.711),
    "count(alter_outdegree())": ("those j lends to", -0.204, -0.235, -0.271, -0.329),
    "reciprocity()": ("j lends to i", 1.409, 1.573, 1.769, 2.075),
    "count(ego_indegree())": ("lenders to i", -0.047, -0.046, -0.040, -0.032),
    "count(supported())": ("lenders to both", 0.734, 0.925, 1.088, 1.270),
    "count(alter_indegree())": ("lenders to j", 0.385, 0.451, 0.544, 0.696),
}


@study("games-leung", "accuracy")
def leung(quick):
    """Karnataka, directed, with statistics as counts, the plug-in first stage and an ordered kernel for age."""
    net = data.karnataka(directed=True)
    attributes = ["age", "female", "head", "hindu", "caste"]
    controls = [f"{end}({column})" for end in ("ego", "alter") for column in attributes]
    controls += [
        f"same({column}):count(alter_{side}degree())"
        for column in ("caste", "hindu")
        for side in ("out", "in")
    ]
    formula = " + ".join([*list(LEUNG)[1:], *controls * (not quick)])
    table = pd.DataFrame({"term": [row[0] for row in LEUNG.values()]})
    for column, weight in enumerate((0.1,) if quick else (0, 0.1, 0.2, 0.3), 1 + quick):
        fit = jn.games.fit(
            formula,
            net,
            rule="directed",
            types=[*attributes, "mothertongue", "related"],
            first_stage="plug-in",
            smoothing=jn.games.Smoothing(weight, ordered=["age"] * (weight > 0)),
            vcov="naive",
        )
        ours = fit.coef[list(LEUNG)]
        table[f"λ = {weight}: paper, ours"] = [
            f"{row[column]:.3f}, {value:.3f}" for row, value in zip(LEUNG.values(), ours, strict=True)
        ]
    return table
