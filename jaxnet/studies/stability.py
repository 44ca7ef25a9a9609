"""How well the bilateral likelihood recovers an externality from pairwise-stable networks."""

import functools
from typing import Any

import jax
import numpy as np

from jaxnet import montecarlo, stability
from jaxnet.datasets import stability as design
from jaxnet.errors import check_choice, check_count
from jaxnet.inference.problem import Problem
from jaxnet.runtime.random import Seed
from jaxnet.stability.estimators.second_stages import AVERAGES, Average

# The design has no instrument of its own, so the product of the two wealths serves as the excluded term.
FIRST_STAGE = "distance + I(ego(wealth) + alter(wealth)) + ego(wealth):alter(wealth)"


def risk_sharing(
    n: int = 30,
    *,
    externality: float = 0.5,
    draws: int = 0,
    average: Average = "coefficients",
    vectorize: bool = False,
    replications: int,
    seed: Seed,
    **run_options: Any,
) -> montecarlo.Report:
    """Comola's (2016) section 4 study, on `datasets.risk_sharing`.

    With `draws=0` the geodesic gains are those of the simulated network, as in her study; otherwise the
    estimator is procedure P2 with so many draws. A replication that reaches no stable network has failed.
    With `vectorize=True` the replications share one village's wealth and distances, and run under `vmap` on every
    core or device, in the caller's precision. `run_options` go to `montecarlo.run`.
    """
    check_count("n", n, 3)
    check_count("draws", draws, 0)
    check_choice("average", average, AVERAGES)
    replicate: Any = functools.partial(_replicate, n, externality, draws, average)
    if vectorize:
        net, truth = (
            design.risk_sharing(n, externality=0.0, seed=seed).network,
            design.true_coefficients(externality),
        )
        world = stability.prepare(design.FORMULA, net, first_stage=None)
        model = stability.prepare(design.FORMULA, net, **_options(draws, average))
        replicate = jax.tree_util.Partial(_traced, world, model, truth.to_numpy())
    run = montecarlo.run(replicate, replications, seed=seed, vectorize=vectorize, **run_options)
    estimator = f"P2 with {draws:,} draws" if draws else "gains of the observed network"
    title = f"Pairwise-stable networks of {n:,} nodes: {estimator}"
    return montecarlo.report(run, design.true_coefficients(externality), title=title)


def _replicate(
    n: int, externality: float, draws: int, average: Average, key: jax.Array
) -> dict[str, np.ndarray]:
    for_data, for_fit = jax.random.split(key)
    data = design.risk_sharing(n, externality=externality, attempts=1, seed=for_data)
    fit = stability.fit(
        design.FORMULA, data.network, **_options(draws, average), permutations=0, seed=for_fit
    )
    return {"coef": fit.coef.to_numpy(), "se": fit.se.to_numpy()}


def _traced(world: Problem, model: Problem, truth: jax.Array, key: jax.Array) -> dict[str, jax.Array]:
    for_data, for_fit = jax.random.split(key)
    found = model.estimate(world.draw(for_data, truth), for_fit)
    return {"coef": found.coef, "se": found.se, "converged": found.converged}


def _options(draws: int, average: Average) -> dict[str, Any]:
    return {"first_stage": FIRST_STAGE if draws else None, "draws": max(draws, 1), "average": average}
