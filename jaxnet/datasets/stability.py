"""The simulated design of Comola (2016), section 4."""

import jax
import numpy as np
import pandas as pd

from jaxnet.datasets.dataset import Dataset
from jaxnet.errors import ConvergenceError, check_count
from jaxnet.network import Network, read_network
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_generator, as_key
from jaxnet.stability.simulation import settle
from jaxnet.stability.specification import StabilitySpecification

FORMULA = "alter(wealth) + distance + geodesic_gain(wealth, 2)"
_SPREAD = 0.1**0.5


@in_float64
def risk_sharing(
    n: int = 30, *, externality: float = 0.5, transfers: bool = False, attempts: int = 20, seed: Seed
) -> Dataset:
    """A pairwise-stable village in which i gains wealth_j + distance_ij + externality Λ₂_ij + a shock from j.

    `wealth` and the symmetric `distance` are normal with mean 0 and variance 0.1, as in Comola (2016),
    section 4. The standard normal shock, which the probit presumes, is our addition. Some shocks lead to
    cycles, so they are drawn up to `attempts` times: the design is conditional on reaching a stable network.
    """
    check_count("n", n, 3)
    check_count("attempts", attempts)
    spec = StabilitySpecification.of(FORMULA, village(n, seed))
    coef = true_coefficients(externality)
    for attempt in range(attempts):
        key = jax.random.fold_in(as_key(seed), attempt)
        result = settle(spec, spec.coefficients(coef), transfers, "normal", "direct", 100 + n**2, key)
        if result.stable:
            return Dataset(result.network, FORMULA, coef)
    raise ConvergenceError(
        "No pairwise-stable network was reached. Allow more attempts, or choose a smaller externality."
    )


def village(n: int, seed: Seed) -> Network:
    """The design's nodes and pair covariate, with no links."""
    generator, (source, target) = as_generator(seed), np.triu_indices(n, 1)
    nodes = pd.DataFrame({"id": np.arange(n), "wealth": generator.normal(0, _SPREAD, n)})
    pairs = pd.DataFrame({"source": source, "target": target})
    dyads = pairs.assign(distance=generator.normal(0, _SPREAD, len(pairs)))
    return read_network(pairs[:0], nodes, dyads, directed=False)


def true_coefficients(externality: float) -> pd.Series:
    """The coefficients of `FORMULA`."""
    names = pd.Index(["Intercept", *FORMULA.split(" + ")], name="term")
    return pd.Series([0.0, 1.0, 1.0, externality], names)
