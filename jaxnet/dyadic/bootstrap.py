"""The parametric bootstrap for models with `common_friends()`, whose likelihood is only a pseudo-likelihood."""

import jax
import numpy as np
from jaxtyping import Float

from jaxnet.dyadic.blocks import Blocks
from jaxnet.dyadic.kernels.estimates import Estimates
from jaxnet.dyadic.kernels.redraw import Replicate
from jaxnet.dyadic.kernels.response import Link
from jaxnet.dyadic.specification import Specification
from jaxnet.errors import ConvergenceError, warn
from jaxnet.montecarlo import run
from jaxnet.runtime.random import Seed

_MOST_LOST = 0.1
_PILOT = 8


def bootstrap(
    specification: Specification,
    link: Link,
    fixed_effects: bool,
    parameters: Float[np.ndarray, " parameters"],
    value: Float[np.ndarray, " k"],
    draws: int,
    seed: Seed,
) -> tuple[Estimates, list[str]]:
    """The bias and variance of `value` over networks drawn from the fit. Raises if the chains degenerate."""
    net, blocks = specification.net, Blocks.of(specification.net)
    _, feature, covariates = blocks.regressors(
        specification, intercept=not fixed_effects, covariates_only=True
    )
    if not fixed_effects:
        parameters = np.concatenate([parameters, np.zeros(2 * blocks.node.size)])
    replicate = Replicate(
        covariates=jax.device_put(covariates),
        links=jax.device_put(blocks.links()),
        observed=jax.device_put(blocks.observed()),
        parameters=jax.device_put(parameters),
        features=specification.formula.features,
        feature=feature,
        link=link,
        directed=net.directed,
        fixed_effects=fixed_effects,
    )

    # A few chains are enough to see most degenerate models, and the full run begins with the same ones.
    for size, most in ((min(_PILOT, draws), 0.5), (draws, _MOST_LOST)):
        found = run(replicate, size, seed=seed, batch_size=1).draws
        if np.mean(~found["stable"]) > most:
            raise ConvergenceError(
                f"The fitted model is degenerate: {np.sum(~found['stable'])} of {size} Gibbs chains left the "
                f"observed network for ones with about {np.median(found['links'][~found['stable']]):.2g} times "
                "its links, so there are no bootstrap errors. Try a taste that levels off, as "
                "tanh(common_friends()), or test for transitivity with .transitivity() on a fit with fixed effects."
            )
    good = found["stable"] & found["converged"]
    if np.mean(~good) > _MOST_LOST:
        raise ConvergenceError(
            f"{np.sum(~good)} of {draws} bootstrap networks have no finite estimate. Simplify the formula."
        )
    lost = f"Left out {np.sum(~good)} of {draws} bootstrap draws, whose chain degenerated or refit failed."
    values = found["value"][good]
    return Estimates(value, values.mean(axis=0) - value, np.cov(values.T)), [] if good.all() else [warn(lost)]
