"""The likelihood of a latent path: which links flipped between the waves, and when.

Who met in the rounds that changed nothing is summed out, and so are those rounds themselves. Put the rounds
of a period at uniform times in it, let q(t) be the chance that a round would flip some link at time t, and
Q its integral over the period. Then K flips, of chances q_1 to q_K, have the density

    T! / (T - K)!  (1 - Q)^(T - K)  Π q_k    with T rounds,
    λ^K  exp(-λ Q)  Π q_k                    with a Poisson number of rounds, of mean λ.

A flip moves the marginal utilities and meeting weights of a few rows and columns, so it costs O(n).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlog1py
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxnet.meetings.kernels.counts import count_links
from jaxnet.meetings.kernels.touched import IN_BOUNDS, influence, take, touched
from jaxnet.meetings.kernels.utility import Indices, flip_chance, linear_gain
from jaxnet.runtime.precision import matmul


class Waves(eqx.Module):
    """One network at times 0, 1, ..., periods.

    Attributes:
        links: 0 or 1 where observed. Elsewhere a guess between them, which at time 0 is the link's prior.
        observed: Where the links are observed.
        directed: Whether the network is directed.
        poisson: Whether a period's rounds are the mean of a Poisson number, or else an exact count.
    """

    links: Float[ArrayLike, "waves n n"]
    observed: Bool[ArrayLike, "waves n n"]
    directed: bool = eqx.field(static=True)
    poisson: bool = eqx.field(static=True)

    @property
    def periods(self) -> int:
        """The number of gaps between waves."""
        return jnp.shape(self.links)[-3] - 1

    @property
    def origin(self) -> Bool[Array, "n n"]:
        """The network before any flip: the first wave, with no link where it is unobserved."""
        return jnp.asarray(self.observed)[0] & (jnp.asarray(self.links)[0] > 0)

    @property
    def prior_odds(self) -> Float[Array, " cells"]:
        """The log odds of each link that is unobserved at time 0."""
        chance = jnp.where(jnp.asarray(self.observed)[0], 0.5, jnp.asarray(self.links)[0])
        return jax.scipy.special.logit(chance).ravel()


class Path(NamedTuple):
    """Flips in any order, then spare slots with an infinite time. `cell` is i n + j, with i < j if undirected.

    A link that is unobserved at an end has at most one flip beyond that end, at a uniform time within one
    period of it. Before time 0 this says that the link starts present. After the last wave it undoes the
    link's last change. So every move of the sampler adds, drops or shifts flips, and keeps their parity.
    """

    cell: Int[Array, " slots"]
    time: Float[Array, " slots"]


class Timeline(NamedTuple):
    """A path in order of time, with the pairs that each flip touches: columns and rows, and last its own."""

    time: Float[Array, " slots"]
    ego: Int[Array, " slots"]
    alter: Int[Array, " slots"]
    cells: Int[Array, "slots touched"]
    linked: Bool[Array, "slots touched"]  # just before the flip


def timeline(waves: Waves, path: Path, wide: bool = False) -> Timeline:
    """Everything about a path that does not depend on the coefficients. `wide=indices.wide` saves work."""
    size = len(waves.origin)
    time, cell = jax.lax.sort((path.time, path.cell), num_keys=1, is_stable=False)
    ego, alter = jax.lax.div(cell, jnp.int32(size)), jax.lax.rem(cell, jnp.int32(size))
    cells = jax.vmap(lambda a, b: touched(a, b, size, waves.directed, wide))(ego, alter)

    def flip(links: Array, cells: Array) -> tuple[Array, Array]:
        before = take(links, cells)
        return links.at[cells[-1]].set(~before[-1], **IN_BOUNDS), before

    return Timeline(time, ego, alter, cells, jax.lax.scan(flip, waves.origin.ravel(), cells)[1])


def path_log_density(
    indices: Indices, waves: Waves, line: Timeline, rounds: Float[ArrayLike, " periods"]
) -> Float[Array, ""]:
    """The log density of a path given the first wave, by the formulas above. Differentiable."""
    origin, weights = waves.origin, indices.weights()
    size, real = len(origin), jnp.isfinite(line.time)
    if line.cells.shape[1] != (4 if indices.wide else 2) * size + 1:
        line = timeline(waves, Path(line.cells[:, -1], line.time), indices.wide)
    first_gains = linear_gain(indices, origin.astype(weights.dtype))
    first_counts = count_links(indices.counts, origin.astype(weights.dtype))
    first_weights = jnp.where(indices.counted, jnp.where(origin, weights[1], weights[0]), 0)
    if indices.meeting_terms:
        first_weights *= jnp.exp(indices.opportunity(origin, first_counts))

    own, was_linked = line.cells[:, -1], line.linked[:, -1]
    shifts, steps = jax.tree.map(
        lambda added: jnp.where(was_linked, -1, 1)[:, None] * added,
        jax.vmap(influence, (None, 0, 0, 0))(indices, line.ego, line.alter, line.linked),
    )
    linear = _values_before(first_gains.ravel(), line.cells, shifts)
    counts = {name: _values_before(first_counts[name].ravel(), line.cells, steps[name]) for name in steps}
    later = {name: counts[name] + steps[name] for name in steps}
    gains = indices.with_degrees(linear, counts)
    weight = take(weights.ravel(), line.cells + line.linked * jnp.int32(size**2))
    new_weight = take(weights.ravel(), own + ~was_linked * jnp.int32(size**2))
    chance = flip_chance(gains, line.linked)
    later_chance = flip_chance(indices.with_degrees(linear + shifts, later), line.linked)
    if indices.meeting_terms:
        weight, later_weight = (
            weight * jnp.exp(indices.opportunity(line.linked, each, line.cells)) for each in (counts, later)
        )
        own_counts = {name: each[:, -1] for name, each in counts.items()}
        new_weight *= jnp.exp(indices.opportunity(~was_linked, own_counts, own))
        spillover = jnp.sum(later_weight * later_chance - weight * chance, axis=1)
        others_weight = jnp.sum(later_weight - weight, axis=1)
    else:
        spillover = jnp.sum(weight * (later_chance - chance), axis=1)
    own_change = new_weight * (1 - chance[:, -1]) - weight[:, -1] * chance[:, -1]

    def running(first: Array, changes: Array) -> Array:
        return jnp.cumsum(jnp.append(first, jnp.where(real, changes, 0)))

    growth = new_weight - weight[:, -1]
    total_weight = running(first_weights.sum(), growth + others_weight if indices.meeting_terms else growth)
    first_chances = flip_chance(indices.with_degrees(first_gains, first_counts), origin)
    flip_weight = running(jnp.sum(first_weights * first_chances), spillover + own_change)
    elapsed = time_in_periods(jnp.concatenate([jnp.zeros(1), line.time, jnp.full(1, jnp.inf)]), waves.periods)
    exposure = matmul(flip_weight / total_weight, jnp.diff(elapsed, axis=0).astype(weights.dtype))

    in_period = jnp.floor(line.time)[:, None] == jnp.arange(waves.periods)[None]
    log_chance = jax.nn.log_sigmoid(jnp.where(was_linked, -1, 1) * gains[:, -1])
    log_chance += jnp.log(jnp.where(real, weight[:, -1] / total_weight[:-1], 1))
    starts_linked = jnp.where(line.time < 0, take(waves.prior_odds, own), 0)
    flips = jnp.sum(jnp.where(in_period.any(axis=1), log_chance, starts_linked))
    flipped, rounds = in_period.sum(axis=0).astype(flips.dtype), jnp.asarray(rounds, flips.dtype)
    if waves.poisson:
        return flips + jnp.sum(flipped * jnp.log(rounds) - rounds * exposure)
    idle = jnp.maximum(rounds - flipped, 0)
    orders = gammaln(rounds + 1) - gammaln(idle + 1) + xlog1py(idle, -exposure)
    return flips + jnp.sum(jnp.where(flipped <= rounds, orders, -jnp.inf))


def time_in_periods(time: Float[Array, " k"], periods: int) -> Float[Array, "k periods"]:
    """How much of each period has passed by each time."""
    return jnp.clip(time[:, None] - jnp.arange(periods)[None], 0, 1)


def _values_before(first: Array, cells: Array, shifts: Array) -> Float[Array, "slots touched"]:
    """The values in each step's cells just before that step shifts them."""

    def step(values: Array, change: tuple[Array, Array]) -> tuple[Array, Array]:
        where, shift = change
        values = values.at[where].add(shift, **IN_BOUNDS)
        return values, take(values, where)

    # Reading after the write lets XLA update in place.
    return jax.lax.scan(step, first, (cells, shifts))[1] - shifts
