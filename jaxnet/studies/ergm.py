"""The Monte Carlo study of closure in one wave."""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray

from jaxnet import ergm, montecarlo
from jaxnet.datasets import ergm as design
from jaxnet.errors import FormulaError, JaxnetWarning
from jaxnet.inference.problem import Problem
from jaxnet.runtime.random import Seed, as_key


def closure(
    n: int = 100,
    *,
    taste: float = 0.4,
    sociability: float = 0.5,
    directed: bool = False,
    fit: dict[str, Any] | None = None,
    vectorize: bool = False,
    replications: int,
    seed: Seed,
    **run_options: Any,
) -> montecarlo.Report:
    """Draw `datasets.closure` afresh each time, and estimate it with the options in `fit`.

    With `vectorize`, each draw keeps the nodes and degrees of one village, and the whole replication runs in JAX, so
    that it can be spread over accelerators. On a CPU that is far slower. `run_options` go to `montecarlo.run`.
    """
    village, options = (
        partial(design.closure, n, taste=taste, sociability=sociability, directed=directed),
        fit or {},
    )
    first = village(seed=jax.random.fold_in(as_key(seed), 2**31))
    replicate: Any = partial(_on_host, village, options)
    if vectorize:
        if options.get("sociability", "auto") not in ("auto", "fixed"):
            raise FormulaError(
                "A vectorised study keeps the degrees. Leave sociability at its default, or vectorize=False."
            )
        replicate = Partial(
            _traced, ergm.prepare(str(first.formula), first.network, **options), first.coef.to_numpy()
        )
    run = montecarlo.run(replicate, replications, seed=seed, vectorize=vectorize, **run_options)
    return montecarlo.report(run, first.coef, title=f"Closure in one wave, {n:,} nodes")


def _on_host(village: Any, options: dict[str, Any], key: PRNGKeyArray) -> dict[str, Any]:
    data = village(seed=key)
    with warnings.catch_warnings(action="ignore", category=JaxnetWarning):
        table = (
            ergm.fit(data.formula, data.network, **options, seed=key, progress=False)
            .tidy()
            .loc[data.coef.index]
        )
    return {
        "coef": table["estimate"].to_numpy(),
        "se": table["se"].to_numpy(),
        "limits": table[["lower", "upper"]].to_numpy(),
    }


def _traced(problem: Problem, truth: np.ndarray, key: PRNGKeyArray) -> dict[str, Any]:
    first, second = jax.random.split(key)
    found = problem.estimate(problem.draw(first, truth), second)
    return {"coef": found.coef, "se": found.se, "converged": found.converged & found.identified.all()}
