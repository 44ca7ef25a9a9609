"""One draw of the Gibbs bootstrap, and its refit."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxnet.dyadic.kernels.draws import Overlap, gibbs_links
from jaxnet.dyadic.kernels.effects import Mask, Matrix, Pairs, Parameters, fit_effects
from jaxnet.dyadic.kernels.existence import informative_pairs
from jaxnet.dyadic.kernels.regression import fit_pairs, pair_index
from jaxnet.formula.expression import Feature
from jaxnet.numerics.diagnosis import is_identified
from jaxnet.numerics.distributions import DISTRIBUTIONS, Link
from jaxnet.runtime.precision import matmul

_SWEEPS = 30
DRIFT = 2.0  # the factor by which a chain's links, or gaps, may differ from the data's


class GibbsReplicate(eqx.Module):
    """One bootstrap draw: a Gibbs chain from the observed network, then a refit.

    Regressor k is `covariates[k]` times the function `features[feature[k]]` of the counts that `overlaps`
    describes, or times 1 if that number is -1. `parameters` ends with the node effects, which are 0 without
    `fixed_effects`.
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
    overlaps: tuple[Overlap, ...] = eqx.field(static=True)
    offset: Matrix | None = None

    def __call__(self, key: PRNGKeyArray) -> dict[str, Array]:
        links = self.simulate(key).astype(self.parameters.dtype)
        counts = jnp.stack([links.sum(), self.links.sum(dtype=links.dtype)])
        ratios = jnp.stack([counts[0] / counts[1], jnp.divide(*(self.observed.sum() - counts))])
        stable = jnp.all((ratios < DRIFT) & (ratios > 1 / DRIFT))
        steps, p = jnp.where(stable, 100, 0), len(self.feature)

        ways = {"out": links, "in": links.mT}
        factors = self._factors([matmul(ways[ego], ways[alter].mT) for ego, alter in self.overlaps])
        regressors = jnp.where(self.observed[None], self.covariates * factors, 0)
        if self.fixed_effects:
            pairs = Pairs(regressors, links, informative_pairs(links, self.observed), self.offset)
            maximum = fit_effects(pairs, self.link, steps)
            index, used = pairs.fitted(maximum.coef), pairs.used
        else:
            flat, used = regressors.reshape(p, -1), self.observed.ravel()
            flat = flat if self.offset is None else jnp.vstack([flat, self.offset.ravel()])
            maximum = fit_pairs(flat, links.ravel(), used, self.link, self.parameters[:p], steps)
            index = pair_index(maximum.coef, flat)
        finite = is_identified(maximum.information, jnp.diag(jnp.abs(regressors).max(axis=(1, 2, 3))))
        total = jnp.sum(used * DISTRIBUTIONS[self.link].response(index).density)
        value = jnp.append(maximum.coef[:p], total)
        return {"value": value, "stable": stable, "converged": maximum.converged & finite, "links": ratios[0]}

    def simulate(self, key: PRNGKeyArray) -> Mask:
        """The end of one chain."""
        p, node = len(self.feature), jnp.arange(self.links.shape[-1])
        pairs = Pairs(self.covariates, self.links, self.observed, self.offset)
        social = np.array(self.feature) >= 0
        index = pairs.fitted(self.parameters.at[:p].multiply(~social))

        def taste(partner: Int[Array, " n"], *counts: Float[Array, "blocks n"]) -> Array:
            factors = self._factors(counts)
            parts = (
                self.parameters[k] * factors[k] * self.covariates[k][:, node, partner]
                for k in np.flatnonzero(social)
            )
            return sum(parts, start=jnp.zeros_like(counts[0]))

        free = informative_pairs(self.links, self.observed) if self.fixed_effects else self.observed
        return gibbs_links(
            key,
            self.links > 0,
            free,
            index,
            taste,
            self.link,
            self.directed,
            sweeps=_SWEEPS,
            overlaps=self.overlaps,
        )

    def _factors(self, counts: Sequence[Float[Array, "*shape"]]) -> Float[Array, "p *shape"]:
        values = [*(feature.evaluate(counts, jnp) for feature in self.features), jnp.ones_like(counts[0])]
        return jnp.stack([values[number] for number in self.feature])
