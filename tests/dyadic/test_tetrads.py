import functools
import itertools
import signal

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxnet as jn
from jaxnet.dyadic.effects import maximum as heterogeneity
from jaxnet.dyadic.regression import passes
from jaxnet.dyadic.tetrads import maximum as tetrads
from jaxnet.dyadic.tetrads import rewirings
from tests.dyadic.reference import FORMULA, network, quietly, read, tables
from tests.helpers import pair_matrix


@pytest.mark.parametrize("directed", [False, True])
def test_estimate_and_variance_match_all_tetrads_enumerated(directed):
    net = network(directed, gaps=True)
    links, age = net.adjacency(), net.nodes["age"].to_numpy()
    x = np.stack([pair_matrix(net, "kin"), abs(age[:, None] - age)], axis=-1)
    fours = np.array([four for members in net.group_members for four in itertools.permutations(members, 4)])
    a, b, c, d = fours.T
    a, b, c, d = fours[(links[a, b] == 1) & (links[c, d] == 1) & (links[a, d] == 0) & (links[c, b] == 0)].T
    copies = 2 if directed else 4  # the orders of four nodes that give one pattern
    contrast = x[a, b] + x[c, d] - x[a, d] - x[c, b]
    model = sm.Logit(np.arange(2 * len(a)) < len(a), np.vstack([contrast, -contrast])).fit(disp=0)
    miss = 1 - model.predict(contrast)
    by_pair = np.zeros(x.shape)
    for ends in [(a, b), (c, d), (a, d), (c, b)]:
        np.add.at(by_pair, (np.minimum(*ends), np.maximum(*ends)), miss[:, None] * contrast / copies)
    bread = np.linalg.inv(contrast.T @ (contrast * (miss * (1 - miss))[:, None]) / copies)

    fit = quietly(jn.dyadic.tetrad_logit, FORMULA, net)
    np.testing.assert_allclose(fit.coef, model.params, atol=1e-7)
    np.testing.assert_allclose(
        fit.vcov, bread @ np.einsum("ijp,ijq->pq", by_pair, by_pair) @ bread, rtol=1e-6
    )
    assert fit.details["Informative rewirings"] == len(a) // copies
    assert set(fit.dropped["id"]) == set(net.nodes.index[net.nodes["village"] == 2])


def test_order_and_units_do_not_matter():
    edges, nodes, dyads = tables(False, gaps=True)
    other = read(edges[::-1], nodes.assign(age=nodes["age"] * 1e9)[::-1], dyads, False)
    first, second = (
        quietly(jn.dyadic.tetrad_logit, FORMULA, net) for net in (network(False, gaps=True), other)
    )
    np.testing.assert_allclose(second.tidy()["z"], first.tidy()["z"], rtol=1e-6)


def test_terms_that_cannot_be_estimated_are_named():
    edges, nodes, _ = tables(False, gaps=True)
    net = read(edges, nodes, edges.dropna()[["source", "target"]][:4].assign(kin=1), False)
    for formula, error, message in [
        (FORMULA, jn.IdentificationError, "Separation: the term 'kin'"),
        ("kin + I(ego(x) + alter(x))", jn.IdentificationError, r"absorb 'I\(ego"),
        ("1", jn.FormulaError, "no term"),
    ]:
        with pytest.raises(error, match=message):
            jn.dyadic.tetrad_logit(formula, net)
    with pytest.raises(jn.FormulaError, match="rewiring"):
        jn.dyadic.tetrad_logit("common_friends()", network(False))


def rewirings_of(directed, density):
    rng = np.random.default_rng(0)
    state = rng.choice(3, (2, 9, 9), p=[0.9 - density, density, 0.1])
    state = state if directed else np.triu(state) + np.triu(state, 1).swapaxes(1, 2)
    state[:, range(9), range(9)], state[1, 7:], state[1, :, 7:] = 2, 2, 2
    return rewirings.Rewirings(state == 1, state == 0, directed)


