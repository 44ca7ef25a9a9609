"""How well the bilateral likelihood recovers an externality from pairwise-stable networks."""

import functools
from typing import Any

import jax
import numpy as np

from jaxnet import montecarlo, stability
from jaxnet.datasets import stability as design
from jaxnet.errors import check_choice, check_count
from jaxnet.runtime.random import Seed
from jaxnet.stability.procedure import AVERAGES, Average

# The design has no instrument of its own, so the product of the two wealths serves as the excluded term.
FIRST_STAGE = "distance + I(ego(wealth) + alter(wealth)) + ego(wealth):alter(wealth)"


def risk_sharing(
    n: int = 30,
    *,
    externality: float = 0.5,
    draws: int = 0,
    average: Average = "coefficients",
    replications: int,
    seed: Seed,
    **run_options: Any,
) -> montecarlo.Report:
    """Comola's (2016) section 4 study, on `datasets.risk_sharing`.

    With `draws=0` the geodesic gains are those of the simulated network, as in her study; otherwise the
    estimator is procedure P2 with so many draws. A replication that reaches no stable network has failed.
    `run_options` go to `montecarlo.run`.
    """
    check_count("n", n, 3)
    check_count("draws", draws, 0)
    check_choice("average", average, AVERAGES)
    replicate = functools.partial(_replicate, n, externality, draws, average)
    run = montecarlo.run(replicate, replications, seed=seed, vectorize=False, **run_options)
    estimator = f"P2 with {draws:,} draws" if draws else "gains of the observed network"
    title = f"Pairwise-stable networks of {n:,} nodes: {estimator}"
    return montecarlo.report(run, design.true_coefficients(externality), title=title)


def _replicate(
    n: int, externality: float, draws: int, average: Average, key: jax.Array
) -> dict[str, np.ndarray]:
    for_data, for_fit = jax.random.split(key)
    data = design.risk_sharing(n, externality=externality, attempts=1, seed=for_data)
    fit = stability.fit(
        design.FORMULA,
        data.network,
        first_stage=FIRST_STAGE if draws else None,
        draws=max(draws, 1),
        permutations=0,
        average=average,
        seed=for_fit,
    )
    return {"coef": fit.coef.to_numpy(), "se": fit.se.to_numpy()}
