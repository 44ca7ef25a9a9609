"""Expected statistics against enumeration, and realised ones against dense products."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxnet as jn
from jaxnet.games.specification import GameLayout
from jaxnet.network import triangles
from tests.games.reference import terms
from tests.helpers import random_network

SQUARED = {
    "bilateral": ["alter_degree()", "alter_degree(weight=w, same=caste)", "alter_triangles()"],
    "directed": [
        "alter_indegree(weight=w)",
        "alter_outdegree(same=caste)",
        "ego_indegree()",
        "supported()",
        "reciprocity()",
    ],
}


@pytest.mark.parametrize(("rule", "size"), [("bilateral", 5), ("directed", 4)])
def test_means_and_squares_match_enumeration(rule, size):
    net = random_network((size,), directed=rule == "directed")
    net = net.assign(
        caste=["a", "a", "b", "a", "b"][:size], w=[1, 1, 2.5, 2, 2.5][:size]
    )  # some share a type
    plain = [*SQUARED[rule], "alter_diffusion(0.3, 3)"]
    formula = " + ".join([*plain, *(f"I({name}**2)" for name in SQUARED[rule])])
    layout = GameLayout.for_equilibrium(formula, net, rule, "normal", ())
    cells, (ego, alter) = layout.cells, net.all_pairs()
    sigma = np.random.default_rng(0).random(len(cells))
    sigma = sigma if rule == "directed" else (sigma + sigma[cells.mirror]) / 2
    beliefs = np.asarray(layout.game.beliefs(jnp.asarray(layout.padded(sigma))))[cells.locate(ego, alter)]

    free = np.ones(len(ego), dtype=bool) if rule == "directed" else ego < alter
    chance, statistics, expected = sigma[cells.locate(ego, alter)][free], terms(net), 0
    for links in itertools.product([0, 1], repeat=free.sum()):
        g = np.zeros((size, size))
        g[ego[free], alter[free]] = links
        values = np.column_stack(
            [statistics[name](g if rule == "directed" else g + g.T)[ego, alter] for name in plain]
        )
        expected += np.prod(np.where(links, chance, 1 - chance)) * np.hstack([values, values[:, :-1] ** 2])
    np.testing.assert_allclose(beliefs, expected, atol=1e-12)


def test_sparse_triangle_count(monkeypatch):
    monkeypatch.setattr("jaxnet.runtime.chunks.CHUNK_BYTES", 50 * 64)
    rng = np.random.default_rng(0)
    reports = rng.random((900, 900)) < 0.003
    reports[:25, :25] = rng.random((25, 25)) < 0.5  # a clique-like corner
    reports[7] = rng.random(900) < 0.5  # a hub
    np.fill_diagonal(reports, False)
    net = jn.Network.from_adjacency(reports, directed=False, reports="half")
    links, adjacency = net.present_links, net.adjacency()
    assert 100 * net.n_links < net.n_nodes**2
    expected = (adjacency @ adjacency)[links.source, links.target]
    np.testing.assert_allclose(triangles.shared_partners(links, net.n_nodes), expected)
