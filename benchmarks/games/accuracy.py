"""Are the standard errors right, and which estimator should a small network use?"""

import itertools
import warnings
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks.measure import study
from jaxnet.runtime.random import as_generator

TERM = "alter_degree()"


@study("games-standard-errors", "accuracy")
def standard_errors(quick):
    """The two-step estimator's exact errors under each rule, at n = 2,000."""
    rows, n = [], 200 if quick else 2000
    for rule, name in itertools.product(
        ("bilateral", "unilateral", "directed"), ("spillover", "comola-dekel")
    ):
        design = jn.datasets.link_game(n, design=name, rule=rule, seed=1)
        if "alter_triangles()" in design.coef:  # whole networks are needed, which the front draws faster
            fits = {
                "": lambda net, key, d=design, rule=rule: jn.games.fit(
                    d.formula, net, rule=rule, method="two-step"
                )
            }
            draw = partial(jn.games.simulate, design.formula, design.network, design.coef, rule=rule)
            coef, se = refit(lambda key, draw=draw: draw(seed=key), design.coef, 10 if quick else 500, fits)[
                ""
            ]
        else:
            options = {"replications": 50 if quick else 2000, "seed": 1, "progress": False}
            draws = jn.studies.link_game(n, design=name, rule=rule, **options).draws
            coef, se = np.where(draws["converged"][:, None], draws["coef"], np.nan), draws["se"]
        table = pd.DataFrame(map(summary, coef.T, se.T, design.coef), index=design.coef.index)
        ratio = table["s.e. / s.d."]
        rows.append(
            {
                "rule": rule,
                "network terms": ", ".join(f"`{term}`" for term in ratio.index[5:]),
                "draws": len(coef),
                "their s.e. / s.d.": ", ".join(f"{value:.2f}" for value in ratio.iloc[5:]),
                "all terms": f"{ratio.min():.2f} to {ratio.max():.2f}",
                "least coverage": table["coverage"].min(),
                "failed": int(table["failed"].max()),
            }
        )
    return pd.DataFrame(rows)


def refit(draw, truth, replications, fits):
    """Fit each drawn network through the public front, in several ways. Returns their estimates and errors."""

    def replicate(key):
        net, results = draw(key), {}
        for name, fit in fits.items():
            try:
                found = fit(net, key)
                results[name] = np.stack([found.coef, found.se])
            except (jn.ConvergenceError, jn.IdentificationError):
                results[name] = np.full((2, len(truth)), np.nan)
        return results

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jn.JaxnetWarning)
        draws = jn.montecarlo.run(replicate, replications, seed=2, vectorize=False, progress=False).draws
    return {name: (draws[name][:, 0], draws[name][:, 1]) for name in fits}


def summary(estimates, errors, truth):
    found = np.isfinite(estimates)
    miss, errors = estimates[found] - truth, errors[found]
    return {
        "bias / s.d.": miss.mean() / miss.std(ddof=1),
        "s.d.": miss.std(ddof=1),
        "s.e. / s.d.": errors.mean() / miss.std(ddof=1),
        "coverage": np.mean(np.abs(miss) < 1.96 * errors),
        "failed": int(np.sum(~found)),
    }


@study("games-estimators", "accuracy")
def estimators(quick):
    """The coefficient on alter_degree() in the spillover design at n = 360, all on the same networks."""
    design = jn.datasets.link_game(360, seed=0)
    kernel = jn.games.Smoothing(continuous=["x2"], bandwidth=0.2)

    def fit(net, method="two-step", vcov="exact", **options):
        return jn.games.fit(design.formula, net, rule="bilateral", method=method, vcov=vcov, **options)

    def half_sampled(net, key):
        """Half of the pairs, at random, are unobserved."""
        hidden = np.triu(as_generator(jax.random.fold_in(key, 1)).random((360, 360)) < 0.5, 1)
        adjacency = np.where(hidden | hidden.T, np.nan, net.adjacency())
        return jn.Network.from_adjacency(adjacency, net.nodes, directed=False)

    fits = {
        "two-step": lambda net, key: fit(net),
        "two-step, naive errors": lambda net, key: fit(net, vcov="naive"),
        "two-step, eq. 112": lambda net, key: fit(net, vcov="published"),
        "two-step, corrected (100 draws)": lambda net, key: fit(
            net, bias_correction=True, draws=100, seed=key
        ),
        "nested": lambda net, key: fit(net, method="nested"),
        "NPL": lambda net, key: fit(net, method="npl"),
        "kernel first stage": lambda net, key: fit(net, smoothing=kernel),
        "half sampled, two-step": lambda net, key: fit(half_sampled(net, key)),
        "half sampled, nested": lambda net, key: fit(half_sampled(net, key), method="nested"),
    }

    def draw(key):
        return jn.games.simulate(design.formula, design.network, design.coef, rule="bilateral", seed=key)

    results = refit(draw, design.coef, 5 if quick else 500, fits)
    return pd.DataFrame(
        {"estimator": name, **summary(coef[:, -1], se[:, -1], design.coef[TERM])}
        for name, (coef, se) in results.items()
    )


@study("games-effects", "accuracy")
def effects(quick):
    """Intervals for marginal and counterfactual effects, from nested fits of the spillover design at n = 360."""
    design = jn.datasets.link_game(360, seed=0)

    def tables(fit):
        change = fit.counterfactual(coef={"same(x1)": 0.3}, homophily=["x1"]).tidy().loc["effect"]
        parts = {
            f"marginal effect on a {on}": fit.marginal_effects(on).tail(1) for on in ("link", "proposal")
        }
        return pd.concat({**parts, "counterfactual effect": change})

    def fitted(net):
        return jn.games.fit(design.formula, net, rule="bilateral", method="nested", vcov="exact")

    def replicate(key):
        net = jn.games.simulate(design.formula, design.network, design.coef, rule="bilateral", seed=key)
        return {name: column.to_numpy() for name, column in tables(fitted(net))[["estimate", "se"]].items()}

    truth = tables(replace(fitted(design.network), coef=design.coef))["estimate"]
    draws = jn.montecarlo.run(replicate, 5 if quick else 300, seed=3, vectorize=False, progress=False).draws
    return pd.DataFrame(
        {"quantity": ": ".join(name), **summary(draws["estimate"][:, k], draws["se"][:, k], value)}
        for k, (name, value) in enumerate(truth.items())
    )