def as_sets(tiles, directed):
    """Each rewiring as its sorted links and sorted gaps."""
    listed = np.hstack(list(tiles))
    block, i, j = np.unravel_index(listed[:, listed[0] != listed[1]], (2, 9, 9))
    pairs = 81 * block + (9 * i + j if directed else 9 * np.minimum(i, j) + np.maximum(i, j))
    return np.sort(pairs.T.reshape(-1, 2, 2)).reshape(-1, 4)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("density", [0.3, 0.6])
def test_samples_are_uniform_over_the_rewirings_listed(directed, density, monkeypatch):
    found = rewirings_of(directed, density)
    drawn = as_sets(found.sample(20_000, np.random.default_rng(0)), directed)
    distinct, counts = np.unique(drawn, axis=0, return_counts=True)
    monkeypatch.setattr(rewirings, "TILE", 2)
    every = as_sets(found.every(), directed)
    assert (len(every), len(drawn)) == (found.count(False), 20_000)
    np.testing.assert_array_equal(distinct, every[np.lexsort(every.T[::-1])])
    assert stats.chisquare(counts).pvalue > 0.001


@pytest.mark.slow
def test_a_sample_reports_the_noise_that_it_adds():
    data = jn.datasets.degree_heterogeneity(60, sparsity=1.0, link="logit", seed=0)
    whole = jn.dyadic.tetrad_logit(data.formula, data.network)
    with pytest.warns(jn.JaxnetWarning, match="larger sample="):
        fits = [jn.dyadic.tetrad_logit(data.formula, data.network, sample=6000, seed=k) for k in range(100)]
    coef, variance = np.array([[fit.coef.iloc[0], fit.vcov.iloc[0, 0]] for fit in fits]).T
    assert abs(coef.mean() - whole.coef.iloc[0]) < 0.3 * coef.std()
    assert variance.mean() == pytest.approx(whole.vcov.iloc[0, 0] + coef.var(), rel=0.15)
    assert fits[0].details["Sampled rewirings"] == 6000
    everything = jn.dyadic.tetrad_logit(data.formula, data.network, sample=10**9)
    assert everything.details == whole.details
    with pytest.raises(jn.FormulaError, match="sample=5"):
        jn.dyadic.tetrad_logit(data.formula, data.network, sample=5)


def test_neither_the_pilot_nor_the_tiles_kept_change_the_estimate(monkeypatch):
    data = jn.datasets.degree_heterogeneity(60, sparsity=1.0, link="logit", seed=0)
    plain = jn.dyadic.tetrad_logit(data.formula, data.network)
    assert plain.details["Informative rewirings"] > 2 * rewirings.TILE
    monkeypatch.setattr(tetrads, "_PILOT", 1000)
    monkeypatch.setattr(passes, "_MOST_KEPT", 20 * rewirings.TILE)
    np.testing.assert_allclose(
        jn.dyadic.tetrad_logit(data.formula, data.network).tidy(), plain.tidy(), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("module", "kernel", "call", "task"),
    [
        (tetrads, "add_likelihood", jn.dyadic.tetrad_logit, "Tetrad logit"),
        (heterogeneity, "_newton_step", functools.partial(jn.dyadic.fit, fixed_effects=True), "Node effects"),
    ],
)
def test_long_fits_show_progress_and_stop_at_the_step_after_an_interrupt(
    module, kernel, call, task, monkeypatch, capsys
):
    original, calls = getattr(module, kernel), []

    def interrupted(*arguments):
        calls.append(original(*arguments))
        if len(calls) == 2:
            signal.default_int_handler(signal.SIGINT, None)
        return calls[-1]

    interrupted.__wrapped__ = interrupted  # what a small fit calls
    monkeypatch.setattr(module, kernel, interrupted)
    with pytest.raises(KeyboardInterrupt):
        call(FORMULA, network(True), progress=True)
    assert task in capsys.readouterr().err
