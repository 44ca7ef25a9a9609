"""The size and power of the dyadic models' tests, by simulation from known truth."""

import functools
import math
import warnings

import jax
import numpy as np
import pandas as pd
from scipy import special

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


def summarise(error: np.ndarray, se: np.ndarray, p_value: np.ndarray | None = None) -> dict[str, float]:
    rejected = np.abs(error / se) > CRITICAL if p_value is None else p_value < 0.1
    return {
        "bias / s.d.": round(error.mean() / error.std(), 2),
        "s.e. / s.d.": round(se.mean() / error.std(), 2),
        "rejected": round(np.mean(rejected), 3),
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


@study("dyadic-transitivity", "accuracy")
def transitivity(quick: bool) -> pd.DataFrame:
    rows, replications = [], 5 if quick else 2000
    for rho in (0.0, 0.5):
        draws = jn.studies.degree_heterogeneity(50, rho=rho, replications=replications, seed=0).draws
        z = draws["transitivity"][draws["converged"]]
        rates = {
            "rejected": abs(z) > CRITICAL,
            "for too many triples": z > CRITICAL,
            "for too few": z < -CRITICAL,
        }
        found = {"ρ": rho, "replications": len(z), "mean z": z.mean(), "s.d. of z": z.std()}
        rows.append(found | {name: rate.mean() for name, rate in rates.items()})
    return pd.DataFrame(rows)


def half_links(key) -> dict[str, np.ndarray]:
    """Each end reports the link by itself, with the model's probability."""
    rng, x = as_generator(key), np.arange(40) % 2
    effect = rng.uniform(-1.25, -0.25, len(x))
    reports = rng.logistic(size=(len(x),) * 2) < 3 * np.equal.outer(x, x) + np.add.outer(effect, effect)
    edges = pd.DataFrame(np.argwhere(reports), columns=["source", "target"]).query("source != target")
    net = jn.read_network(edges, pd.DataFrame({"id": range(len(x)), "x": x}), directed=False, reports="half")
    fit = jn.dyadic.fit("same(x)", net, link="logit", fixed_effects=True)
    estimates = {"half links: joint maximum": fit.uncorrected, "half links: corrected": fit.coef}
    return {name: np.array([coef.iloc[0] - 3, fit.se.iloc[0]]) for name, coef in estimates.items()}


def sampled_tetrads(key) -> dict[str, np.ndarray]:
    """The true effect of same(z) is zero."""
    data = jn.datasets.degree_heterogeneity(60, sparsity=1.5, directed=False, link="logit", seed=key)
    net = data.network.assign(z=np.arange(60) % 3)
    fits = {
        name: jn.dyadic.tetrad_logit(f"{data.formula} + same(z)", net, sample=size, seed=key)
        for name, size in {"all tetrads": None, "2,000 tetrads": 2000}.items()
    }
    return {
        f"{name}: truth {truth}": np.array([fit.coef.iloc[k] - truth, fit.se.iloc[k]])
        for name, fit in fits.items()
        for k, truth in enumerate([1, 0])
    }


def clustered_shocks(key) -> dict[str, np.ndarray]:
    """The 30 clans of one village differ in sociability, which the probit omits, and in z, which has no effect."""
    rng, clan = as_generator(key), np.arange(120) // 4
    z, effect = rng.normal(size=(2, 30))[:, clan]
    links = np.triu(rng.normal(size=(120, 120)) < -1 + 0.3 * np.add.outer(effect, effect), 1)
    net = jn.Network.from_adjacency(
        links | links.T, pd.DataFrame({"id": range(120), "clan": clan, "z": z}), directed=False
    )
    fits = {
        '`cluster="clan"`': jn.dyadic.fit("I(ego(z) + alter(z))", net, cluster="clan"),
        "dyadic-robust": jn.dyadic.fit("I(ego(z) + alter(z))", net),
    }
    return {
        f"clans: {name}": fit.tidy().iloc[1][["estimate", "se", "p_value"]].to_numpy()
        for name, fit in fits.items()
    }


def scenario(key) -> dict[str, np.ndarray]:
    """The density if every x were halved."""
    data = jn.datasets.degree_heterogeneity(60, sparsity=1.0, seed=key)
    net, fit = data.network, jn.dyadic.fit(data.formula, data.network, fixed_effects=True)
    (i, j), (x, effect) = net.all_pairs(), net.nodes[["x", "effect"]].to_numpy().T
    before, after = (special.ndtr(share * x[i] * x[j] + effect[i] + effect[j]).mean() for share in (1, 1 / 4))
    found = fit.counterfactual(net.assign(x=x / 2)).tidy().loc["effect", "density"]
    return {
        "node effects: counterfactual density": np.array([found["estimate"] - after + before, found["se"]])
    }


@study("dyadic-options", "accuracy")
def options(quick: bool) -> pd.DataFrame:
    rows, replications = [], 5 if quick else 300
    for replicate in (half_links, sampled_tetrads, clustered_shocks, scenario):
        for name, draws in replicated(replicate, replications).items():
            rows.append({"design": name, "replications": replications} | summarise(*draws.T))
    return pd.DataFrame(rows)


def two_paths_fits(key, taste: float) -> dict[str, np.ndarray]:
    first, second = jax.random.split(key)
    x = np.arange(40) % 2
    index, free = np.equal.outer(x, x) - 2.5, ~np.eye(len(x), dtype=bool)
    links = np.asarray(two_paths_network(first, free, index, taste))
    net = jn.Network.from_adjacency(links, pd.DataFrame({"id": range(len(x)), "x": x}), directed=True)
    fit = functools.partial(jn.dyadic.fit, "same(x) + two_paths()", net, link="logit")
    fits = {"independent": fit(vcov="independent"), "bootstrap": fit(draws=30, seed=second)}
    draws = {name: np.array([each.coef.iloc[-1] - taste, each.se.iloc[-1]]) for name, each in fits.items()}
    return draws | {"stable": fits["bootstrap"].details["Standard errors"] == "Gibbs bootstrap"}


@jax.jit
def two_paths_network(key, free, index, taste):
    return jn.dyadic.kernels.gibbs_links(
        key,
        free & False,
        free,
        index,
        lambda _, paths: taste * paths,
        "logit",
        True,
        sweeps=50,
        overlaps=[("out", "in")],
    )


@study("dyadic-two-paths", "accuracy")
def two_paths(quick: bool) -> pd.DataFrame:
    rows, replications = [], 3 if quick else 60
    for taste in (0.0, 0.15):
        draws = replicated(two_paths_fits, replications, taste=taste)
        design = {"taste": taste, "degenerate": f"{np.sum(~draws['stable'])} of {replications}"}
        design["mean estimate"] = round(taste + draws["bootstrap"][draws["stable"], 0].mean(), 3)
        for name in ("independent", "bootstrap"):
            rows.append(design | {"`vcov`": name} | summarise(*draws[name][draws["stable"]].T))
    return pd.DataFrame(rows)
