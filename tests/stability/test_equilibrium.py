import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxnet as jn
from jaxnet.stability import kernels
from tests.helpers import pair_matrix, random_network
from tests.stability import literal

FORMULA = "kin + ego(x):geodesic_gain(w, 2) + geodesic_gain(w, step=3) + log(1 + common_friends())"
COEF = [-0.3, 0.5, 0.04, -0.02, 0.3]


def literal_gains(net):
    links, x = net.adjacency(), net.nodes["x"].to_numpy()
    second, third = literal.geodesic_gains(links, net.nodes["w"].to_numpy(), [2, 3])
    terms = [
        np.ones_like(links),
        pair_matrix(net, "kin"),
        x[:, None] * second,
        third,
        np.log1p(links @ links),
    ]
    village = net.nodes["village"].to_numpy()
    return np.where(village[:, None] == village, np.tensordot(COEF, terms, 1), -np.inf)


@pytest.fixture(scope="module")
def villages():
    return random_network((11, 1, 9), directed=False)


@pytest.mark.parametrize("transfers", [False, True])
def test_deviations_follow_the_definitions_ties_included(transfers):
    for link in (False, True):
        for mine in (-2.0, -1.0, 0.0, 1.0):
            for theirs in (-1.0, 0.0, 1.0):
                links, gain = ~np.eye(2, dtype=bool) & link, np.array([[5, mine], [theirs, 5]])
                stable = not kernels.deviations(links, gain, transfers).any()
                assert stable == literal.is_stable(links, gain, transfers)


def test_check_lists_the_pairs_that_would_move(villages):
    taste = np.random.default_rng(0).normal(size=(21, 21))
    result = jn.stability.check(FORMULA, villages, COEF, taste=taste)
    gain, links = literal_gains(villages) + taste, villages.adjacency() > 0
    i, j = (villages.nodes.index.get_indexer(result.deviations[end]) for end in ("source", "target"))
    moving = np.argwhere(np.triu(((gain > 0) & (gain.T > 0)) != links, 1))
    assert sorted(zip(i, j, strict=True)) == list(map(tuple, moving))
    np.testing.assert_allclose(result.deviations[["source_gain", "target_gain"]].T, [gain[i, j], gain[j, i]])
    assert list(result.deviations["change"] == "sever") == list(links[i, j])
    assert not result and "is not pairwise stable" in repr(result)


@pytest.mark.parametrize("transfers", [False, True])
def test_simulated_networks_are_stable_by_the_definition(villages, transfers):
    result = jn.stability.simulate(FORMULA, villages, COEF, transfers=transfers, start="observed", seed=1)
    net = result.network
    assert result.stable and result.steps > 10
    assert literal.is_stable(net.adjacency(), literal_gains(net) + result.taste, transfers)
    assert jn.stability.check(FORMULA, net, COEF, transfers=transfers, taste=result.taste).stable
    change = net.adjacency() - villages.adjacency()
    assert (change.min(), change.max()) == (-1, 1)
    again = jn.stability.simulate(FORMULA, villages, COEF, transfers=transfers, start="observed", seed=1)
    assert again.network.edges.equals(net.edges)


@pytest.mark.parametrize(
    ("transfers", "shocks", "expected"),
    [
        (False, "normal", special.ndtr(-0.3) ** 2),
        (True, "normal", special.ndtr(-0.6 / np.sqrt(2))),
        (False, "logistic", special.expit(-0.3) ** 2),
    ],
)
def test_density_without_externalities(transfers, shocks, expected):
    nodes = pd.DataFrame({"id": range(190)})
    net = jn.stability.simulate("1", nodes, [-0.3], transfers=transfers, shocks=shocks, seed=0).network
    assert net.n_links / net.n_pairs == pytest.approx(expected, abs=3 * np.sqrt(0.25 / net.n_pairs))


def test_the_start_selects_among_stable_networks():
    nodes = pd.DataFrame({"id": range(5)})
    ends = [
        jn.stability.simulate("common_friends()", nodes, [-1, 1], shocks=None, start=start, seed=0)
        for start in ("empty", "complete")
    ]
    assert [(end.stable, end.network.n_links) for end in ends] == [(True, 0), (True, 10)]


def test_a_closed_cycle_is_reported():
    # b wants c only with a friend in common, and c wants a only without one.
    nodes = pd.DataFrame({"id": list("abc")})
    dyads = pd.DataFrame(
        {"source": list("aba"), "target": list("bcc"), "base": [1, -1, 1], "slope": [0, 2, -2]}
    )
    net = jn.Network.from_adjacency(np.zeros((3, 3)), nodes, directed=False, dyads=dyads)
    base, slope = pair_matrix(net, "base"), pair_matrix(net, "slope")
    gains = [(links, base + slope * (1.0 * links @ links)) for links in literal.every_network(3)]
    assert not any(literal.is_stable(links, gain, False) for links, gain in gains)
    with pytest.warns(jn.JaxnetWarning, match="went round in cycles"):
        result = jn.stability.simulate("base + slope:common_friends() - 1", net, [1, 1], shocks=None, seed=0)
    assert result.cycled and not result.stable and result.steps < 1000
    assert "not pairwise stable" in result.network.notes[0]


def test_a_path_cut_short_is_not_called_stable_or_a_cycle(villages):
    with pytest.warns(jn.JaxnetWarning, match="raise max_steps"):
        result = jn.stability.simulate(FORMULA, villages, COEF, start="observed", max_steps=2, seed=1)
    assert (result.stable, result.cycled, result.steps) == (False, False, 4)


def test_the_pair_that_moves_is_chosen_uniformly():
    wanted = literal.random_adjacency(5, 0.6, seed=0)

    def first_move(key):
        return kernels.improve(
            key, lambda _: jnp.where(wanted, 1.0, -1.0), wanted & False, max_steps=1
        ).adjacency

    shares = jax.vmap(first_move)(jax.random.split(jax.random.key(0), 4000)).mean(axis=0)
    np.testing.assert_allclose(shares, 2 * wanted / wanted.sum(), atol=0.02)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("alter_degree()", {}, jn.FormulaError, "cannot enter a stability model"),
        ("geodesic_gain(w)", {}, jn.FormulaError, r"Write geodesic_gain\(column, step\)"),
        ("common_friends(w)", {}, jn.FormulaError, "no arguments"),
        ("log(common_friends())", {}, jn.DataError, r"'log\(common_friends\(\)\)' infinite"),
        ("kin", {"taste": np.zeros((3, 3))}, jn.DataError, "21 x 21"),
    ],
)
def test_bad_models_are_refused(villages, formula, options, error, message):
    with pytest.raises(error, match=message):
        jn.stability.check(formula, villages, [0, 1], **options)
