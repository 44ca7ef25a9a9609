import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxnet as jn
from jaxnet.dyadic import kernels
from tests.dyadic.reference import glm, long, network, quietly


@pytest.mark.parametrize("directed", [True, False])
def test_the_pseudo_likelihood_matches_statsmodels(directed):
    net = network(directed)
    rows, links = long(net), net.adjacency()
    common = np.sum(links[rows.i] * links[rows.j], axis=1)
    with pytest.warns(jn.JaxnetWarning, match="not valid|jaxnet.ergm.fit"):
        fit = jn.dyadic.fit("common_friends() + same(x):np.log1p(common_friends())", net, vcov="pair")
    assert fit.codes - {"dyads-one-way"} == {"dependent-links", "pseudo-likelihood"}
    design = np.column_stack([np.ones(len(common)), common, rows.x["same(x)"] * np.log1p(common)])
    np.testing.assert_allclose(fit.coef, glm(rows.y, design, "probit").params, atol=1e-7)
    with pytest.raises(jn.FormulaError, match="made of the links"):
        fit.qap(seed=0)


def test_gibbs_draws_follow_the_enumerated_distribution():
    nodes, chains = np.array([1, 31, 32, 35]), 3000  # on both sides of a word's edge
    i, j = (nodes[end] for end in np.triu_indices(4, 1))
    index, free = np.zeros((2, chains, 36, 36))
    base = np.array([-1, 0.5, 0, -0.5, 0.3, -1.5])
    index[:, i, j], free[:, i, j] = base, 1
    start = np.zeros(index.shape, dtype=bool)
    start[:, [0, 0, 1, 31], [1, 31, 0, 0]] = True  # a fixed common friend of the first pair
    arrays = start, free + free.mT > 0, index + index.mT
    drawn = kernels.gibbs_links(
        jax.random.key(0), *arrays, lambda _, common: 0.8 * common, "logit", False, sweeps=5
    )
    weights = []
    for state in itertools.product([0, 1], repeat=6):
        links = start[0].astype(float)
        links[i, j] = links[j, i] = state
        weights.append(np.exp(base @ state + 0.8 * np.trace(links @ links @ links) / 6))
    drawn = np.asarray(drawn)
    counts = np.bincount(drawn[:, i, j] @ 2 ** np.arange(6)[::-1], minlength=64)
    assert stats.chisquare(counts, chains * np.array(weights) / sum(weights)).pvalue > 0.01
    assert (drawn == drawn.mT).all()
    assert (drawn == start)[~arrays[1]].all()


@pytest.mark.slow
@pytest.mark.in_ci
def test_bootstrap_errors_match_the_spread_over_networks_and_degeneracy_is_told():
    def draw(seed):
        options = {"sparsity": 0.0, "directed": False, "link": "logit"}
        return jn.datasets.degree_heterogeneity(24, common_friends=-0.15, seed=seed, **options).network

    formula, estimates = "ego(x):alter(x) + common_friends()", []
    i, j = np.triu_indices(24, 1)
    for seed in range(100):
        links = draw(seed).adjacency()
        design = np.column_stack([np.ones(len(i)), (-1.0) ** (i + j), (links @ links)[i, j]])
        estimates.append(glm(links[i, j], design, "logit").params)
    fits = [
        quietly(jn.dyadic.fit, formula, draw(seed), link="logit", draws=100, seed=seed) for seed in range(6)
    ]
    assert fits[0].details["Standard errors"] == "Gibbs bootstrap"
    np.testing.assert_allclose(np.mean([fit.se for fit in fits], axis=0), np.std(estimates, axis=0), rtol=0.2)

    cliques = np.kron(np.eye(6), np.ones((4, 4))) - np.eye(24)
    cliques[[0, 1, 3, 4, 7, 8], [1, 0, 4, 3, 8, 7]] = [0, 0, 1, 1, 1, 1]
    net = jn.Network.from_adjacency(cliques, draw(0).nodes.reset_index(drop=True), directed=False)
    with pytest.raises(jn.ConvergenceError, match="degenerate"):
        jn.dyadic.fit(formula, net, link="logit", vcov="bootstrap")
    with pytest.warns(jn.JaxnetWarning) as caught:
        fit = jn.dyadic.fit(formula, net, link="logit")
    assert "degenerate" in fit.notes[0] == str(caught[0].message)
