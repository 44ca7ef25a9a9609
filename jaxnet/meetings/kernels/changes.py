"""The statistics that simulated moments match: each term, summed over the links formed and over those dissolved."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxnet.links.rules import independent_links
from jaxnet.meetings.kernels.flips import SIDE_BY_SIDE, simulate_flips
from jaxnet.meetings.kernels.utility import Regressors, marginal_utility, meeting_index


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


def one_replication(
    item: tuple[Array, Int[Array, " periods"], Array], periods: Period, key: PRNGKeyArray, uncertain: bool
) -> Float[Array, "periods 2 p+1"]:
    """The statistics of one simulation of each of these stacked periods."""
    coef, rounds, number = item

    def one_period(each: tuple[Period, Array, PRNGKeyArray]) -> Array:
        period, count, key = each
        start = jnp.asarray(period.start)
        if uncertain:
            start = independent_links(start, jax.random.fold_in(key, 1), period.regressors.directed)
        end = simulate_flips(period.regressors.indices(coef), start > 0, key, count)
        return change_statistics(period, end, coef)

    items = periods, rounds, jax.random.split(jax.random.fold_in(key, number), len(rounds))
    small = jnp.shape(periods.start)[-1] <= SIDE_BY_SIDE
    return jax.vmap(one_period)(items) if small else jax.lax.map(one_period, items)
