"""Simulated moments, against the same estimator computed by enumeration, and on real schools."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxnet as jn
from jaxnet.meetings import Model, RoundsPrior, moments
from jaxnet.meetings.checks import on_closure
from jaxnet.meetings.kernels.changes import Period, change_statistics, one_replication
from tests.helpers import assert_lowers_for_cuda, compiles_nothing, finite_differences
from tests.meetings import literal, panels
from tests.meetings.triples import make_triples


@pytest.fixture(scope="module")
def data():
    return make_triples(160, rounds=5)


def fit(data, **options):
    return jn.meetings.fit(*data[:3], **{"method": "moments", "rounds": 5, "seed": 0} | options)


@pytest.fixture(scope="module")
def result(data):
    return fit(data, prior=3)


def test_statistics_are_the_terms_summed_over_the_links_that_changed():
    model = Model(meeting="two_paths()", direct="alter(x)", indirect="0", closure="1")
    start, end = (literal.random_matrix(4, True, seed, 0.6) for seed in (1, 2))
    observed = np.ones((2, 4, 4), bool)
    observed[0, 3] = False
    period = Period(*model.regressors(literal.network(start)), start, observed)
    start, expected = start * observed[0], []
    for g, other in [(end, start), (start, end)]:
        terms = np.broadcast_arrays(g @ g, 1, literal.X, g.T, g @ g + g @ g.T, 1)
        expected.append(np.sum(np.array(terms) * g * (1 - other) * observed[0], axis=(1, 2)))
    np.testing.assert_allclose(jax.jit(change_statistics)(period, end > 0, np.zeros(5)), expected, atol=1e-12)
    periods = jax.tree.map(lambda leaf: leaf[None], period)
    assert_lowers_for_cuda(
        lambda key: one_replication((np.zeros(5), np.array([5]), 0), periods, key, True), jax.random.key(0)
    )


def test_estimates_and_errors_are_those_of_exact_moments(data, result):
    net = literal.network(np.zeros((3, 3)))
    states = data.model.states(net).astype(float)
    start, end = states[:, None], states[None]
    formed, dissolved = end * (1 - start), start * (1 - end)

    def reach(g):
        return g.sum(axis=-1)[..., None, :] + g.sum(axis=-2)[..., None] - 2 * g.mT

    terms = [formed, dissolved, formed * literal.Z[:3], formed * reach(end), dissolved * reach(start)]
    table = np.stack([each.sum(axis=(2, 3)) for each in terms], axis=-1)[data.first]
    observed = table[np.arange(len(table)), data.last].sum(axis=0)

    def mean_and_variance(coef):
        chances = np.linalg.matrix_power(data.model.transition_matrix(net, coef), 5)[data.first]
        means = np.einsum("ce,ceq->cq", chances, table)
        return means.sum(axis=0), np.einsum("ce,ceq,cer->qr", chances, table, table) - means.T @ means

    slope = finite_differences(lambda coef: mean_and_variance(coef)[0], result.coef)
    combine = slope.T @ np.linalg.inv(mean_and_variance(result.coef)[1])
    root = optimize.root(
        lambda coef: combine @ (observed - mean_and_variance(coef)[0]) - coef / 9, result.coef
    )
    assert np.all(np.abs(result.coef - root.x) < 0.5 * result.se)
    np.testing.assert_allclose(
        result.se**-2, 1 / np.diag(np.linalg.inv(combine @ slope + np.eye(2) / 9)), rtol=0.3
    )
    assert result.convergence.abs().max() < 0.25


def test_units_do_not_matter_and_a_second_fit_compiles_nothing(data, result):
    scaled = data._replace(before=data.before.assign(z=1000 * data.before.nodes["z"]))
    with compiles_nothing():
        other = fit(scaled, prior={result.coef.index[0]: (0, 0.003), "indirect.Intercept": (0, 3)})
    assert np.all(np.abs(other.coef * [1000, 1] - result.coef) < 0.5 * result.se)


def test_weak_moments_warn_and_unsolved_ones_raise(data, monkeypatch):
    with pytest.warns(jn.JaxnetWarning) as caught:
        fit(data, prior={"meeting.unlinked():alter(z)": (1, 0.02)})
    assert "say little about 'meeting.unlinked():alter(z)'" in str(caught[-1].message)
    monkeypatch.setattr(moments, "_CONVERGED", 1e-6)
    monkeypatch.setattr(moments, "_MOST_CHECKS", 1)
    with pytest.raises(jn.ConvergenceError, match="did not converge"):
        fit(data)


def test_the_shared_verbs_agree_with_enumeration_and_survive_saving(data, result, tmp_path):
    result.save(tmp_path / "fit.jaxnet")
    loaded, few = jn.load(tmp_path / "fit.jaxnet"), tuple(net.subset(range(6)) for net in data[1:3])
    pd.testing.assert_frame_equal(loaded.tidy(), result.tidy())
    small = dataclasses.replace(loaded, waves=few, rounds=loaded.rounds[:2])
    net = literal.network(np.zeros((3, 3)))
    chances = np.linalg.matrix_power(data.model.transition_matrix(net, result.coef), 5)[data.first[1]]
    predicted = small.predict(draws=4000)
    np.testing.assert_allclose(predicted[3:, 3:], np.tensordot(chances, data.model.states(net), 1), atol=0.03)
    assert not predicted[:3, 3:].any()
    pairs = pd.DataFrame({"source": [4, 0], "target": [3, 2]})
    np.testing.assert_array_equal(small.predict(pairs, draws=4000), predicted[[4, 0], [3, 2]])
    degree = small.goodness_of_fit(100).measures().loc["mean degree"]
    assert degree["observed"] == few[1].n_links / 6
    assert degree["mean"] == pytest.approx(predicted.sum() / 6, abs=0.1)
    assert (
        small.counterfactual(coef={"indirect.Intercept": 3}, seed=0).tidy().loc["density", "estimate"] > 0.1
    )
    with pytest.raises(jn.FormulaError, match="wave=1"):
        small.simulate(wave=1, seed=0)
    with pytest.raises(jn.DataError, match="cannot link"):
        small.predict(pd.DataFrame({"source": [0], "target": [4]}))


@pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
def test_each_cluster_gets_its_own_rounds(data):
    before = data.before.assign(town=np.where(data.before.nodes["copy"] < 80, "slow", "fast"))
    after = data.model.simulate(before, [1.0, -0.5], rounds=dict(enumerate([2] * 80 + [8] * 80)), seed=1)
    prior = RoundsPrior({"slow": 0.5, "fast": 1}, by="town")
    result = fit(data._replace(before=before, after=after), rounds=prior)
    names = ["rounds[fast]", "rounds[slow]"]
    errors = np.sqrt(np.diag(result.unknowns_vcov.loc[names, names]))
    assert np.all(np.abs(result.unknowns[names] - np.log([8, 2])) < 3 * errors)
    assert errors.max() < 0.3
    rounds = result._replay(100, 0)[1]
    np.testing.assert_allclose(
        [rounds[80:].mean(), rounds[:80].mean()], np.exp(result.unknowns[names]), rtol=0.05
    )


def test_a_warning_says_when_taste_cannot_be_told_from_opportunity():
    design = Model(meeting="two_paths()", closure="1")._design(literal.network(np.zeros((3, 3))))
    limits = pd.DataFrame({"lower": -1.0, "upper": 1.0}, design.names)
    with pytest.warns(jn.JaxnetWarning, match="cannot tell"):
        on_closure(design, limits)
    limits.loc["closure.Intercept", "lower"] = 0.1
    assert not on_closure(design, limits)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
def test_coleman_needs_closure():
    model, (before, after), _ = panels.read("Coleman")
    plain, closed = (
        jn.meetings.fit(dataclasses.replace(model, closure=text), before, after, method="moments", seed=0)
        .predictive_check(seed=0)
        .loc["transitivity"]
        for text in "01"
    )
    assert plain["upper"] < 0.6 * plain["observed"]
    assert closed["predicted"] > max(plain["upper"], 0.65 * closed["observed"])
