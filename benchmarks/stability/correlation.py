"""Whether the profile interval recovers the correlation of a pair's two shocks."""

import functools

import jax
import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks.measure import study
from jaxnet.runtime.random import Seed, as_generator


def correlated_village(rho: float, n: int, seed: Seed) -> jn.Network:
    """i gains 0.2 + 0.5 w_j + taste_ij + a shock. All are standard normal, and `taste` differs by side."""
    generator = as_generator(seed)
    nodes = pd.DataFrame({"id": range(n), "w": generator.normal(size=n)})
    taste, first, second = generator.normal(size=(3, n, n))
    shock = np.triu(first, 1) + np.triu(rho * first + np.sqrt(1 - rho**2) * second, 1).T
    wanted = 0.2 + 0.5 * nodes["w"].to_numpy() + taste + shock > 0
    net = jn.Network.from_adjacency(wanted * wanted.T * (1 - np.eye(n)), nodes, directed=False)
    return net.assign_pairs(taste=taste)


def replicate(rho: float, key: jax.Array) -> dict[str, float]:
    net = correlated_village(rho, 60, key)
    fit = jn.stability.fit("alter(w) + taste", net, first_stage=None, permutations=0, correlation=True)
    return {**fit.tidy().loc["rho"], "weak": any("weakly identified" in note for note in fit.notes)}


@study("stability-correlation", "accuracy")
def correlation(quick: bool) -> pd.DataFrame:
    rho = 0.6
    run = jn.montecarlo.run(
        functools.partial(replicate, rho), 5 if quick else 200, seed=0, vectorize=False, progress=False
    )
    fits = pd.DataFrame(dict(run.draws)).dropna()
    row = {
        "truth": rho,
        "networks": len(fits),
        "mean estimate": f"{fits['estimate'].mean():.3f} ± {fits['estimate'].sem():.3f}",
        "95% coverage": np.mean((fits["lower"] <= rho) & (rho <= fits["upper"])),
        "median width": (fits["upper"] - fits["lower"]).median(),
        "warned as weak": fits["weak"].mean(),
    }
    return pd.DataFrame([row])
