import warnings

import numpy as np
import pandas as pd
import pytest

import jaxnet as jn
from tests.helpers import compiles_nothing, random_network, random_tables
from tests.peers.literal import dense_means, dummies

pytestmark = pytest.mark.filterwarnings("ignore:With only . clusters", "ignore:Some nodes have no peers")

FORMULA = "y ~ x + age + peers(x) + peers(age) + peers(y)"
SIZES = (40, 25, 30, 35, 20, 1, 30, 28)


def draw_links(seed):
    return random_tables(SIZES, directed=True, density=0.08, seed=seed)[:2]


@pytest.fixture(scope="module")
def net():
    net = jn.read_network(*draw_links(0), directed=True, group="village")
    mean, x = dense_means(net), net.nodes[["x", "age"]].to_numpy()
    shocks = np.random.default_rng(0).normal(size=net.n_nodes) * (1 + x[:, 0]) / 2
    index = x @ [1, 0.2] + mean @ x @ [0.5, -0.02] + 0.1 * net.nodes["village"] + shocks
    return net.assign(y=np.linalg.solve(np.eye(net.n_nodes) - 0.4 * mean, index))


@pytest.fixture(scope="module")
def fit(net):
    return jn.peers.linear(FORMULA, net, group_effects=True)


def expected_outcomes(net, coef, effects=0):
    mean, x = dense_means(net), net.nodes[["x", "age"]].to_numpy()
    return np.linalg.solve(np.eye(len(x)) - coef[4] * mean, x @ coef[:2] + mean @ x @ coef[2:4] + effects)


@pytest.mark.parametrize("group_effects", [False, True])
@pytest.mark.parametrize("cluster", [None, False])
def test_it_matches_a_literal_2sls(net, group_effects, cluster):
    fit = jn.peers.linear(FORMULA, net, group_effects=group_effects, cluster=cluster)
    mean, x, y, n = (
        dense_means(net),
        net.nodes[["x", "age"]].to_numpy(),
        net.nodes["y"].to_numpy(),
        net.n_nodes,
    )
    villages = dummies(net.nodes["village"])
    constants = villages if group_effects else np.ones((n, 1))
    regressors = np.column_stack([constants, x, mean @ x, mean @ y])
    instruments = np.column_stack([constants, x, mean @ x, mean @ mean @ x])
    fitted = instruments @ np.linalg.solve(instruments.T @ instruments, instruments.T @ regressors)
    weights = np.linalg.solve(fitted.T @ regressors, fitted.T)
    coef = weights @ y
    influence = weights * (y - regressors @ coef)
    if cluster is None:
        vcov = influence @ villages @ (influence @ villages).T * 8 / 7 * (n - 1) / (n - 6)
    else:
        vcov = influence @ influence.T * n / (n - len(coef))
    shown = slice(8 if group_effects else 0, None)
    np.testing.assert_allclose(fit.coef, coef[shown], rtol=1e-8)
    np.testing.assert_allclose(fit.vcov, vcov[shown, shown], rtol=1e-7)
    if group_effects:
        np.testing.assert_allclose(fit.group_effects["y"], coef[:8], atol=1e-9)


def test_with_one_instrument_the_strength_is_its_squared_t(net):
    import statsmodels.api as sm

    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        fit = jn.peers.linear("y ~ age + peers(age) + peers(y)", net, cluster=False)
    mean, age = dense_means(net), net.nodes["age"].to_numpy()
    linked = mean.sum(axis=1)  # the strength is net of this, though the formula lacks it
    columns = np.column_stack([linked, age, mean @ age, mean @ mean @ age])
    first = sm.OLS(mean @ net.nodes["y"], sm.add_constant(columns))
    assert fit.first_stage.loc["peers(y)", "F"] == pytest.approx(first.fit(cov_type="HC0").tvalues[-1] ** 2)


def test_communities_get_the_estimates_of_separate_fits(net):
    net = net.assign(half=lambda nodes: nodes["village"] % 2)
    fit = jn.peers.linear(FORMULA, net, group_effects=True, by="half")
    apart = jn.peers.linear(FORMULA, net.subset("half"), group_effects=True)
    np.testing.assert_allclose(fit.coef.filter(like="[half=1]"), apart.coef, rtol=1e-8)


