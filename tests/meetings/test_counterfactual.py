"""Predictive checks and counterfactuals, on a posterior that is the truth."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxnet as jn
from jaxnet.meetings.task import checked_task
from tests.helpers import random_network


@pytest.fixture(scope="module")
def school():
    return jn.datasets.school(20, class_size=6, rounds=25, traits=2, seed=0)


@pytest.fixture(scope="module")
def posterior(school):
    task = checked_task(school.model, school.before, school.after, school.rounds, "exact")
    return task.posterior("truth", {}, [], samples=np.tile(school.coef, (1, 10, 1)), independent_draws=10.0)


def pairs_of(net):
    """Links and distances in gender and skill, for the pairs within classes."""
    room, gender, skill = (net.nodes[column].to_numpy() for column in ("classroom", "gender", "skill"))
    i, j = np.nonzero((room[:, None] == room) & ~np.eye(len(room), dtype=bool))
    x = np.column_stack([np.ones(len(i)), abs(gender[i] - gender[j]), abs(skill[i] - skill[j])])
    return net.adjacency()[i, j], x, room[i]


def test_predictive_check_passes_the_truth_and_fails_a_wrong_model(school, posterior):
    table, links = posterior.predictive_check(draws=256, seed=0), school.after.adjacency()
    y, x, _ = pairs_of(school.after)
    changes = np.abs(links - school.before.adjacency()).sum() / 20
    expected = [y.mean(), changes, np.sum(links * links.T) / links.sum(), *(x[y > 0].mean(0) - x.mean(0))[1:]]
    np.testing.assert_allclose(table["observed"].iloc[:5], expected)
    shape = school.after.describe()
    assert table.loc["transitivity", "observed"] == pytest.approx(shape["transitivity"])
    assert table.loc["isolates", "observed"] == pytest.approx(shape["isolates"] / 20)
    for end in ("in", "out"):
        degree = school.after.degree(end)
        within = degree - degree.groupby(school.after.nodes["classroom"]).transform("mean")
        assert table.loc[f"{end}-degree s.d.", "observed"] == pytest.approx(within.std(ddof=0))
    assert table["p_value"].min() > 0.01
    idle = dataclasses.replace(posterior, rounds=posterior.rounds // 3)
    assert idle.predictive_check(draws=256, seed=0).loc["changes", "p_value"] < 0.01


def test_no_change_changes_nothing(posterior):
    assert not posterior.counterfactual(draws=32, seed=0).welfare().to_numpy().any()


def test_a_difference_pairs_the_draws_of_two_scenarios(posterior):
    more, most, none = (
        posterior.counterfactual(coef=coef, draws=32, seed=0)
        for coef in ({"direct.Intercept": 0.5}, {"direct.Intercept": 1.0}, None)
    )
    gaps = [
        new.describe()["density"] - old.describe()["density"]
        for new, old in zip(most.networks(), more.networks(), strict=True)
    ]
    np.testing.assert_allclose(
        most.difference(more).loc["density"], [np.mean(gaps), *np.quantile(gaps, [0.025, 0.975])]
    )
    pd.testing.assert_frame_equal(most.difference(none), most.tidy().iloc[:, 2:])
    with pytest.raises(jn.FormulaError, match="one fit"):
        most.difference(dataclasses.replace(more, _coef=2 * more._coef))


def test_welfare_and_projection_agree_with_the_simulated_networks(school, posterior):
    result = posterior.counterfactual("random friendships", draws=32, seed=0)
    networks, base = list(result.networks()), list(result.networks(baseline=True))
    fits = [np.linalg.lstsq(x, y)[0] for y, x, _ in map(pairs_of, networks)]
    table = result.projection()
    np.testing.assert_allclose(table["scenario", "estimate"].iloc[:3], np.mean(fits, axis=0))
    y, x, room = pairs_of(school.after)
    ols = sm.OLS(y, x).fit(cov_type="cluster", cov_kwds={"groups": room})
    np.testing.assert_allclose(
        table["data"].iloc[:3], np.column_stack([ols.params, ols.conf_int()]), atol=2e-3
    )

    gaps = [
        (school.model.utilities(new, school.coef) - school.model.utilities(old, school.coef)).mean()
        for new, old in zip(networks, base, strict=True)
    ]
    final = result.welfare().xs(25, level="time")["estimate"]
    np.testing.assert_allclose(final, pd.DataFrame(gaps).mean()[final.index])
    assert final["total"] < 0
    assert result.welfare(unit="direct.absdiff(gender)").loc[("total", 25), "estimate"] == pytest.approx(
        final["total"] / 1.5
    )
    assert "random friendships" in repr(result)
    assert len(result.plot_welfare().axes) == 5
    assert len(posterior.plot_predictive_check(draws=256, seed=0).axes) == 9
    tidy = result.tidy()
    assert tidy.loc["utility: total", "estimate"] == pytest.approx(final["total"])
    transitivity = np.mean([net.describe()["transitivity"] for net in networks])
    assert tidy.loc["transitivity", "scenario"] == pytest.approx(transitivity)
    plt.close("all")


def test_random_meetings_and_friendships_forget_the_traits(school, posterior):
    silenced = dict.fromkeys(
        [name for name in posterior.names if name.startswith("meeting")], lambda draws: 0 * draws
    )
    result = posterior.counterfactual("random friendships", coef=silenced, rounds=80, draws=32, seed=0)
    pairs = [size * (size - 1) for size in school.before.nodes.groupby("classroom").size()]
    links, _, room = pairs_of(school.before)
    expected = 0.5 + (links - 0.5) * ((1 - 1 / np.array(pairs)) ** 80)[room]
    assert result.projection().loc["link mean", ("scenario", "estimate")] == pytest.approx(
        expected.mean(), abs=0.012
    )
    named, by_hand = (
        posterior.counterfactual(*each, coef=coef, draws=32, seed=0)
        for each, coef in [(["random meetings"], None), ([], silenced)]
    )
    pd.testing.assert_frame_equal(named.welfare(), by_hand.welfare())


def test_tracking_sorts_within_schools_and_cuts_only_split_pairs(school, posterior):
    tracked = jn.meetings.track(school.before, "skill", within="school", rerank="position")
    nodes, old = tracked.nodes, school.before.nodes
    assert nodes.groupby(["school", "classroom"]).size().equals(old.groupby(["school", "classroom"]).size())
    assert nodes.sort_values(["school", "skill"])["classroom"].is_monotonic_increasing
    assert (nodes.groupby("classroom")["position"].max() == nodes.groupby("classroom").size()).all()
    together = nodes["classroom"].to_numpy()[:, None] == nodes["classroom"].to_numpy()
    np.testing.assert_array_equal(tracked.adjacency(), school.before.adjacency() * together)

    result = posterior.counterfactual(network=tracked, draws=32, seed=0)
    assert result.start is tracked
    assert not next(result.networks()).adjacency()[~together].any()
    jump = (
        school.model.utilities(tracked, school.coef) - school.model.utilities(school.before, school.coef)
    ).mean()
    assert result.welfare().loc[("total", 0), "estimate"] == pytest.approx(jump["total"])


def test_inferred_rounds_follow_the_size_of_each_group(school, posterior):
    auxiliary = {"rounds": np.full((1, 10), 25.0), "rounds.elasticity": np.ones((1, 10))}
    inferred = dataclasses.replace(posterior, rounds=None, auxiliary=auxiliary)
    sizes = school.before.nodes.groupby("classroom").size().to_numpy()
    rounds = inferred._replay(2000, seed=0)[1].mean(axis=(1, 2))
    np.testing.assert_allclose(rounds, 25 * sizes * (sizes - 1) / np.mean(sizes * (sizes - 1)), rtol=0.04)
    welfare = inferred.counterfactual("random meetings", draws=32, seed=0).welfare()
    assert (
        welfare.index.get_level_values("time").max() == 1
    )  # a share of the rounds, since their number varies


def test_reassignment_keeps_the_covariates_of_pairs_that_stay_together():
    net = random_network(directed=True)
    moved = jn.meetings.reassign(net, net.nodes["x"])
    x = net.nodes["x"]
    kept = net.dyads[x[net.dyads["source"]].to_numpy() == x[net.dyads["target"]].to_numpy()]
    pd.testing.assert_frame_equal(moved.dyads, kept.reset_index(drop=True))
    assert "Reassignment cut" in moved.notes[-2]
    assert "unlisted value of 'kin'" in moved.notes[-1]


def test_bad_counterfactuals_are_refused(school, posterior):
    with pytest.raises(jn.FormulaError, match="random meetings"):
        posterior.counterfactual("random", seed=0)
    with pytest.raises(jn.FormulaError, match="Did you mean"):
        posterior.counterfactual(coef={"direct.intercept": 0}, seed=0)
    with pytest.raises(jn.DataError, match="different people"):
        posterior.counterfactual(network=school.before.subset(school.before.nodes["id"] > 0), seed=0)


def test_a_saved_posterior_gives_the_same_check(posterior, tmp_path):
    posterior.save(tmp_path / "posterior.jaxnet")
    checks = [
        each.predictive_check(draws=256, seed=0)
        for each in (posterior, jn.load(tmp_path / "posterior.jaxnet"))
    ]
    pd.testing.assert_frame_equal(*checks)
