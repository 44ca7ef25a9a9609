import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxnet as jn
from jaxnet.dyadic import kernels
from tests.dyadic.reference import glm, long, network, quietly


def test_the_pseudo_likelihood_matches_statsmodels():
    net = network(True)
    rows, links = long(net), net.adjacency()
    with pytest.warns(
        jn.JaxnetWarning, match=r"two_paths\(\) and common_friends\(\) (links depend|comes from)"
    ):
        fit = jn.dyadic.fit("two_paths() + common_friends()", net, vcov="pair")
    counts = [(links @ other)[rows.i, rows.j] for other in (links, links.T)]
    np.testing.assert_allclose(
        fit.coef, glm(rows.y, np.column_stack([rows.x["Intercept"], *counts]), "probit").params, atol=1e-7
    )
    with pytest.raises(jn.FormulaError, match="needs directed links"):
        jn.dyadic.fit("two_paths()", network(False))


def test_a_sweep_follows_the_enumerated_transitions():
    n, chains, nodes = 34, 4000, np.array([1, 31, 33])  # on both sides of a word's edge
    pairs = list(itertools.permutations(nodes, 2))
    start, free = np.zeros((2, n, n), dtype=bool)
    start[[1, 0, 33], [0, 31, 1]], free[*np.transpose(pairs)] = True, True  # with a fixed path from 1 to 31
    drawn = kernels.gibbs_links(
        jax.random.key(0),
        *(np.broadcast_to(each, (chains, n, n)) for each in (start, free, np.full((n, n), -0.5))),
        lambda _, paths, common: 1.5 * paths - common,
        "logit",
        True,
        sweeps=1,
        overlaps=[("out", "in"), ("out", "out")],
    )
    chances = []
    for state in itertools.product([0, 1], repeat=6):
        links, chance = start.astype(float), 1.0
        for (i, j), link in sorted(zip(pairs, state, strict=True), key=lambda each: sum(each[0]) % n):
            index = -0.5 + 1.5 * links[i] @ links[:, j] - links[i] @ links[j]
            chance, links[i, j] = chance * special.expit(index if link else -index), link
        chances.append(chance)
    counts = np.bincount(np.asarray(drawn)[:, *np.transpose(pairs)] @ 2 ** np.arange(6)[::-1], minlength=64)
    assert stats.chisquare(counts, chains * np.array(chances)).pvalue > 0.001


@pytest.mark.slow
def test_bootstrap_errors_match_the_spread_of_refits_to_simulated_networks():
    net = jn.datasets.degree_heterogeneity(24, sparsity=1.0, link="logit", seed=0).network
    fit = quietly(jn.dyadic.fit, "same(x) + two_paths()", net, link="logit", draws=150)
    assert fit.details["Standard errors"] == "Gibbs bootstrap"
    (i, j), estimates = net.all_pairs(), []
    for seed in range(80):
        links = quietly(fit.simulate, seed=seed).adjacency()
        design = np.column_stack([np.ones(len(i)), (i + j) % 2 == 0, (links @ links)[i, j]])
        estimates.append(glm(links[i, j], design, "logit").params)
    np.testing.assert_allclose(fit.se, np.std(estimates, axis=0), rtol=0.25)
    assert np.all(abs(np.mean(estimates, axis=0) - fit.coef) < 0.6 * fit.se)


@pytest.mark.slow
def test_the_fit_warns_when_its_draws_do_not_give_the_coefficient_back(data_folder):
    net = jn.read_network(
        *(data_folder / "lazega" / name for name in ("advice.csv", "nodes.csv")), directed=True
    )
    with pytest.warns(jn.JaxnetWarning, match="not as the taste|pseudo-likelihood"):
        fit = jn.dyadic.fit("same(office) + same(practice) + tanh(two_paths())", net, link="logit", draws=20)
    assert "bootstrap-drift" in fit.codes
