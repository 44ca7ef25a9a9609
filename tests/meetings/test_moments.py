"""Simulated moments, against the same estimator computed by enumeration, and on real schools."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxnet as jn
from benchmarks.meetings import panels
from jaxnet.meetings import Model, RoundsPrior
from jaxnet.meetings.checks import on_closure
from jaxnet.meetings.kernels import moments
from jaxnet.meetings.kernels.changes import Period, change_statistics, poisson_quantile
from tests.helpers import assert_lowers_for_cuda, compiles_nothing, finite_differences
from tests.meetings import literal
from tests.meetings.triples import make_triples
from tests.verdicts import assert_one_verdict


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


def test_poisson_rounds_are_the_quantiles():
    mean, normal = (
        each.ravel()
        for each in np.meshgrid([0.01, 1, 9.9, 10.1, 40, 9000], stats.norm.ppf(np.arange(0.5, 2000) / 2000))
    )
    miss = jax.jit(poisson_quantile)(mean, normal) - stats.poisson.ppf(stats.norm.cdf(normal), mean)
    assert np.abs(miss).max() <= 1 and np.mean(miss.reshape(-1, 6) != 0, axis=0).max() < 0.01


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
    assert_one_verdict(result)


def test_the_problem_is_the_same_estimator_and_draws_from_the_model(data, result):
    problem = jn.meetings.prepare(*data[:3], rounds=5, prior=3, seed=0)
    found = jax.jit(problem.estimate)(problem.data)
    assert problem.names == tuple(result.coef.index) and found.converged and found.identified.all()
    assert np.all(np.abs(found.coef - result.coef.to_numpy()) < 0.05 * result.se.to_numpy())
    np.testing.assert_allclose(found.se, result.se, rtol=0.02)

    coef, net = np.array([1.0, -0.5]), literal.network(np.zeros((3, 3)))
    (ends,) = jax.jit(jax.vmap(problem.draw, (0, None)))(jax.random.split(jax.random.key(0), 200), coef)
    chances = np.linalg.matrix_power(data.model.transition_matrix(net, coef), 5)[data.first].mean(axis=0)
    np.testing.assert_allclose(
        ends.mean(axis=(0, 1))[:3, :3], np.tensordot(chances, data.model.states(net), 1), atol=0.01
    )
    assert_lowers_for_cuda(lambda key: problem.estimate(problem.draw(key, coef), key), jax.random.key(0))
    with pytest.raises(jn.FormulaError, match="intractable"):
        problem.log_likelihood(coef)


def test_a_saved_fit_is_made_again_with_its_options(data, result, tmp_path):
    result.save(tmp_path / "fit.jaxnet")
    pd.testing.assert_frame_equal(jn.load(tmp_path / "fit.jaxnet").refit(data.after).tidy(), result.tidy())
    with pytest.warns(jn.JaxnetWarning, match="without its prior"):
        older = dataclasses.replace(result, _plan=None)._options
    assert older == {"method": "moments", "rounds": [5], "present": None, "seed": 0}
    with pytest.raises(jn.DataError, match="No link is seen to change"):
        result.refit(data.before, data.before)


@pytest.mark.slow
@pytest.mark.in_ci
def test_power_grows_with_the_copies_surveyed(data, result):
    half = dataclasses.replace(
        result, waves=tuple(net.subset(range(240)) for net in data[1:3]), rounds=result.rounds[:80]
    )
    table = half.power({"indirect.Intercept": -1.0}, copies=2, draws=2)
    assert table.loc["indirect.Intercept", ["truth", "power", "failed"]].tolist() == [-1, 1, 0]
    assert table["width"].iloc[0] == pytest.approx(2 * 1.96 * result.se.iloc[0], rel=0.3)


def test_units_do_not_matter_and_a_second_fit_compiles_nothing(data, result):
    scaled = data._replace(before=data.before.assign(z=1000 * data.before.nodes["z"]))
    with compiles_nothing():
        other = fit(scaled, prior={result.coef.index[0]: (0, 0.003), "indirect.Intercept": (0, 3)})
    assert np.all(np.abs(other.coef * [1000, 1] - result.coef) < 0.5 * result.se)


def test_weak_moments_warn_and_unsolved_ones_raise(data, monkeypatch):
    with pytest.warns(jn.JaxnetWarning) as caught:
        fit(data, prior={"meeting.unlinked():alter(z)": (1, 0.02)})
    assert "say little about 'meeting.unlinked():alter(z)'" in str(caught[-1].message)
    monkeypatch.setattr(moments, "TOLERABLE", 1e-6)
    monkeypatch.setattr(moments, "MOST_STEPS", 12)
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
def test_seeds_agree_along_a_bent_ridge():
    school = jn.datasets.school(20, class_size=8, rounds=40, traits=1, seed=0)
    fits = [
        jn.meetings.fit(school.model, school.before, school.after, method="moments", seed=seed)
        for seed in (0, 5)
    ]
    assert ((fits[0].coef - fits[1].coef).abs() < 0.4 * fits[0].se).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
@pytest.mark.usefixtures("data_folder")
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
