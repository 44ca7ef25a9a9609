"""What a linear fit rests on, and whether its table says no more than that supports."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxnet as jn
from benchmarks.peers import designs
from tests.peers.literal import dummies, linear_arrays, two_stage
from tests.verdicts import assert_one_verdict

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")

TERM = "peers(y)"


@pytest.fixture(scope="module")
def links():
    return designs.friends(np.random.default_rng(0), [16] * 25, degree=3, directed=True)


def draw(links, seed=0, **options):
    return designs.linear_outcome(np.random.default_rng(seed), links, **options)


@pytest.mark.parametrize("cluster", [False, True])
def test_with_one_instrument_the_table_holds_a_literal_anderson_rubin_test(links, cluster):
    net = draw(links, strength=0.35)
    net = net.assign(linked=1.0 * (net.degree() > 0))
    fit = jn.peers.linear("y ~ z + linked + peers(y)", net, cluster=cluster, distance=1, instruments="z")
    assert fit.inverted_terms == (TERM,) and fit.first_stage["instruments"].item() == 1
    mean, (y, z, linked) = linear_arrays(net)[0], net.nodes[["y", "z", "linked"]].to_numpy().T
    included = np.column_stack([np.ones(400), z, linked, mean @ linked])
    for value in (0.0, fit.confint().loc[TERM, "upper"]):
        scores = sm.OLS(mean @ z, included).fit().resid * sm.OLS(y - value * mean @ y, included).fit().resid
        if cluster:
            totals = dummies(net.nodes["group"]).T @ scores
            square = totals.sum() ** 2 / (totals @ totals) * 395 / 399
            wanted = 2 * stats.t.sf(np.sqrt(24 * square / (25 - square)), fit.degrees_of_freedom[TERM])
        else:
            wanted = stats.chi2.sf(scores.sum() ** 2 / (scores @ scores) * 395 / 400, 1)
        assert fit.wald({TERM: value}).p_value == pytest.approx(wanted, rel=0.03)


@pytest.mark.parametrize("strength", [0.0, 0.2, 2.0])
def test_every_kind_of_linear_fit_has_one_verdict(links, strength):
    net = draw(links, strength=strength)
    gaps = designs.with_gaps(np.random.default_rng(0), net, "y", share=0.1)
    fit = jn.peers.linear(
        designs.LINEAR, gaps if strength == 0.2 else net, cluster=bool(strength), missing="keep"
    )
    assert bool(fit.inverted_terms) == ("weak-instrument" in fit.codes) == (strength < 1)
    assert_one_verdict(fit)


def test_a_peer_effect_that_may_be_one_leaves_its_consequences_unbounded(links):
    fit = jn.peers.linear(designs.LINEAR, net := draw(links, 1, strength=0.0), cluster=False)
    assert fit.confint().loc[TERM, "upper"] > 1
    effect = fit.counterfactual(net.assign(x=1.0))
    tables = effect, effect.tidy(0.99), fit.social_multiplier(), fit.outcomes([net] * 2).tidy()
    assert all(np.isinf(table["upper"].iloc[-1]) for table in tables)


def test_the_robust_interval_ignores_order_and_units(links):
    net = draw(links, strength=0.35)
    nodes = net.nodes.sample(frac=1, random_state=0).reset_index(drop=True)
    other = jn.read_network(net.edges[::-1], nodes.assign(x=1e6 * nodes["x"]), directed=True, group="group")
    first, second = (jn.peers.linear(designs.LINEAR, each, cluster=False) for each in (net, other))
    assert first.inverted_terms
    np.testing.assert_allclose(first.tidy().loc[TERM], second.tidy().loc[TERM], rtol=1e-6)


def test_named_instruments_leave_the_others_as_controls(links):
    mean, exogenous, excluded = linear_arrays(links)
    net = draw(links, strength=2.0, extra=1.5 * excluded[:, 0])  # peers' z has an effect of its own
    every, named = (jn.peers.linear(designs.LINEAR, net, instruments=each) for each in (None, ["peers(x)"]))
    y, controls = net.nodes["y"].to_numpy(), excluded[:, [0, 2, 3]]
    wanted = two_stage(y, np.column_stack([exogenous, mean @ y, controls]), np.hstack([exogenous, excluded]))[
        0
    ]
    np.testing.assert_allclose(named.coef.iloc[1:], wanted[1:6])
    assert every.overidentification.p_value < 0.01 and "instrument-controls" in named.codes
    assert "peers' x," in named.details["Instruments"]

    table = every.sensitivity().loc[TERM]
    assert list(table.index) == ["none", "x", "z", "peers(1)"]
    assert table.loc["none", "lower"] > 0.5 and table.loc["z", "lower"] < 0.5 < table.loc["z", "upper"]
    assert named.sensitivity().loc[(TERM, "x"), ["lower", "upper"]].tolist() == [-np.inf, np.inf]
    with pytest.raises(jn.FormulaError, match="no attribute or exogenous term"):
        jn.peers.linear(designs.LINEAR, net, instruments="group")


def test_network_errors_sum_over_pairs_within_two_links(links):
    mean, rng = jn.peers.kernels.row_normalised(links), np.random.default_rng(0)
    net = links.assign(x=designs.alike(rng, mean, 2), y=designs.alike(rng, mean, 2))
    fit, steps = jn.peers.linear("y ~ x", net, vcov="network"), (mean + mean.T).toarray() + np.eye(400)
    x, near = sm.add_constant(net.nodes["x"].to_numpy()), steps @ steps > 0
    scores = np.linalg.pinv(x).T * (net.nodes["y"].to_numpy() - x @ fit.coef.to_numpy())[:, None]
    np.testing.assert_allclose(fit.vcov, scores.T @ near @ scores / (1 - near.mean()) * 400 / 398, rtol=1e-4)
    assert fit.reference_df == int(1 / near.mean()) - 1
    with pytest.raises(jn.DataError, match="too little is left"):
        jn.peers.linear("y ~ x", net.subset(net.nodes["group"] == 0), vcov="network")
    with pytest.raises(jn.FormulaError, match="two kinds of standard error"):
        jn.peers.linear("y ~ x", net, vcov="network", cluster=True)


def test_a_trait_of_whole_groups_has_bell_and_mccaffreys_error():
    rng = np.random.default_rng(0)
    net = designs.friends(rng, [80, 40, 20, 10, 10, 5, 5, 5])
    trait, shock = rng.normal(size=(2, 8))[:, net.group_codes]
    net = net.assign(trait=trait, y=shock + net.nodes["z"])
    fit, x, groups = jn.peers.linear("y ~ trait", net), sm.add_constant(trait), dummies(net.group_codes)
    weights, means = np.linalg.pinv(x), np.linalg.pinv(groups)
    left = means @ (np.eye(net.n_nodes) - x @ weights)  # each group's mean residual, from the outcomes
    scaled = left @ net.nodes["y"].to_numpy() / np.linalg.norm(left @ groups, axis=1)
    assert fit.se["trait"] == pytest.approx(np.linalg.norm(weights[1] @ groups * scaled), rel=0.01)
    assert fit.degrees_of_freedom["trait"] < 6 and "between-groups" in fit.codes


def test_a_sampled_network_is_refused_with_the_reason(links):
    sampled = draw(links).mark_surveyed(links.nodes["x"] > -1)
    for model in (jn.peers.linear, jn.peers.binary):
        with pytest.raises(jn.DataError, match="biases the peer effect"):
            model(designs.LINEAR, sampled)
    assert "sampled-network" in jn.peers.linear(designs.LINEAR, sampled.drop_unobserved()).codes


def test_the_linear_model_keeps_the_unsurveyed_as_peers(links):
    net, asked = draw(links, strength=2.0), (links.nodes["z"] > -0.7).to_numpy()
    fit = jn.peers.linear(designs.LINEAR, net.mark_surveyed(asked), missing="keep")
    seen = net.links.where(asked[net.links.source])
    mean, exogenous, excluded = linear_arrays(net.with_links(seen.source, seen.target))
    y = net.nodes["y"].to_numpy()
    regressors, instruments = np.column_stack([exogenous, mean @ y]), np.hstack([exogenous, excluded])
    np.testing.assert_allclose(fit.coef, two_stage(y[asked], regressors[asked], instruments[asked])[0])
    assert fit.nobs == asked.sum() and fit.sensitivity().notna()["estimate"].all()
    with pytest.raises(jn.DataError, match="needs every link observed"):
        fit.predict()
    with pytest.raises(jn.DataError, match="no gap in the outcome"):
        fit.refit(fit.network.assign(y=net.nodes["y"].where(asked)))


@pytest.mark.slow
@pytest.mark.in_ci
def test_weak_instruments_and_placebos_keep_their_size(links):
    rng, covered, quiet = np.random.default_rng(0), [], []
    for _ in range(200):
        trait, shock = rng.normal(size=(2, 25))[:, links.group_codes]
        net = designs.linear_outcome(rng, links.assign(trait=trait), strength=0.1)
        covered.append(jn.peers.linear(designs.LINEAR, net).wald({TERM: 0.5}).p_value > 0.05)
        quiet.append(
            jn.peers.binary("acts ~ x + trait", net.assign(acts=net.nodes["z"] + shock > 0))
            .wald("trait")
            .p_value
            > 0.05
        )
    assert np.mean(covered) > 0.92 and 0.91 < np.mean(quiet) < 0.99
