"""The statistics that simulated moments match: each term, summed over the links formed and over those dissolved."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray
from scipy import special

from jaxnet.links.rules import independent_links
from jaxnet.meetings.kernels.flips import SIDE_BY_SIDE
from jaxnet.meetings.kernels.histories import run_chain
from jaxnet.meetings.kernels.utility import COMPONENTS, Regressors, marginal_utility, meeting_index
from jaxnet.numerics.arrays import dot, library
from jaxnet.runtime.precision import matmul
from jaxnet.runtime.random import short_key

MOST_ROUNDS = 1e9


class Period(NamedTuple):
    """One group between two waves. A fraction in `start` is the chance of a link that is unobserved."""

    regressors: Regressors
    start: Float[ArrayLike, "n n"]
    observed: Bool[ArrayLike, "2 n n"]


def change_statistics(period: Period, end: Bool[Array, "n n"], coef: Array) -> Float[Array, "2 p+1"]:
    """For the links formed, and for those dissolved: the sum of each term, and last their number.

    Only observed links count. A term that reads other links does so in the wave that has the link itself.
    `coef` gives only the shape: the indices are linear in it, so their gradient is the terms.
    """
    observed = jnp.asarray(period.observed)
    start, end = observed[0] & (jnp.asarray(period.start) > 0), observed[1] & end
    changed = observed.all(axis=0) & (start != end)

    def sums(links: Array, chosen: Array) -> Array:
        def total(coef: Array) -> Array:
            indices = period.regressors.indices(coef)
            return jnp.sum(chosen * (marginal_utility(indices, links) + meeting_index(indices, start, links)))

        return jnp.append(jax.grad(total)(coef), chosen.sum(dtype=coef.dtype))

    both = jnp.stack([end, start])
    return jax.vmap(sums)(both, changed[None] & both)


class Periods(eqx.Module):
    """Periods of one padded size, stacked. They are simulated in single precision.

    Attributes:
        rounds: Each period's number of them or, if they are inferred, what each unknown adds to their log.
        uncertain: Whether some link is unobserved at a start.
        longest: A bound on the rounds, to play them one by one; or None, to go from flip to flip.
    """

    each: Period
    rounds: Int[ArrayLike, " periods"] | Float[ArrayLike, "periods r"]
    uncertain: bool = eqx.field(static=True)
    longest: int | None = eqx.field(static=True)

    def statistics(self, ends: Bool[ArrayLike, "periods n n"]) -> Float[Array, "periods 2 p+1"]:
        """The `change_statistics` of each period."""
        return self._map(
            lambda period, end: change_statistics(period, end, jnp.zeros(self._width, "f")), ends
        )

    def draw(self, unknowns: Float[Array, " d"], key: PRNGKeyArray) -> Bool[Array, "periods n n"]:
        """The end of each period, given the coefficients and then the unknowns of the rounds."""
        rounds, unknowns = jnp.asarray(self.rounds), unknowns.astype(jnp.float32)
        keys = jax.random.split(key, len(rounds) + 1)
        if rounds.ndim > 1:
            mean = jnp.exp(matmul(rounds.astype(jnp.float32), unknowns[self._width :]))
            rounds = poisson_quantile(
                jnp.minimum(mean, MOST_ROUNDS), jax.random.normal(short_key(keys[-1]), mean.shape, "f")
            )

        def end(period: Period, count: Array, key: PRNGKeyArray) -> Array:
            start = jnp.asarray(period.start, jnp.float32)
            if self.uncertain:
                start = independent_links(start, jax.random.fold_in(key, 1), period.regressors.directed)
            return run_chain(
                period.regressors.indices(unknowns[: self._width]), start > 0, key, count, self.longest
            )

        return self._map(end, rounds, keys[:-1])

    @property
    def _width(self) -> int:
        blocks = (getattr(self.each.regressors, name) for name in ("meeting", *COMPONENTS))
        return sum(block.shape[1] for block in blocks if block is not None)

    def _map(self, function: Callable[..., Array], *others: Any) -> Array:
        if jnp.shape(self.each.start)[-1] <= SIDE_BY_SIDE:
            return jax.vmap(function)(self.each, *others)
        return jax.lax.map(lambda items: function(*items), (self.each, *others))


def poisson_quantile(mean: Float[Array, " k"], normal: Float[Array, " k"]) -> Int[Array, " k"]:
    """The Poisson count at the quantile of a standard normal draw, so that it moves in step with its mean.

    Past a mean of ten it is by the Cornish-Fisher expansion, which misses by one in under 1% of draws.
    """
    root, counts = jnp.sqrt(mean), np.arange(40, dtype=np.float32)[:, None]
    large = mean + root * normal + (2 + normal**2) / 6 - (2 * normal + normal**3) / (72 * root)
    chances = jnp.exp(counts * jnp.log(mean)[None] - mean[None] - special.gammaln(counts + 1))
    chance = jnp.minimum(jax.scipy.special.ndtr(normal), 1 - 1e-5)  # rounding leaves the sum short of one
    small = jnp.sum(jnp.cumsum(chances, axis=0) < chance[None], axis=0)
    return jnp.where(mean > 10, jnp.maximum(large, 0).astype(jnp.int32), small.astype(jnp.int32))


def draw_ends(
    batches: Sequence[Periods], unknowns: Float[Array, " d"], key: PRNGKeyArray
) -> tuple[Array, ...]:
    """The ends of all the periods of a panel."""
    return tuple(
        batch.draw(unknowns, jax.random.fold_in(key, number)) for number, batch in enumerate(batches)
    )


def panel_statistics(batches: Sequence[Periods], ends: Sequence[ArrayLike]) -> Float[Array, " q"]:
    """The statistics of a whole panel."""
    return in_all(
        batches, [batch.statistics(end).astype(float) for batch, end in zip(batches, ends, strict=True)]
    )


def simulated_statistics(item: tuple[Array, Array], batches: Sequence[Periods], key: PRNGKeyArray) -> Array:
    """Those of one simulation, given the unknowns and the number of its random stream."""
    return panel_statistics(batches, draw_ends(batches, item[0], jax.random.fold_in(key, item[1])))


def in_all(batches: Sequence[Periods], found: Sequence[Float[Any, "periods 2 p+1"]]) -> Float[Any, " q"]:
    """Terms are summed over all periods. The changes are also counted as each unknown of the rounds weighs them."""
    xp = library(*found)
    each, loadings = xp.concatenate(found), xp.concatenate([batch.rounds for batch in batches])
    weighed = [dot(each[..., -1].T, loadings)] if loadings.ndim > 1 else []
    return xp.concatenate([each.sum(axis=0), *weighed], axis=1).ravel()
