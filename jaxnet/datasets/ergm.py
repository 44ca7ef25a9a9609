"""A village in which people differ in sociability, and may value friends in common."""

import numpy as np
import pandas as pd

from jaxnet import ergm
from jaxnet.datasets.dataset import Dataset
from jaxnet.errors import check_count
from jaxnet.network import read_network
from jaxnet.runtime.random import Seed, as_generator

_HOMOPHILY, _DISTANCE, _RECIPROCITY = 0.8, -2.0, 1.5
_MEAN_DEGREE = 5


def closure(
    n: int = 100, *, taste: float = 0.4, sociability: float = 0.5, directed: bool = False, seed: Seed
) -> Dataset:
    """A village with three `clan`s and a `place` along a road, drawn from the one-wave model.

    Sociability is skewed, as a gamma of shape 2, with the standard deviation `sociability`. `taste` is the
    coefficient of `gwesp(0.5)`. The mean degree is about five. `coef` has no intercept, since the default fit has
    none.
    """
    check_count("n", n, 10)
    rng = as_generator(seed)
    nodes = pd.DataFrame({"id": np.arange(n), "clan": rng.integers(3, size=n), "place": rng.random(n)})
    effects = sociability * (rng.gamma(2, size=(1 + directed, n)) - 2) / 2**0.5
    effects[-1] = 0.6 * effects[0] + 0.8 * effects[-1] if directed else effects[0]
    coef = pd.Series(
        {
            "same(clan)": _HOMOPHILY,
            "absdiff(place)": _DISTANCE,
            "reciprocity()": _RECIPROCITY,
            "gwesp(0.5)": taste,
        }
    )
    coef = (coef if directed else coef.drop("reciprocity()")).rename_axis("term")
    intercept = np.log(_MEAN_DEGREE / n) + 0.3 - sociability**2 - 1.2 * taste - 0.4 * directed
    formula, empty = " + ".join(coef.index), read_network([], nodes, directed=directed)
    drawn = ergm.simulate(
        formula,
        empty,
        {"Intercept": intercept, **coef},
        effects=effects,
        sweeps=1000,
        seed=int(rng.integers(2**62)),
        progress=False,
    )
    return Dataset(drawn, formula, coef)
