"""The likelihood of a latent path: which links flipped between the waves, and when.

Who met in the rounds that changed nothing is summed out, and so are those rounds themselves. Put the rounds
of a period at uniform times in it, let q(t) be the chance that a round would flip some link at time t, and
Q its integral over the period. Then K flips, of chances q_1 to q_K, have the density

    T! / (T - K)!  (1 - Q)^(T - K)  Π q_k    with T rounds,
    λ^K  exp(-λ Q)  Π q_k                    with a Poisson number of rounds, of mean λ.

A flip moves the marginal utilities of one row and one column, so it costs O(n).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlog1py
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxnet.meetings.kernels.utility import Indices, flip_chance, marginal_utility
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
    """A path in order of time, with the pairs that each flip touches: a column, a row, and last its own."""

    time: Float[Array, " slots"]
    ego: Int[Array, " slots"]
    alter: Int[Array, " slots"]
    cells: Int[Array, "slots touched"]
    linked: Bool[Array, "slots touched"]  # just before the flip


def timeline(waves: Waves, path: Path) -> Timeline:
    """Everything about a path that does not depend on the coefficients."""
    origin = waves.origin
    size = len(origin)
    time, cell = jax.lax.sort((path.time, path.cell), num_keys=1, is_stable=False)
    ego, alter = jax.lax.div(cell, jnp.int32(size)), jax.lax.rem(cell, jnp.int32(size))
    others = jnp.arange(size, dtype=cell.dtype)[None]

    def number(source: Array, target: Array) -> Array:
        if waves.directed:
            return source * size + target
        return jnp.minimum(source, target) * size + jnp.maximum(source, target)

    cells = jnp.hstack([number(others, ego[:, None]), number(alter[:, None], others), cell[:, None]])

    def flip(links: Array, touched: Array) -> tuple[Array, Array]:
        before = _take(links, touched)
        return links.at[touched[-1]].set(~before[-1], **_IN_BOUNDS), before

    return Timeline(time, ego, alter, cells, jax.lax.scan(flip, origin.ravel(), cells)[1])


def path_log_density(
    indices: Indices, waves: Waves, line: Timeline, rounds: Float[ArrayLike, " periods"]
) -> Float[Array, ""]:
    """The log density of a path given the first wave, by the formulas above. Differentiable."""
    origin, weights = waves.origin, indices.weights()
    size, real = len(origin), jnp.isfinite(line.time)
    first_gains = marginal_utility(indices, origin)
    first_weights = jnp.where(indices.counted, jnp.where(origin, weights[1], weights[0]), 0)

    own, was_linked = line.cells[:, -1], line.linked[:, -1]
    shifts = jnp.where(was_linked, -1, 1)[:, None] * _influence(indices, line.ego, line.alter)
    gains = _values_before(first_gains.ravel(), line.cells, shifts)
    weight = _take(weights.ravel(), line.cells + line.linked * jnp.int32(size**2))
    new_weight = _take(weights.ravel(), own + ~was_linked * jnp.int32(size**2))
    chance = flip_chance(gains, line.linked)
    spillover = jnp.sum(weight * (flip_chance(gains + shifts, line.linked) - chance), axis=1)
    own_change = new_weight * (1 - chance[:, -1]) - weight[:, -1] * chance[:, -1]

    def running(first: Array, changes: Array) -> Array:
        return jnp.cumsum(jnp.append(first, jnp.where(real, changes, 0)))

    total_weight = running(first_weights.sum(), new_weight - weight[:, -1])
    flip_weight = running(jnp.sum(first_weights * flip_chance(first_gains, origin)), spillover + own_change)
    elapsed = time_in_periods(jnp.concatenate([jnp.zeros(1), line.time, jnp.full(1, jnp.inf)]), waves.periods)
    exposure = matmul(flip_weight / total_weight, jnp.diff(elapsed, axis=0).astype(weights.dtype))

    in_period = jnp.floor(line.time)[:, None] == jnp.arange(waves.periods)[None]
    log_chance = jax.nn.log_sigmoid(jnp.where(was_linked, -1, 1) * gains[:, -1])
    log_chance += jnp.log(jnp.where(real, weight[:, -1] / total_weight[:-1], 1))
    starts_linked = jnp.where(line.time < 0, _take(waves.prior_odds, own), 0)
    flips = jnp.sum(jnp.where(in_period.any(axis=1), log_chance, starts_linked))
    counts, rounds = in_period.sum(axis=0).astype(flips.dtype), jnp.asarray(rounds, flips.dtype)
    if waves.poisson:
        return flips + jnp.sum(counts * jnp.log(rounds) - rounds * exposure)
    idle = jnp.maximum(rounds - counts, 0)
    orders = gammaln(rounds + 1) - gammaln(idle + 1) + xlog1py(idle, -exposure)
    return flips + jnp.sum(jnp.where(counts <= rounds, orders, -jnp.inf))


def time_in_periods(time: Float[Array, " k"], periods: int) -> Float[Array, "k periods"]:
    """How much of each period has passed by each time."""
    return jnp.clip(time[:, None] - jnp.arange(periods)[None], 0, 1)


def _influence(indices: Indices, ego: Array, alter: Array) -> Float[Array, "slots touched"]:
    """What a link from i to j adds to the marginal utilities of links into i, out of j, and its own."""
    size = len(indices.direct)
    returned = _take(indices.mutual.ravel(), alter * size + ego)
    into_ego = jnp.where(
        jnp.arange(size)[None] == alter[:, None], returned[:, None], _take(indices.indirect.T, alter)
    )
    return jnp.hstack([into_ego, _take(indices.popularity.T, ego), jnp.zeros_like(returned)[:, None]])


def _values_before(first: Array, cells: Array, shifts: Array) -> Float[Array, "slots touched"]:
    """The values in each step's cells just before that step shifts them."""

    def step(values: Array, change: tuple[Array, Array]) -> tuple[Array, Array]:
        touched, shift = change
        values = values.at[touched].add(shift, **_IN_BOUNDS)
        return values, _take(values, touched)

    # Reading after the write lets XLA update in place.
    return jax.lax.scan(step, first, (cells, shifts))[1] - shifts


_IN_BOUNDS: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _take(array: Array, positions: Array) -> Array:
    return array.at[positions].get(**_IN_BOUNDS)
