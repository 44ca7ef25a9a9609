"""The size and power of the dyadic models' tests, by simulation from known truth."""

import functools
import math
import warnings

import jax
import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks.dyadic.centeno import CRITICAL
from benchmarks.measure import study
from jaxnet.runtime.random import as_generator


def replicated(replicate, replications: int, **design) -> dict[str, np.ndarray]:
    """The draws of a replicate that calls the fronts, whose warnings are expected here."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jn.JaxnetWarning)
        run = jn.montecarlo.run(functools.partial(replicate, **design), replications, seed=0, vectorize=False)
    assert not run.errors, run.errors
    return run.draws


def summarise(error: np.ndarray, se: np.ndarray) -> dict[str, float]:
    return {
        "bias / s.d.": round(error.mean() / error.std(), 2),
        "s.e. / s.d.": round(se.mean() / error.std(), 2),
        "rejected": round(np.mean(np.abs(error / se) > CRITICAL), 3),
    }


def omitted_effects(key, groups: int, size: int, spread: float, tests: tuple[str, ...]) -> dict[str, float]:
    """The p-values of a term that has no effect, but is correlated with one that has."""
    rng, n = as_generator(key), groups * size
    x, noise, effect = rng.normal(size=(3, n))
    group = np.arange(n) // size
    index = -1 + 0.3 * np.add.outer(x, x) + spread * np.add.outer(effect, effect)
    links = np.triu((index > rng.normal(size=(n, n))) & np.equal.outer(group, group), 1)
    nodes = pd.DataFrame({"id": np.arange(n), "group": group, "x": x, "z": 0.8 * x + 0.6 * noise})
    net = jn.Network.from_adjacency(links | links.T, nodes, directed=False, group="group")
    term = "I(ego(z) + alter(z))"
    fit = functools.partial(jn.dyadic.fit, f"I(ego(x) + alter(x)) + {term}", net)
    default = fit()

    def p_value(test: str) -> float:
        if test in ("residual", "regressor"):
            return default.qap(term, permutations=39, permute=test, seed=key).loc[term, "p_value"]
        return (default if test == "dyadic" else fit(vcov=test)).tidy().loc[term, "p_value"]

    return {test: p_value(test) for test in tests}


@study("dyadic-errors", "accuracy")
def errors(quick: bool) -> pd.DataFrame:
    rows, replications = [], 5 if quick else 400
    for groups, size, spread, tests in [
        (1, 100, 0.4, ("independent", "dyadic", "residual", "regressor")),
        (1, 100, 0.0, ("dyadic",)),
        (40, 12, 0.4, ("dyadic", "group")),
    ]:
        draws = replicated(
            omitted_effects, replications, groups=groups, size=size, spread=spread, tests=tests
        )
        for test, p_values in draws.items():
            name = f'QAP, `permute="{test}"`' if test in ("residual", "regressor") else f'`vcov="{test}"`'
            design = {
                "networks": groups,
                "nodes in each": size,
                "s.d. of effects": spread,
                "replications": replications,
            }
            rows.append(design | {"test": name, "rejected": np.mean(p_values <= 0.1 + 1e-9)})
    return pd.DataFrame(rows)


def undirected_logits(key) -> dict[str, np.ndarray]:
    data = jn.datasets.degree_heterogeneity(100, sparsity=3.0, directed=False, link="logit", seed=key)
    joint = jn.dyadic.fit(data.formula, data.network, link="logit", fixed_effects=True)
    tetrads, triangles = jn.dyadic.tetrad_logit(data.formula, data.network), joint.transitivity()
    effect, x = (data.network.nodes[column].to_numpy() for column in ("effect", "x"))
    index = (np.outer(x, x) + np.add.outer(effect, effect))[np.triu_indices(len(x), 1)]
    marginal = joint.marginal_effects().iloc[0]
    found = {
        "β, joint maximum": [joint.uncorrected.iloc[0] - 1, joint.se.iloc[0]],
        "β, corrected": [joint.coef.iloc[0] - 1, joint.se.iloc[0]],
        "β, tetrad logit": [tetrads.coef.iloc[0] - 1, tetrads.se.iloc[0]],
        "marginal effect, corrected": [
            marginal["estimate"] - np.mean(0.25 / np.cosh(index / 2) ** 2),
            marginal["se"],
        ],
        "excess triangles": [triangles["estimate"], triangles["se"]],
    }
    return {name: np.array(values) for name, values in found.items()}


@study("dyadic-undirected", "accuracy")
def undirected(quick: bool) -> pd.DataFrame:
    replications = 5 if quick else 400
    draws = replicated(undirected_logits, replications)
    rows = [
        {"estimate": name, "replications": replications} | summarise(*pair.T) for name, pair in draws.items()
    ]
    return pd.DataFrame(rows)


@study("dyadic-power", "accuracy")
def power(quick: bool) -> pd.DataFrame:
    rows, replications = [], 5 if quick else 100
    for taste in (0.02, 0.05, 0.1):
        options = {"sparsity": math.sqrt(math.log(100)), "common_friends": taste, "seed": 0, "batch_size": 1}
        draws = jn.studies.degree_heterogeneity(100, replications=replications, **options).draws
        z = draws["transitivity"][draws["converged"]]
        found = {"replications": len(z), "mean z": z.mean(), "rejected": np.mean(np.abs(z) > CRITICAL)}
        rows.append({"taste for a common friend": taste} | found)
    return pd.DataFrame(rows)


def common_friends_fits(key, fixed_effects: bool) -> dict[str, np.ndarray]:
    # Without the negative effects, a positive taste fills the network.
    taste, term = 0.1 if fixed_effects else -0.1, "common_friends()"
    design = {"sparsity": 2.0 * fixed_effects, "directed": False, "link": "logit"}
    data = jn.datasets.degree_heterogeneity(50, common_friends=taste, seed=key, **design)
    fit = functools.partial(
        jn.dyadic.fit, data.formula, data.network, link="logit", fixed_effects=fixed_effects
    )
    fits = {
        "independent": fit(vcov="independent"),
        "bootstrap": fit(draws=40, seed=jax.random.fold_in(key, 2**31)),
    }
    draws = {name: np.array([each.coef[term] - taste, each.se[term]]) for name, each in fits.items()}
    return draws | {
        "stable": fits["bootstrap"].details["Standard errors"] == "Gibbs bootstrap",
        "taste": taste,
    }


@study("dyadic-bootstrap", "accuracy")
def bootstrap(quick: bool) -> pd.DataFrame:
    rows, replications = [], 3 if quick else 60
    for fixed_effects in (False, True):
        draws = replicated(common_friends_fits, replications, fixed_effects=fixed_effects)
        design = {"fixed effects": "yes" if fixed_effects else "no", "truth": draws["taste"][0]}
        design["degenerate"] = f"{np.sum(~draws['stable'])} of {replications}"
        for name in ("independent", "bootstrap"):
            rows.append(design | {"`vcov`": name} | summarise(*draws[name][draws["stable"]].T))
    return pd.DataFrame(rows)