def test_rows_ids_and_units_do_not_matter(net, fit):
    nodes = net.nodes.sample(frac=1, random_state=0).reset_index(drop=True)
    nodes = nodes.assign(id="n" + nodes["id"], age=nodes["age"] * 1e9)
    changed = jn.read_network(
        "n" + net.edges[["source", "target"]][::-1], nodes, directed=True, group="village"
    )
    effects = fit.marginal_effects()
    with compiles_nothing():
        other = jn.peers.linear(FORMULA, changed, group_effects=True)
        other_effects = other.marginal_effects()
    units = np.array([1, 1e9, 1, 1e9, 1])
    np.testing.assert_allclose([other.coef * units, other.se * units], [fit.coef, fit.se], rtol=1e-8)
    columns, units = ["estimate", "se"], np.repeat([[1], [1e9]], 3, axis=0)
    np.testing.assert_allclose(other_effects[columns] * units, effects[columns], rtol=1e-3)


def test_marginal_effects_follow_an_attribute_through_all_its_terms(net):
    fit = jn.peers.linear("y ~ x * age + I(age ** 2) + peers(age) + caste + peers(caste) + peers(y)", net)
    coef, mean, nodes = fit.coef, dense_means(net), net.nodes
    inverse = np.linalg.inv(np.eye(net.n_nodes) - coef["peers(y)"] * mean)
    own_age = coef["age"] + coef["x:age"] * nodes["x"] + 2 * coef["I(age ** 2)"] * nodes["age"]
    slopes = {
        "age": np.diag(own_age) + coef["peers(age)"] * mean,
        "caste[T.c]": coef["caste[T.c]"] * np.eye(net.n_nodes) + coef["peers(caste)[T.c]"] * mean,
    }
    exact, rough = (fit.marginal_effects(probes=probes)["estimate"] for probes in (None, 4))
    for name, slope in slopes.items():
        direct, total = np.trace(inverse @ slope) / net.n_nodes, (inverse @ slope).sum() / net.n_nodes
        np.testing.assert_allclose(exact[name], [direct, total - direct, total], rtol=1e-6)
        # The cross terms that four probes leave have at most this standard deviation.
        across = (inverse @ slope) * (1 - np.eye(net.n_nodes))
        noise = np.sqrt(np.sum((across + across.T) ** 2) / 2 / 4) / net.n_nodes
        assert 0 < abs(rough[name, "direct"] - direct) < 4 * noise
    assert fit.social_multiplier().loc["y", "estimate"] == pytest.approx(inverse.sum() / net.n_nodes)


