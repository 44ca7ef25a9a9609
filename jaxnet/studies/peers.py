"""The Monte Carlo study of Centeno's Example 1."""

import warnings
from functools import partial
from typing import Any

from jaxtyping import PRNGKeyArray

from jaxnet import montecarlo, peers
from jaxnet.datasets import peers as design
from jaxnet.errors import JaxnetWarning, check_choice
from jaxnet.runtime.random import Seed


def activities(
    n: int = 2000,
    *,
    groups: int = 5,
    degree: int = 3,
    correlation: float = 0.5,
    method: str = "npl",
    replications: int,
    seed: Seed,
    **run_options: Any,
) -> montecarlo.Report:
    """Draw `datasets.activities` afresh each time, and fit it with `peers.binary` and group effects.

    Fits that warn are kept. `run_options` go to `montecarlo.run`.
    """
    check_choice("method", method, ("npl", "mle"))
    replicate = partial(_replicate, n=n, groups=groups, degree=degree, correlation=correlation, method=method)
    run = montecarlo.run(replicate, replications, seed=seed, vectorize=False, **run_options)
    return montecarlo.report(
        run, design.true_coefficients(correlation), title=f"Two activities, {n:,} nodes, {method}"
    )


def _replicate(key: PRNGKeyArray, *, method: str, **options: Any) -> dict[str, Any]:
    data = design.activities(**options, seed=key)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxnetWarning)
        fit = peers.binary(data.formula, data.network, group_effects=True, method=method)
    return {
        "coef": fit.coef.reindex(data.coef.index).to_numpy(),
        "se": fit.se.reindex(data.coef.index).to_numpy(),
    }
