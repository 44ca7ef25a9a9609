"""People who join or leave, and links that are unobserved in the first wave."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxnet as jn
from jaxnet.meetings import Model, kernels
from jaxnet.meetings.after.predictive import replicate_waves
from jaxnet.meetings.approximate.unknowns import Unknowns
from jaxnet.meetings.data import groups
from jaxnet.meetings.data.gaps import fill_gaps
from jaxnet.meetings.exact.stretches import batch_stretches
from jaxnet.meetings.kernels.changes import panel_statistics
from jaxnet.meetings.problem import MeetingsProblem
from jaxnet.meetings.task import checked_task
from tests.helpers import random_network

MODEL, COEF = (
    Model(meeting="two_paths()", direct="same(x)", closure="1"),
    np.array([0.3, -1, 0.5, 1, -0.1, 0.4]),
)


@pytest.fixture(scope="module")
def turnover():
    """Three waves of eight. The first node joins after the first wave, and the last leaves before the third."""
    waves = [random_network((8,), directed=True, density=density) for density in (0.3, 0.45, 0.25)]
    present = np.ones((3, 8), bool)
    present[0, 0] = present[2, -1] = False
    first = waves[0].present_links.where(
        present[0][waves[0].present_links.source] & present[0][waves[0].present_links.target]
    )
    waves = [waves[0].with_links(first.source, first.target), waves[1], waves[2].subset(present[2])]
    return waves, present, checked_task(MODEL, waves[0], waves[1:], 30, "exact", list(present))


def among(turnover, period):
    """One period as a panel of its own, of those who stayed through it."""
    waves, present, _ = turnover
    ids = waves[0].nodes.index[present[period] & present[period + 1]]
    return checked_task(MODEL, *(net.subset(ids) for net in waves[period : period + 2]), 30, "exact")


def test_each_period_is_that_of_a_network_without_the_absent(turnover):
    @jax.jit
    @jax.vmap
    def density(stretch, path):
        line = kernels.timeline(stretch.waves, path)
        return kernels.path_log_density(
            stretch.regressors.indices(COEF), stretch.waves, line, np.array([30.0])
        )

    def densities(task):
        (batch,), (paths,) = batch_stretches(task.design, task.panel, task.rounds)
        return density(batch, paths)

    whole, parts = turnover[2], [among(turnover, period) for period in (0, 1)]
    np.testing.assert_allclose(densities(whole), np.concatenate([densities(part) for part in parts]))
    problems = [
        MeetingsProblem.of(Unknowns.of(task, None), jn.meetings.Moments(), None) for task in (whole, *parts)
    ]
    observed = [jax.jit(panel_statistics)(each.batches, each.data) for each in problems]
    np.testing.assert_allclose(observed[0], observed[1] + observed[2])
    assert whole.panel.nobs == 2 * 7 * 6
    assert "1 arrivals and 1 departures" in whole.notes[-1]


def test_the_absent_never_link_in_simulations(turnover):
    waves, present, task = turnover
    truth = task.posterior("truth", {}, [], samples=np.tile(COEF, (1, 4, 1)), independent_draws=4.0)
    for wave, absent in [(2, 0), (3, 7)]:
        chances = truth.predict(wave=wave, draws=64)
        assert np.flatnonzero(chances.sum(axis=0) + chances.sum(axis=1) == 0).tolist() == [absent]
    assert list(truth.simulate(seed=0).nodes.index) == list(waves[2].nodes.index)
    parts = [among(turnover, period).panel for period in (0, 1)]
    check = truth.predictive_check(draws=64, seed=0)["observed"]
    assert check["density"] == pytest.approx(sum(part.networks[1].n_links for part in parts) / 84)
    result = truth.counterfactual("random meetings", draws=4, seed=0)
    assert list(next(result.networks()).nodes.index) == list(waves[0].nodes.index[present[0]])
    mean = result.projection().loc["link mean", ("data", "estimate")]
    assert mean == pytest.approx(waves[2].subset(waves[0].nodes.index[1:-1]).describe()["density"])
    drawn = replicate_waves(task.panel, *truth._replay(1, 0))
    changes = checked_task(MODEL, drawn[0], drawn[1:], 30, "exact", list(present)).panel.changes
    assert (
        0 < changes.min() <= changes.max() <= 30
        and (drawn[1].adjacency()[0] == waves[1].adjacency()[0]).all()
    )
    with pytest.raises(jn.DataError, match="present="):
        dataclasses.replace(truth, present=None).predict()


def test_gaps_are_filled_with_the_homophily_and_reciprocity_of_the_rest():
    school = jn.datasets.school(60, traits=1, seed=0)
    gappy = jn.datasets.school(60, traits=1, missing=0.25, seed=0).before
    assert gappy.n_observed / school.before.n_observed == pytest.approx(0.75, abs=0.05)
    design, links = school.model._design(gappy), groups.matrices(gappy)

    def missing(matrices):
        return np.concatenate([each[np.isnan(gaps)] for each, gaps in zip(matrices, links, strict=True)])

    chance, truth = missing(fill_gaps(design, links)), missing(groups.matrices(school.before))
    apart, returned = missing(design.covariates["absdiff(gender)"]), missing([each.T for each in links])
    for chosen in (apart == 0, apart == 1, returned == 0, returned == 1, np.isnan(returned)):
        assert abs(np.mean((chance - truth)[chosen])) < 4 * np.sqrt(truth[chosen].var() / chosen.sum())
    assert chance[apart == 0].mean() > 2 * chance[apart == 1].mean()
    assert chance[returned == 1].mean() > 2 * chance[returned == 0].mean()


@pytest.mark.parametrize("directed", [True, False])
def test_gaps_get_the_same_chances_in_any_order_of_nodes(directed):
    net = random_network((12,), directed=directed).mark_surveyed(np.arange(12) > 3)
    order, (links,) = np.random.default_rng(0).permutation(12), groups.matrices(net)
    moved = jn.Network.from_adjacency(
        links[order][:, order], net.nodes.iloc[order].reset_index(drop=True), directed=directed
    )
    (first,), (second,) = (fill_gaps(MODEL._design(each), groups.matrices(each)) for each in (net, moved))
    np.testing.assert_allclose(first[order][:, order], second)
    assert np.all((first % 1 > 0) == np.isnan(links))
