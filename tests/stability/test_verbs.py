"""The options and verbs that a stability fit shares with the other families."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxnet as jn
from benchmarks.stability.correlation import correlated_village
from jaxnet.network.selection import side_by_side
from tests.helpers import finite_differences, random_network
from tests.stability import literal
from tests.stability.test_fit import FORMULA, OPTIONS, SIZES, LiteralStage, drawn_gains
from tests.verdicts import assert_one_verdict

pytestmark = pytest.mark.filterwarnings("ignore:The .* variance is not positive")
OBSERVED = {"first_stage": None, "permutations": 0}


@pytest.fixture(scope="module")
def net():
    return random_network(SIZES, directed=False, density=0.2)


@pytest.fixture(scope="module")
def fit(net):
    return jn.stability.fit(FORMULA, net, **OPTIONS)


def test_predictions_for_listed_pairs_and_draws_follow_the_matrix(net, fit):
    matrix, pairs = fit.predict(), net.edges[["source", "target"]]
    np.testing.assert_array_equal(fit.predict(pairs), matrix[net.links.source, net.links.target])
    mean = np.mean([fit.simulate(seed=seed).adjacency() for seed in range(300)], axis=0)
    np.testing.assert_allclose(mean, matrix, atol=0.11)
    assert mean.sum() == pytest.approx(matrix.sum(), rel=0.02)
    degree = fit.goodness_of_fit(20).measures().loc["mean degree"]
    assert degree["lower"] < degree["observed"] < degree["upper"]


def test_one_sides_regressor_has_half_the_effect_of_both(fit):
    by_term, by_variable = fit.marginal_effects(), fit.marginal_effects(by="variable")
    sided = ["alter(age)", "geodesic_gain(age, 2)"]
    columns = ["estimate", "se"]
    np.testing.assert_allclose(by_variable.loc[sided, columns], by_term.loc[sided, columns] / 2, rtol=1e-6)
    tested = fit.qap([*sided, "same(x)"], permutations=2, compare="effect")["estimate"]
    np.testing.assert_allclose(
        tested, [*by_variable.loc[sided, "estimate"], by_term.loc["same(x)", "estimate"]], 1e-6
    )


@pytest.mark.parametrize("column", ["village", "block"])
def test_clustered_errors_sum_over_pairs_that_touch_one_cluster(net, column):
    net = net.assign(block=np.arange(44) % 11)
    with pytest.warns(jn.JaxnetWarning, match="clusters"):
        fit = jn.stability.fit(FORMULA, net, **OPTIONS | {"draws": 1}, cluster=column)
    stage = LiteralStage(net, next(drawn_gains(fit)))
    codes, influence = net.nodes[column].to_numpy(), stage.influence()
    i, j, count = *(codes[end] for end in stage.pairs), len(set(codes))
    touch = (i[:, None] == i) | (i[:, None] == j) | (j[:, None] == i) | (j[:, None] == j)
    expected = influence.T @ touch @ influence * count / (count - 1)
    if column == "block":  # pairs span these clusters, so the sum may need repair
        root = np.linalg.cholesky(influence.T @ influence)
        ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, expected).T))
        expected = root @ axes * np.maximum(ratios, 1) @ (root @ axes).T
    np.testing.assert_allclose(fit.vcov, expected, rtol=5e-3)
    assert fit.reference_df == count - 1


def test_a_repaired_variance_says_so():
    net = jn.datasets.risk_sharing(30, externality=0.0, seed=1).network
    with pytest.warns(jn.JaxnetWarning, match="not positive definite"):
        fit = jn.stability.fit("alter(wealth) + distance + geodesic_gain(wealth, 2)", net, **OBSERVED)
    assert "raised" in fit.notes[-1]


def share_of_others(adjacency):
    return adjacency @ adjacency / (len(adjacency) - 2)


def test_a_users_statistic_sees_no_padding_and_is_saved_by_name(tmp_path):
    net, options = random_network((21,), directed=False), {"statistics": [share_of_others]}
    ours = jn.stability.fit("share_of_others()", net, **OBSERVED, **options)
    built_in = jn.stability.fit("common_friends()", net, **OBSERVED)
    np.testing.assert_allclose(ours.coef, built_in.coef * [1, 19], rtol=1e-6)
    paths = [
        jn.stability.simulate("share_of_others()", net, [-0.3, 1.9], seed=0, **options),
        jn.stability.simulate("common_friends()", net, [-0.3, 0.1], seed=0),
    ]
    assert paths[0].stable and paths[0].network.edges.equals(paths[1].network.edges)
    ours.save(tmp_path / "fit.jaxnet")
    loaded = jn.load(tmp_path / "fit.jaxnet", statistics={"share_of_others": share_of_others})
    np.testing.assert_allclose(loaded.predict(), ours.predict())
    with pytest.raises(jn.FormulaError, match="statistics="):
        jn.load(tmp_path / "fit.jaxnet").predict()
    with pytest.raises(jn.FormulaError, match="method='sharp'"):
        jn.stability.subnetwork_bounds("share_of_others()", net, [0, 1], net.nodes.index[:2], **options)
    with pytest.raises(jn.FormulaError, match="own link"):
        degree = {"degree": lambda links: jnp.ones_like(links) * links.sum(axis=0)}
        jn.stability.fit("degree()", net, **OBSERVED, statistics=degree)


def test_without_a_first_stage_draws_are_stable_networks_and_there_is_no_counterfactual():
    net = random_network((21,), directed=False)
    fit = jn.stability.fit("common_friends()", net, **OBSERVED)
    assert fit.simulate(seed=0).notes == () and fit.simulate(seed=0).n_links > 0
    with pytest.raises(jn.FormulaError, match="many stable"):
        fit.counterfactual(coef={"Intercept": 0})
    with pytest.raises(jn.FormulaError, match="drew no networks"):
        fit.first_stage_check()


def test_the_climbs_reach_the_higher_of_two_peaks():
    """The two regressors nearly mirror each other, and a single climb from zero ends on the lower peak."""
    rng = np.random.default_rng(4)
    age = rng.normal(size=44)
    gains = age[:, None] + 0.05 * rng.normal(size=(44, 44))
    wanted = 0.5 + 1.2 * age + 0.2 * gains + rng.normal(size=(44, 44)) > 0
    nodes = pd.DataFrame({"id": range(44), "age": age, "x": rng.integers(0, 2, 44), "village": 0})
    net = jn.Network.from_adjacency(wanted * wanted.T * (1 - np.eye(44)), nodes, directed=False)
    fit = jn.stability.fit("same(x) + alter(age) + z", net.assign_pairs(z=gains), **OBSERVED, vcov="pair")
    stage = LiteralStage(net, gains)
    peaks = [-optimize.minimize(lambda b: -stage.loglik(b), start).fun for start in np.eye(4)[2:]]
    assert np.ptp(peaks) > 0.01 and fit.loglik == pytest.approx(max(peaks), abs=1e-4)


def test_the_first_stage_check_describes_the_fits_own_draws(net, fit):
    table, rows = fit.first_stage_check(), net.all_pairs()
    assert table.loc["mean of geodesic_gain(age, 2)", "mean"] == pytest.approx(
        np.mean([gains[rows] for gains in drawn_gains(fit)])
    )
    observed = literal.geodesic_gains(net.adjacency(), net.nodes["age"].to_numpy(), [2])[0][rows]
    assert table.loc["s.d. of geodesic_gain(age, 2)", "observed"] == pytest.approx(observed.std(ddof=1))
    x = net.nodes["x"].to_numpy()
    alike = net.adjacency()[rows][x[rows[0]] == x[rows[1]]]
    assert table.loc["density where same(x)", "observed"] == pytest.approx(alike.mean())


def test_a_correlation_is_estimated_with_its_profile_interval(tmp_path):
    net = correlated_village(0.6, 90, seed=1)
    fit = jn.stability.fit("alter(w) + taste", net, **OBSERVED, correlation=True, vcov="pair")
    row = fit.tidy().loc["rho"]
    assert 0 < row["lower"] < 0.6 < row["upper"] < 1 and row["p_value"] < 0.01
    assert row["upper"] - row["lower"] == pytest.approx(2 * 1.96 * row["se"], rel=0.15)
    assert (np.abs(fit.coef - [0.2, 0.5, 1, 0.6]) < 3 * fit.se).all()

    assert_one_verdict(fit)
    w, taste = net.nodes["w"].to_numpy(), net.dyads.set_index(["source", "target"])["taste"]
    sides = [fit.coef.iloc[:3] @ [1, w[j], taste[i, j]] for i, j in [(0, 1), (1, 0)]]
    rho = fit.coef["rho"]
    assert fit.predict()[0, 1] == pytest.approx(
        stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(sides), abs=1e-5
    )
    effects = fit.marginal_effects(by="variable")["estimate"]
    np.testing.assert_allclose(effects, fit.marginal_effects()["estimate"] * [0.5, 1], rtol=1e-6)
    fit.save(tmp_path / "fit.jaxnet")
    pd.testing.assert_frame_equal(jn.load(tmp_path / "fit.jaxnet").tidy(0.9), fit.tidy(0.9))
    with pytest.raises(jn.FormulaError, match="normal shocks"):
        jn.stability.fit("alter(w)", net, **OBSERVED, correlation=True, shocks="logistic")


@pytest.mark.slow
def test_all_draws_share_one_correlation_and_a_weak_one_warns(net):
    with pytest.warns(jn.JaxnetWarning, match="weakly identified"):
        fit = jn.stability.fit(FORMULA, net, **OPTIONS | {"permutations": 2}, correlation=True)
    assert fit.coef_by_draw["rho"].nunique() == 1 and fit.permutation_test["permutations"].item() == 6


@pytest.mark.slow
def test_a_counterfactual_matches_the_equilibrium_of_exact_expectations():
    """The mean of common_friends() under independent links is a matrix product."""
    net = random_network((24,), directed=False)
    options = OPTIONS | {"average": "regressors", "draws": 40, "vcov": "pair"}
    fit = jn.stability.fit("same(x) + I(common_friends() / 10)", net, **options)
    coef = pd.Series([-0.2, 0.3, 0.8], fit.coef.index)
    fit = replace(fit, coef=coef, vcov=pd.DataFrame(np.diag([1e-3, 1e-3, 1e-2]), coef.index, coef.index))
    x, flipped = net.nodes["x"].to_numpy(), np.arange(24) < 3

    def respond(coef, x, p):
        return special.ndtr(coef[0] + coef[1] * (x[:, None] == x) + coef[2] * p @ p / 10) ** 2 * (
            1 - np.eye(24)
        )

    def degrees(coef):
        before = after = np.zeros((24, 24))
        for _ in range(200):
            before, after = respond(coef, x, before), respond(coef, flipped, after)
        return np.array([before, respond(coef, flipped, before), after]).sum(axis=(1, 2)) / 24

    with pytest.warns(jn.JaxnetWarning, match="biased"):
        table = (
            fit.counterfactual(net.assign(x=1 * flipped), draws=200).tidy().xs("mean degree", level="outcome")
        )
    before, direct, after = degrees(coef.to_numpy())
    expected = [before, after, after - before, direct - before, after - direct]
    np.testing.assert_allclose(table["estimate"], expected, rtol=0.02, atol=0.02)
    gradient = finite_differences(lambda b: degrees(b) @ [-1, 0, 1], coef)
    assert table.loc["effect", "se"] == pytest.approx(np.sqrt(gradient @ fit.vcov @ gradient), rel=0.15)


def test_a_counterfactual_checks_its_scenario(net):
    fit = jn.stability.fit("same(x) + alter(age)", net, **OBSERVED)
    with pytest.warns(jn.JaxnetWarning, match="changes nothing"):
        result = fit.counterfactual(net.assign(w=0), {"same(x)": 0.0})
    assert result.tidy().loc[("baseline", "density"), "estimate"] == pytest.approx(
        fit.predict().sum() / net.n_pairs / 2
    )
    assert (
        result.tidy().loc["feedback", "estimate"].abs() < 1e-12
    ).all() and "homophily in x" in result.summary()
    other = fit.counterfactual(coef={"same(x)": 0.5})
    gap = other.difference(result).loc["density"]
    assert gap["estimate"] == pytest.approx(
        (other.tidy() - result.tidy()).loc[("scenario", "density"), "estimate"]
    )
    assert 0 < gap["lower"] < gap["upper"]
    with pytest.raises(jn.DataError, match="the fit's nodes"):
        fit.counterfactual(net.subset(net.nodes.index[:30]))


def test_a_trait_of_whole_groups_counts_groups_and_is_not_permuted():
    nets = [random_network((7,), directed=False, density=0.15 + 0.1 * k, seed=k) for k in range(7)]
    net = side_by_side(nets).assign(trait=np.repeat([0, 0, 1, 0, 1, 1, 1], 7))
    fit = jn.stability.fit("ego(trait) + same(x)", net, first_stage=None, permutations=3)
    means = np.array([each.n_links for each in nets])
    by_groups = stats.ttest_ind(means[[2, 4, 5, 6]], means[[0, 1, 3]], equal_var=False)
    assert fit.degrees_of_freedom["ego(trait)"] == pytest.approx(by_groups.df, abs=1)
    assert fit.tidy().loc["ego(trait)", "z"] == pytest.approx(by_groups.statistic, rel=0.25)
    assert {"between-groups", "not-permuted"} <= fit.codes and list(fit.permutation_test.index) == ["same(x)"]
    assert_one_verdict(fit)
    with pytest.raises(jn.FormulaError, match="between groups"):
        fit.qap("ego(trait)")
