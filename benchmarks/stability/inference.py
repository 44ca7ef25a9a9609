"""Standard errors and QAP tests of procedure P2, when people act on beliefs as the procedure presumes."""

import functools

import jax
import numpy as np
import pandas as pd
from scipy import special

import jaxnet as jn
from benchmarks.measure import study
from jaxnet.runtime.random import as_generator

N = 64
TERM = "geodesic_gain(wealth, 2)"
RIGHT = f"alter(wealth) + same(family) + distance + {TERM}"
WITHOUT_DISTANCE = f"alter(wealth) + same(family) + {TERM}"
# The wealth of a partner's relatives matters to a link only through the externality.
FIRST_STAGE = (
    "same(family) + distance + I(ego(wealth) + alter(wealth)) + I(ego(relatives) + alter(relatives))"
)


def expected_gain(p: np.ndarray, wealth: np.ndarray) -> np.ndarray:
    """E Λ₂ when links are independent with probabilities p."""
    log_no_path = np.log1p(-p[:, :, None] * p[None])  # [i, l, k]: l does not join i to k
    apart = np.exp(log_no_path.sum(axis=1, keepdims=True) - log_no_path)  # [i, j, k]: nobody but j does
    arriving = np.einsum("k,ik,jk,ijk->ij", wealth, 1 - p - np.eye(N), p, apart)
    return arriving - wealth * (1 - np.exp(log_no_path.sum(axis=1)))


def direct_gain(nodes: pd.DataFrame, distance: np.ndarray) -> np.ndarray:
    family = nodes["family"].to_numpy()
    return 0.2 * nodes["wealth"].to_numpy() + 2.5 * (family[:, None] == family) - 1.2 * distance


@functools.cache
def equilibrium(externality: float) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """A village, its distances, and link probabilities that agree with everybody's beliefs."""
    generator = np.random.default_rng(0)
    homes, wealth = generator.random((N, 2)), generator.exponential(1, N)
    distance = np.linalg.norm(homes[:, None] - homes, axis=-1)
    family, p = np.arange(N) // 4, np.zeros((N, N))
    related = family[:, None] == family
    nodes = pd.DataFrame({"id": range(N), "wealth": wealth, "family": family})
    direct = direct_gain(nodes, distance)
    for _ in range(1000):
        proposal = special.ndtr(direct + externality * expected_gain(p, wealth))
        change = proposal * proposal.T * (1 - np.eye(N)) - p
        if np.abs(change).max() < 1e-10:
            return nodes.assign(relatives=related @ wealth - wealth), distance, p
        p += change / 2
    raise RuntimeError("The beliefs did not converge.")


def village(externality: float, key: jax.Array, sociability: float = 0.0) -> jn.Network:
    """A network from that equilibrium. With `sociability`, each node also has a private shift in all its gains."""
    nodes, distance, p = equilibrium(externality)
    generator = as_generator(key)
    numbers = generator.random((N, N))
    if sociability:  # the shift is a part of each shock, so the probabilities of links stay as they are
        index = direct_gain(nodes, distance) + externality * expected_gain(p, nodes["wealth"].to_numpy())
        proposal = special.ndtr(index * np.hypot(1, sociability) + generator.normal(0, sociability, (N, 1)))
        p = proposal * proposal.T
    links = np.triu(numbers < p, 1)
    net = jn.Network.from_adjacency(1 * (links | links.T), nodes, directed=False)
    return net.assign_pairs(distance=distance)


def replicate(
    externality: float, formula: str, average: str, permutations: int, key: jax.Array
) -> dict[str, float]:
    for_links, for_fit, for_test = jax.random.split(key, 3)
    net = village(externality, for_links)
    draws = 20 if average == "coefficients" else 100
    fit = jn.stability.fit(
        formula, net, first_stage=FIRST_STAGE, draws=draws, permutations=0, average=average, seed=for_fit
    )
    result = {"coef": fit.coef[TERM], "se": fit.se[TERM]}
    if permutations:
        result["p_value"] = fit.qap(permutations=permutations, seed=for_test)["p_value"].item()
    return result


@study("stability-inference", "accuracy")
def inference(quick: bool) -> pd.DataFrame:
    rows = []
    for design, externality, formula, average in [
        ("no externality", 0.0, RIGHT, "coefficients"),
        ("no externality", 0.0, RIGHT, "regressors"),
        ("an externality", -0.1, RIGHT, "coefficients"),
        ("an externality", -0.1, RIGHT, "regressors"),
        ("no externality, distance left out", 0.0, WITHOUT_DISTANCE, "coefficients"),
    ]:
        one = functools.partial(
            replicate, externality, formula, average, 2 if average == "coefficients" else 0
        )
        run = jn.montecarlo.run(one, 5 if quick else 200, seed=0, vectorize=False, progress=False)
        report = jn.montecarlo.report(run, {TERM: externality})
        result, kept = report.table.iloc[0], report.standardised.index
        draws = {name: values[kept] for name, values in run.draws.items()}
        rows.append(
            {
                "design": design,
                "average=": average,
                "truth": externality,
                "mean estimate": f"{externality + result['bias']:.4f} ± {result['bias_mcse']:.4f}",
                "s.e. / s.d.": result["se_over_sd"],
                "95% coverage": result["coverage"],
                "z rejects 0": np.mean(np.abs(draws["coef"] / draws["se"]) > special.ndtri(0.95)),
                "QAP rejects 0": np.mean(draws["p_value"] <= 0.1) if "p_value" in draws else None,
                "failed": report.failures,
            }
        )
    return pd.DataFrame(rows)


@study("stability-qap", "accuracy")
def qap_on_averaged_regressors(quick: bool) -> pd.DataFrame:
    rows = []
    for externality in (0.0, -0.1):
        one = functools.partial(replicate, externality, RIGHT, "regressors", 39)
        run = jn.montecarlo.run(one, 5 if quick else 100, seed=0, vectorize=False, progress=False)
        p_values = run.draws["p_value"][~np.isnan(run.draws["p_value"])]
        rows.append(
            {"truth": externality, "networks": len(p_values), "QAP rejects 0": np.mean(p_values <= 0.1)}
        )
    return pd.DataFrame(rows)
