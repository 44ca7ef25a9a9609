"""The parametric bootstrap for models with network statistics, whose likelihood is only a pseudo-likelihood."""

import jax
import numpy as np
from jaxtyping import Float

from jaxnet.dyadic.effects.blocks import Blocks
from jaxnet.dyadic.kernels.estimates import Estimates
from jaxnet.dyadic.kernels.redraw import GibbsReplicate
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.errors import ConvergenceError, warn
from jaxnet.montecarlo import run
from jaxnet.numerics.distributions import BINARY, Link
from jaxnet.runtime.random import Seed

_MOST_LOST = 0.1
_PILOT = 8


def can_redraw(specification: DyadicSpecification, link: Link) -> bool:
    """Whether a probit or logit has statistics, and each is a count that a Gibbs chain can keep up with."""
    counts = [hasattr(each, "overlap") for each in specification.statistics]
    return link in BINARY and specification.listed is None and bool(counts) and all(counts)


def chains(
    specification: DyadicSpecification,
    link: Link,
    fixed_effects: bool,
    parameters: Float[np.ndarray, " parameters"],
) -> tuple[Blocks, GibbsReplicate]:
    """The fitted model as a Gibbs chain, and the layout of its matrices."""
    net, blocks = specification.net, Blocks.of(specification.net)
    covariates, offset = blocks.regressors(specification, covariates_only=True)
    if not fixed_effects:
        parameters = np.concatenate([parameters, np.zeros(2 * blocks.node.size)])
    return blocks, GibbsReplicate(
        covariates=jax.device_put(covariates),
        links=jax.device_put(blocks.links()),
        observed=jax.device_put(blocks.observed()),
        parameters=jax.device_put(parameters),
        features=specification.formula.features,
        feature=specification.columns.feature[: len(covariates)],
        offset=jax.device_put(offset),
        link=link,
        directed=net.directed,
        fixed_effects=fixed_effects,
        overlaps=tuple(statistic.overlap for statistic in specification.statistics),  # type: ignore[attr-defined]
    )


def bootstrap(
    specification: DyadicSpecification,
    link: Link,
    fixed_effects: bool,
    parameters: Float[np.ndarray, " parameters"],
    value: Float[np.ndarray, " k"],
    draws: int,
    seed: Seed,
    progress: bool | None,
) -> tuple[Estimates, list[str]]:
    """The bias and variance of `value` over networks drawn from the fit. Raises if the chains degenerate."""
    _, replicate = chains(specification, link, fixed_effects, parameters)

    # A few chains are enough to see most degenerate models, and the full run begins with the same ones.
    for size, most in ((min(_PILOT, draws), 0.5), (draws, _MOST_LOST)):
        found = run(replicate, size, seed=seed, batch_size=1, progress=progress).draws
        if np.mean(~found["stable"]) > most:
            raise ConvergenceError(
                f"The fitted model is degenerate: {np.sum(~found['stable'])} of {size} Gibbs chains left the "
                f"observed network for ones with about {np.median(found['links'][~found['stable']]):.2g} times "
                "its links, so there are no bootstrap errors. Try a taste that levels off, as "
                f"tanh({specification.formula.statistics[0].name}()), or jaxnet.ergm.fit."
            )
    good = found["stable"] & found["converged"]
    if np.mean(~good) > _MOST_LOST:
        raise ConvergenceError(
            f"{np.sum(~good)} of {draws} bootstrap networks have no finite estimate. Simplify the formula."
        )
    lost = f"Left out {np.sum(~good)} of {draws} bootstrap draws, whose chain degenerated or refit failed."
    values = found["value"][good]
    return Estimates(value, values.mean(axis=0) - value, np.cov(values.T)), [] if good.all() else [
        warn(lost, "failed-refits")
    ]
