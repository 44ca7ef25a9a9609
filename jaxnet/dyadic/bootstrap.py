"""The parametric bootstrap for models with `common_friends()`, whose likelihood is only a pseudo-likelihood."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxnet.dyadic.blocks import Blocks
from jaxnet.dyadic.effects import Mask, Matrix, Pairs, Parameters, fit_effects
from jaxnet.dyadic.estimates import Estimates
from jaxnet.dyadic.existence import informative_pairs
from jaxnet.dyadic.links import Link, fit_pairs, response
from jaxnet.dyadic.simulation import gibbs_links
from jaxnet.dyadic.specification import Specification
from jaxnet.errors import ConvergenceError, warn
from jaxnet.montecarlo import run
from jaxnet.numerics.diagnosis import is_identified
from jaxnet.numerics.precision import matmul
from jaxnet.numerics.random import Seed
from jaxnet.terms.common_friends import common_friends
from jaxnet.terms.expression import Feature

_SWEEPS = 30
_DRIFT = 2.0  # the factor by which a chain's links, or gaps, may differ from the data's
_MOST_LOST = 0.1
_PILOT = 8


class Replicate(eqx.Module):
    """One bootstrap draw: a Gibbs chain from the observed network, then a refit.

    Regressor k is `covariates[k]` times the function `features[feature[k]]` of common friends, or times 1 if
    that number is -1. `parameters` ends with the node effects, which are 0 without `fixed_effects`.
    """

    covariates: Float[Array, "p blocks n n"]
    links: Matrix
    observed: Mask
    parameters: Parameters
    features: tuple[Feature, ...] = eqx.field(static=True)
    feature: tuple[int, ...] = eqx.field(static=True)
    link: Link = eqx.field(static=True)
    directed: bool = eqx.field(static=True)
    fixed_effects: bool = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> dict[str, Array]:
        links = self._simulate(key).astype(self.parameters.dtype)
        counts = jnp.stack([links.sum(), self.links.sum(dtype=links.dtype)])
        ratios = jnp.stack([counts[0] / counts[1], jnp.divide(*(self.observed.sum() - counts))])
        stable = jnp.all((ratios < _DRIFT) & (ratios > 1 / _DRIFT))
        steps, p = jnp.where(stable, 100, 0), len(self.feature)

        factors = self._factors(jax.vmap(common_friends)(links))
        regressors = jnp.where(self.observed[None], self.covariates * factors, 0)
        if self.fixed_effects:
            pairs = Pairs(regressors, links, informative_pairs(links, self.observed))
            maximum = fit_effects(pairs, self.link, steps)
            index, used = pairs.predictor(maximum.coef), pairs.used
        else:
            flat, used = regressors.reshape(p, -1), self.observed.ravel()
            maximum = fit_pairs(flat, links.ravel(), used, self.link, self.parameters[:p], steps)
            index = matmul(maximum.coef, flat)
        finite = is_identified(maximum.information, jnp.diag(jnp.abs(regressors).max(axis=(1, 2, 3))))
        total = jnp.sum(used * response(index, self.link).density)
        value = jnp.append(maximum.coef[:p], total)
        return {"value": value, "stable": stable, "converged": maximum.converged & finite, "links": ratios[0]}

    def _simulate(self, key: PRNGKeyArray) -> Mask:
        p, node = len(self.feature), jnp.arange(self.links.shape[-1])
        pairs = Pairs(self.covariates, self.links, self.observed)
        social = np.array(self.feature) >= 0
        index = pairs.predictor(self.parameters.at[:p].multiply(~social))

        def taste(partner: Int[Array, " n"], common: Float[Array, "blocks n"]) -> Array:
            factors = self._factors(common)
            parts = (
                self.parameters[k] * factors[k] * self.covariates[k][:, node, partner]
                for k in np.flatnonzero(social)
            )
            return sum(parts, start=jnp.zeros_like(common))

        free = informative_pairs(self.links, self.observed) if self.fixed_effects else self.observed
        return gibbs_links(key, self.links > 0, free, index, taste, self.link, self.directed, sweeps=_SWEEPS)

    def _factors(self, common: Float[Array, "*shape"]) -> Float[Array, "p *shape"]:
        values = [*(feature.evaluate([common], jnp) for feature in self.features), jnp.ones_like(common)]
        return jnp.stack([values[number] for number in self.feature])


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
