"""What a one-wave fit answers, against enumeration where it can be."""

import itertools

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import special

import jaxnet as jn
from jaxnet.network.measures import open_four_cycles
from tests.ergm.literal import Tiny
from tests.helpers import finite_differences, random_network
from tests.results.sameness import assert_same
from tests.verdicts import assert_one_verdict

TINY, NAMES = Tiny([(0, 1), (1, 2), (0, 2), (2, 3), (3, 4)], False), ["Intercept", "near", "gwesp(0.5)"]


@pytest.fixture(scope="module")
def village():
    data = jn.datasets.closure(60, taste=0.6, seed=1)
    return jn.ergm.fit(data.formula, data.network)


@pytest.fixture(scope="module")
def classical():
    return jn.ergm.fit("near + gwesp(0.5)", TINY.net, "none")


def chances_given_the_rest(tiny, g, coef):
    """For each network of a stack and each pair."""
    found = []
    for i, j in itertools.combinations(range(tiny.n), 2):
        without, with_it = g.copy(), g.copy()
        without[:, [i, j], [j, i]], with_it[:, [i, j], [j, i]] = 0, 1
        found.append(
            special.expit((tiny.statistics(NAMES, with_it) - tiny.statistics(NAMES, without)) @ coef)
        )
    return np.column_stack(found)


def test_predictions_are_the_chances_given_the_rest(classical):
    expected = chances_given_the_rest(TINY, TINY.links[None], classical.coef.to_numpy())[0]
    np.testing.assert_allclose(classical.predict()[np.triu_indices(5, 1)], expected)


def test_a_scenario_and_its_direct_part_match_enumeration(classical):
    changed, every, coef = Tiny([(0, 4)], False), TINY.networks(), classical.coef.to_numpy()
    changed.near = TINY.near * 0.5 + 0.4

    def density(coef):
        chance = special.softmax(TINY.statistics(NAMES, every) @ coef)
        base, scenario = (each.moments(NAMES, coef)[0][0] / 10 for each in (TINY, changed))
        return np.array(
            [base, scenario - base, chance @ chances_given_the_rest(changed, every, coef).mean(axis=1) - base]
        )

    scenario = classical.counterfactual(TINY.net.assign_pairs(near=changed.near))
    rows = scenario.tidy().xs("density", level="outcome").loc[["baseline", "effect", "direct"]]
    np.testing.assert_allclose(rows["estimate"], density(coef), atol=0.02)
    expected = classical._derived(rows["estimate"], finite_differences(density, coef), 0.95)["se"]
    np.testing.assert_allclose(rows["se"], expected, rtol=0.25, atol=0.01)
    assert scenario.difference(scenario)["estimate"].eq(0).all()


def test_the_default_fit_answers_every_verb(village, tmp_path):
    net = village.network
    assert "hidden-homophily" in village.codes and village.simulate(seed=0).degree().equals(net.degree())
    assert_one_verdict(village)
    assert village.predict().sum() / 2 == pytest.approx(net.n_links, rel=0.15)
    assert (np.sign(village.marginal_effects()["estimate"]) == np.sign(village.coef)).all()
    measures = village.goodness_of_fit(20).measures()
    assert measures.loc["four-cycles without a chord", "observed"] == open_four_cycles(net)
    effect = village.counterfactual(coef={"same(clan)": 0}).tidy()
    assert effect.loc[("baseline", "mean degree"), "estimate"] == pytest.approx(net.degree().mean(), rel=0.1)
    assert (
        effect.loc[("effect", "homophily in clan"), "upper"]
        < 0
        > effect.loc[("feedback", "mean degree"), "estimate"]
    )
    village.save(tmp_path / "fit.jaxnet")
    assert_same(again := jn.load(tmp_path / "fit.jaxnet"), village)
    assert again.simulate(seed=0).edges.equals(village.simulate(seed=0).edges)


def test_power_grows_with_the_villages(village):
    one, three = (village.power({"gwesp(0.5)": 0.3}, copies, draws=3).loc["gwesp(0.5)"] for copies in (1, 3))
    assert three["width"] == pytest.approx(one["width"] / 3**0.5, rel=0.25)


def test_hidden_homophily_wears_the_estimate_down(village):
    found = village.sensitivity()
    assert 0 < found.not_rejected < found.explains < 4 and found.tidy()["estimate"].iloc[-1] < 0
    place = village.network.nodes["place"].to_numpy()
    spread = np.abs(place[:, None] - place)[np.triu_indices(len(place), 1)].std()
    assert found.covariates.loc["absdiff(place)", "strength"] == pytest.approx(
        -village.coef["absdiff(place)"] * spread
    )
    assert "would need strength" in found.summary()
    pyplot.close(found.plot().figure)


def test_four_cycles_without_a_chord_are_counted():
    net = random_network((12,), directed=False, density=0.5)
    g = net.adjacency()
    fours = (g[np.ix_(four, four)] for four in itertools.combinations(range(12), 4))
    assert open_four_cycles(net) == sum((each.sum(axis=0) == 2).all() for each in fours)


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize("taste", [0, 0.4])
def test_intervals_cover_under_skewed_sociability(taste):
    row = jn.studies.closure(60, taste=taste, sociability=0.7, replications=40, seed=0).table.loc[
        "gwesp(0.5)"
    ]
    assert row["coverage"] >= 0.85 and abs(row["bias"]) < 0.5 * row["sd"]


@pytest.mark.slow
def test_a_study_runs_wholly_in_jax():
    report = jn.studies.closure(16, vectorize=True, replications=4, seed=0)
    assert np.isfinite(report.draws["coef"]).all() and len(report.table) == 3
