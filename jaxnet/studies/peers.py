"""The Monte Carlo study of Centeno's Example 1."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from jaxnet import montecarlo, peers
from jaxnet.datasets import peers as design
from jaxnet.errors import JaxnetWarning, check_choice
from jaxnet.inference.problem import Problem
from jaxnet.runtime.random import Seed


def activities(
    n: int = 2000,
    *,
    groups: int = 5,
    degree: int = 3,
    correlation: float = 0.5,
    method: str = "npl",
    vectorize: bool = False,
    replications: int,
    seed: Seed,
    **run_options: Any,
) -> montecarlo.Report:
    """Draw `datasets.activities` afresh each time, and fit it as `peers.binary` does, with group effects.

    Fits that warn are kept. With `vectorize`, one network and its attributes are drawn from the seed, and only the
    actions afresh, so that replications run in batches and over devices. `run_options` go to `montecarlo.run`.
    """
    check_choice("method", method, ("npl", "mle"))
    options: dict[str, Any] = {"n": n, "groups": groups, "degree": degree, "correlation": correlation}
    truth = design.true_coefficients(correlation)
    replicate: Callable[[PRNGKeyArray], dict[str, Any]] = partial(_replicate, **options, method=method)
    if vectorize:
        data = design.activities(**options, seed=seed)
        problem = peers.prepare_binary(data.formula, data.network, group_effects=True, method=method)
        replicate = Partial(_redraw, problem, truth.to_numpy())
    with jax.enable_x64(True) if vectorize else nullcontext():  # a fit sets its own precision
        run = montecarlo.run(replicate, replications, seed=seed, vectorize=vectorize, **run_options)
    return montecarlo.report(run, truth, title=f"Two activities, {n:,} nodes, {method}")


def _redraw(problem: Problem, truth: Float[Array, " p"], key: PRNGKeyArray) -> dict[str, Any]:
    found = problem.estimate(problem.draw(key, truth))
    return {"coef": found.coef, "se": found.se, "converged": found.converged & found.identified.all()}


def _replicate(key: PRNGKeyArray, *, method: str, **options: Any) -> dict[str, Any]:
    data = design.activities(**options, seed=key)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxnetWarning)
        fit = peers.binary(data.formula, data.network, group_effects=True, method=method)
    return {
        "coef": fit.coef.reindex(data.coef.index).to_numpy(),
        "se": fit.se.reindex(data.coef.index).to_numpy(),
    }