@pytest.mark.parametrize("group_effects", [False, True])
def test_the_reflection_problem_is_an_error(group_effects):
    generator = np.random.default_rng(0)
    nodes = pd.DataFrame(
        {"room": np.arange(60) // 6, "x": generator.normal(size=60), "y": generator.normal(size=60)}
    )
    net = jn.Network.from_adjacency(np.kron(np.eye(10), 1 - np.eye(6)), nodes, directed=False, group="room")
    with pytest.raises(jn.IdentificationError, match="reflection problem"):
        jn.peers.linear("y ~ x + peers(x) + peers(y)", net, group_effects=group_effects)


def test_weak_instruments_warn_and_none_are_an_error(net):
    net = net.assign(noise=np.random.default_rng(1).normal(size=net.n_nodes))
    with pytest.warns(jn.JaxnetWarning, match=r"instruments of 'peers\(y\)' are weak"):
        jn.peers.linear("y ~ noise + peers(y)", net)
    with pytest.raises(jn.IdentificationError, match=r"cannot identify 'peers\(y\)'"):
        jn.peers.linear("y ~ peers(y)", net)
    with pytest.raises(jn.DataError, match="'caste' holds"):
        jn.peers.linear("caste ~ age", net)


def rewired(net, seed):
    generator, edges = np.random.default_rng(seed), net.edges
    village = net.nodes["village"][edges["source"]].to_numpy()
    edges["target"] = edges["target"].groupby(village).transform(lambda each: generator.permutation(each))
    edges = edges[edges["source"] != edges["target"]].drop_duplicates()
    return jn.read_network(edges, net.nodes, directed=True, group="village")


def test_outcomes_are_the_mean_and_gap_of_appendix_h(net, fit):
    class Simulated:
        def networks(self):
            return (rewired(net, seed) for seed in range(3))

    with pytest.warns(jn.JaxnetWarning, match="leaves out the groups 5, where 'x' has one value"):
        result = fit.outcomes(
            {"observed": [net] * 3, "rewired": Simulated()}, gap="x", estimation_error=False
        )
    values = [expected_outcomes(each, fit.coef.to_numpy()) for each in Simulated().networks()]
    mixed = net.nodes["village"] != 5
    for draw, value in enumerate(values):
        means = net.nodes.assign(value=value)[mixed].pivot_table("value", "village", "x")
        gap = np.average((means[1] - means[0]).abs(), weights=np.delete(SIZES, 5))
        np.testing.assert_allclose(result.draws.loc["rewired", draw], [value.mean(), gap])
    np.testing.assert_allclose(result.expected["rewired"], np.mean(values, axis=0))
    change = np.mean(values) - expected_outcomes(net, fit.coef.to_numpy()).mean()
    assert result.change("observed").loc[("rewired", "mean"), "estimate"] == pytest.approx(change)
    assert "rewired: gap" in result.summary()
    assert [
        label.get_text() for label in result.plot(measure="gap", baseline="observed").get_yticklabels()
    ] == ["rewired"]


def test_outcomes_carry_the_estimation_error(net, fit):
    changed = net.assign(x=1)
    result = fit.outcomes([changed] * 100, group_effects=True).tidy().loc["scenario", "mean"]
    delta = fit.counterfactual(changed).loc["scenario"]
    effects = fit.group_effects["y"][net.nodes["village"]].to_numpy()
    assert delta["estimate"] == pytest.approx(expected_outcomes(changed, fit.coef.to_numpy(), effects).mean())
    assert result["sd"] == pytest.approx(delta["se"], rel=0.2)
    assert result["lower"] < delta["estimate"] < result["upper"]


@pytest.mark.filterwarnings("ignore:The gap leaves out")
def test_the_noise_of_a_gap_is_in_its_interval_alone(net, fit):
    net = net.assign(coin=np.arange(net.n_nodes) % 2)  # its gaps are small beside the noise
    noisy, plain = (fit.outcomes([net] * 60, gap="coin", estimation_error=each) for each in (True, False))
    np.testing.assert_allclose(noisy.tidy()["estimate"], plain.tidy()["estimate"], rtol=1e-12)
    row = noisy.tidy().loc["scenario", "gap"]
    assert 0 <= row["lower"] < row["estimate"] < row["upper"]
    assert abs(noisy.draws["gap"].mean() - row["estimate"]) < 3 * row["sd"] / np.sqrt(60)


def test_bad_scenarios_are_explained(net, fit):
    with pytest.raises(jn.DataError, match="holds no network"):
        fit.outcomes([])
    with pytest.raises(jn.FormulaError, match="not a ndarray"):
        fit.outcomes([net.adjacency()])
    with pytest.raises(jn.DataError, match="two kinds of node"):
        fit.outcomes(net, gap="caste")


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")  # of so short a chain
def test_outcomes_take_a_counterfactual_of_meetings():
    school = jn.datasets.school(8, class_size=8, rounds=10, traits=0, seed=0)
    options = jn.meetings.Sampling(chains=1, warmup=10, draws=10)
    posterior = jn.meetings.fit(school.model, school.before, school.after, rounds=10, options=options, seed=0)
    policy = posterior.counterfactual("random friendships", draws=4, seed=0)
    pupils = school.before.assign(y=lambda nodes: nodes["age"] + nodes["neuroticism"])
    fit = jn.peers.linear(
        "y ~ gender + age + peers(gender) + peers(age) + peers(y)", pupils, group_effects=True
    )
    result = fit.outcomes(policy, gap="gender", estimation_error=False)
    means = [
        expected_outcomes(each.assign(x=each.nodes["gender"]), fit.coef.to_numpy()).mean()
        for each in policy.networks()
    ]
    np.testing.assert_allclose(result.draws["mean"], means)
    assert result.draws["mean"].nunique() == 4


def test_a_lone_network_is_paired_with_every_draw():
    net = random_network((40, 30), directed=True, density=0.1)
    fit = jn.peers.linear("age ~ w + peers(w)", net)
    result = fit.outcomes({"observed": net, "again": [net] * 5})
    assert result.draws.loc["observed", "mean"].nunique() == 5
    assert result.change("observed").abs().max(axis=None) == 0
