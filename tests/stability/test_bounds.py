import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxnet as jn
from jaxnet.stability import kernels
from tests.helpers import random_network
from tests.stability import literal

WEALTH = np.array([0.5, 1.5, 0.2, 1.0, 0.7])
MEMBERS = np.array([3, 0, 2])


@functools.cache
def five_node_statistics():
    """Every network on five nodes, with Λ₂, Λ₃ and common friends worked out literally."""
    networks = np.array(list(literal.every_network(5)))
    gains = np.array([literal.geodesic_gains(links, WEALTH, [2, 3]) for links in networks])
    return networks, np.concatenate([gains, (1.0 * networks @ networks)[:, None]], axis=1)


def preferences(slopes):
    statistics = (
        *(kernels.GeodesicGain(jnp.asarray(WEALTH), step) for step in (2, 3)),
        kernels.CommonFriends(),
    )
    base = np.where(np.eye(5), -np.inf, -0.2)
    return kernels.Preferences(
        jnp.asarray(base), jnp.array(slopes)[:, None, None] * jnp.ones((1, 5, 5)), statistics
    )


def shown(networks):
    """The number of the subnetwork that each network shows."""
    among = networks[:, MEMBERS][:, :, MEMBERS]
    return (among[:, None] == kernels.all_networks(3)[None]).all(axis=(2, 3)).argmax(axis=1)


@pytest.mark.parametrize(("slopes", "transfers"), [([0.4, 0.1, 0.5], True), ([-0.5, 0.2, 0.4], False)])
def test_bounds_against_every_stable_network_of_five_nodes(slopes, transfers):
    networks, statistics = five_node_statistics()
    gains, numbers = -0.2 + np.einsum("s,gsij->gij", slopes, statistics), shown(networks)
    taste = np.random.default_rng(0).normal(size=(60, 5, 5))
    found = np.zeros((60, 8), dtype=bool)
    for row, shock in zip(found, taste, strict=True):
        stable = [literal.is_stable(*each, transfers) for each in zip(networks, gains + shock, strict=True)]
        row[numbers[stable]] = True
    only, exists = found & (found.sum(axis=1) == 1)[:, None], found.any(axis=1)
    assert (found != only).any()

    sharp = kernels.sharp_bounds(preferences(slopes), MEMBERS, taste, transfers)
    np.testing.assert_allclose([sharp.lower, sharp.upper], [only.mean(axis=0), found.mean(axis=0)])
    assert sharp.none == pytest.approx(1 - exists.mean())

    def outer_for(shock):
        return kernels.outer_bounds(
            preferences(slopes), MEMBERS, shock[np.ix_(MEMBERS, MEMBERS)][None], transfers
        )

    outer = jax.jit(jax.vmap(outer_for))(taste)
    assert (outer.upper >= found).all() and (outer.lower <= only)[exists].all()
    assert not outer.upper.all()


@pytest.mark.parametrize(
    ("slopes", "attained"),
    [([1, 0, 0], True), ([-2, 0, 0], True), ([0, 0, 1], True), ([0, 1, 0], False), ([1, -1, 0.5], False)],
)
def test_least_and_greatest_gains_against_enumeration(slopes, attained):
    networks, statistics = five_node_statistics()
    gains = -0.2 + np.einsum("s,gsij->gij", slopes, statistics)[:, MEMBERS][:, :, MEMBERS]
    pairs, numbers = ~np.eye(3, dtype=bool), shown(networks)
    for number, subnetwork in enumerate(kernels.all_networks(3)):
        limits = kernels.gain_limits(preferences(np.array(slopes, float)), MEMBERS, subnetwork)
        least, greatest = np.asarray(limits)[:, pairs]
        seen = gains[numbers == number][:, pairs]
        assert (least <= seen.min(axis=0) + 1e-12).all() and (greatest >= seen.max(axis=0) - 1e-12).all()
        if attained:
            np.testing.assert_allclose([least, greatest], [seen.min(axis=0), seen.max(axis=0)], atol=1e-12)


@pytest.mark.parametrize("method", ["outer", "sharp"])
def test_without_externalities_the_bounds_meet_at_the_probability(method):
    nodes = pd.DataFrame({"id": list("abcd"), "y": [0.0, 1.0, -1.0, 0.4]})
    table = jn.stability.subnetwork_bounds("alter(y)", nodes, [0.2, 1], list("dab"), method=method, seed=0)
    consent = dict(zip(nodes["id"], special.ndtr(0.2 + nodes["y"]), strict=True))
    link = {pair: consent[pair[0]] * consent[pair[1]] for pair in table["links"].iloc[-1]}
    expected = [
        np.prod([p if pair in links else 1 - p for pair, p in link.items()]) for links in table["links"]
    ]
    assert table["lower"].equals(table["upper"])
    np.testing.assert_allclose(table["upper"], expected, atol=0.015)


def test_bounds_in_a_group_nest_and_hold_the_simulated_frequency():
    net = random_network((9, 5), directed=False)
    members = list(net.nodes.index[net.nodes["village"] == 1][:2])
    model = ("same(x) + common_friends()", net, [-0.6, 0.3, 0.35])
    outer, sharp = (
        jn.stability.subnetwork_bounds(
            *model, members, transfers=True, method=method, draws=3000, seed=0
        ).iloc[1]
        for method in ("outer", "sharp")
    )
    assert outer["links"] == (tuple(members),)
    assert outer["lower"] < sharp["lower"] < sharp["upper"] < outer["upper"]

    x = net.nodes["x"][net.nodes["village"] == 1].to_numpy()
    base = -0.6 + 0.3 * (x[:, None] == x)

    def linked(key):
        taste = jax.random.normal(key, (5, 5))

        def gain(links):
            return base + taste + 0.35 * kernels.CommonFriends()(links)

        start = jax.random.bernoulli(jax.random.fold_in(key, 1)) & ~jnp.eye(5, dtype=bool)
        return kernels.improve(jax.random.fold_in(key, 2), gain, start, transfers=True).adjacency[0, 1]

    frequency = jax.jit(jax.vmap(linked))(jax.random.split(jax.random.key(0), 3000)).mean()
    assert sharp["lower"] < frequency < sharp["upper"]


def test_sharp_bounds_warn_when_no_network_is_stable():
    nodes = pd.DataFrame({"id": list("abcd"), "y": [3.0, -3.0, 3.0, -3.0]})
    with pytest.warns(jn.JaxnetWarning, match="No network is pairwise stable under"):
        jn.stability.subnetwork_bounds(
            "geodesic_gain(y, 2)", nodes, [1, 1], list("ab"), method="sharp", seed=0
        )


def test_bad_requests_are_refused():
    net = random_network((9, 3), directed=False)
    large, small = (list(net.nodes.index[net.nodes["village"] == village]) for village in (0, 1))
    for formula, members, method, message in [
        ("kin", large[:1], "outer", "2 to 5 distinct"),
        ("kin", [large[0], "nobody"], "outer", "No node has the id 'nobody'"),
        ("kin", [large[0], small[0]], "outer", "different groups"),
        ("kin", large[:2], "sharp", "this group has 9"),
        ("log(1 + common_friends())", large[:2], "outer", "linear in the statistics"),
        ("log(common_friends())", small[:2], "sharp", "infinite or undefined"),
    ]:
        with pytest.raises(jn.JaxnetError, match=message):
            jn.stability.subnetwork_bounds(formula, net, [0, 1], members, method=method, draws=10, seed=0)
