"""Bounds on the probability of a subnetwork, whichever stable network is selected (Centeno, Lemma 1)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxnet.numerics.enumeration import all_networks
from jaxnet.stability.kernels.preferences import Preferences, deviations
from jaxnet.statistics.base import Adjacency

_CHECKS_AT_ONCE = 2**14


class Bounds(NamedTuple):
    """Bounds for each network of `all_networks(members)`, and the share of shocks that admit none."""

    lower: Float[Array, " subnetworks"]
    upper: Float[Array, " subnetworks"]
    none: Float[Array, ""]


@eqx.filter_jit
def sharp_bounds(
    preferences: Preferences,
    members: Int[Array, " m"],
    taste: Float[Array, "draws n n"],
    transfers: bool = False,
) -> Bounds:
    """Lemma 1 itself, by checking every network on all n nodes under each draw of the shocks.

    The upper bound is the chance that some stable network shows the subnetwork among `members`, and the
    lower bound the chance that there is a stable network and that all of them show it. All is NaN if some
    network leaves a gain infinite or undefined.
    """
    networks = jnp.asarray(all_networks(len(preferences.base)))
    i, j = np.triu_indices(len(members), 1)
    shown = jnp.sum(networks[:, members[i], members[j]] * 2 ** np.arange(len(i))[None, :], axis=1)
    gains = jax.vmap(preferences)(networks)
    defined = jnp.all(jnp.isfinite(gains).all(axis=0) | jnp.isneginf(preferences.base))
    bounds = _tally(networks, gains, shown, 2 ** len(i), taste, transfers)
    return jax.tree.map(lambda share: jnp.where(defined, share, jnp.nan), bounds)


@eqx.filter_jit
def outer_bounds(
    preferences: Preferences,
    members: Int[Array, " m"],
    taste: Float[Array, "draws m m"],
    transfers: bool = False,
) -> Bounds:
    """Bounds that contain Lemma 1's, at a cost that needs no enumeration of the rest of the network.

    A subnetwork is possible if each of its pairs is content when the rest of the network favours that the
    most. The lower bound, the chance that no other is possible, assumes that a stable network exists.
    """
    subnetworks = jnp.asarray(all_networks(len(members)))

    def favourable(subnetwork: Adjacency) -> Array:
        least, greatest = gain_limits(preferences, members, subnetwork)
        return jnp.where(subnetwork, greatest, least)

    gains, count = jax.lax.map(favourable, subnetworks), len(subnetworks)
    return _tally(subnetworks, gains, jnp.arange(count), count, taste, transfers)


@eqx.filter_jit
def gain_limits(
    preferences: Preferences, members: Int[Array, " m"], subnetwork: Bool[Array, "m m"]
) -> Float[Array, "2 m m"]:
    """A floor and a ceiling on each gain among `members`, over all networks that show `subnetwork`.

    Each feature must be a statistic itself. The limits are attained if there is just one, and it is
    `common_friends()` or a geodesic gain at step 1 or 2 of values that are not negative.
    """
    inside = jnp.ix_(members, members)
    free = ~jnp.isneginf(preferences.base)
    sure, possible = jnp.zeros_like(free).at[inside].set(subnetwork), free.at[inside].set(subnetwork)
    statistics = preferences.statistics
    if preferences.features is not None:
        statistics = tuple(statistics[feature.inputs[0]] for feature in preferences.features)

    def limits(i: Array, j: Array) -> Array:
        total = jnp.full(2, preferences.base[i, j])
        for slope, statistic in zip(preferences.slopes, statistics, strict=True):
            total += jnp.sort(slope[i, j] * statistic.limits(sure, possible, i, j))
        return total

    return jax.vmap(jax.vmap(limits, (None, 0), 1), (0, None), 1)(members, members)


def _tally(networks: Array, gains: Array, shown: Array, count: int, taste: Array, transfers: bool) -> Bounds:
    """How often each subnetwork is the only one, or one of those, that the stable `networks` show."""

    def possible(shock: Array) -> Array:
        stable = jax.vmap(lambda links, gain: ~deviations(links, gain + shock, transfers).any())
        return jnp.zeros(count, bool).at[shown].max(stable(networks, gains))

    found = jax.lax.map(possible, taste, batch_size=max(_CHECKS_AT_ONCE // len(networks), 1))
    several = found.sum(axis=1, keepdims=True)
    events = Bounds(lower=found & (several == 1), upper=found, none=several[:, 0] == 0)
    return jax.tree.map(lambda event: jnp.mean(event, axis=0, dtype=float), events)
