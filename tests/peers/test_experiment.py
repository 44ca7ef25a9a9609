"""Effects from the design of an experiment, and its randomisation tests."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxnet as jn
from benchmarks.peers import designs
from jaxnet.inference.assignment import Assignment
from tests import data
from tests.verdicts import assert_one_verdict

pytestmark = pytest.mark.filterwarnings("ignore:The estimates of .* separate observations")


def trial(net, rng, spillover=0.5, share=0.25, **design):
    net = designs.lottery(rng, net, share, **design)
    treated, untreated = net.nodes["treated"].to_numpy(float), designs.potential_outcomes(rng, net)[0]
    return net.assign(y=untreated + treated + spillover * (net.sparse_adjacency() @ treated > 0))


@pytest.fixture(scope="module")
def net():
    rng = np.random.default_rng(0)
    return trial(designs.friends(rng, [20] * 30, degree=3, directed=True), rng, within="group")


@pytest.fixture(scope="module")
def fit(net):
    return jn.peers.experiment("y", "treated", net, within="group", draws=2000)


def test_chances_are_hypergeometric(net, fit):
    degree = net.degree().to_numpy()
    untreated, treated = (stats.hypergeom.pmf(0, 19, others, degree) for others in (5, 4))
    exact = np.column_stack([0.75 * untreated, 0.25 * treated, 0.75 * (1 - untreated)])
    assert (np.abs(fit.chances - exact) <= 5 * np.sqrt(exact * (1 - exact) / 2000) + 1e-3).all(axis=None)
    assert not fit.compared["spillover"][degree == 0].any() and "not-compared" in fit.codes


@pytest.mark.parametrize("weights", ["equal", "overlap"])
def test_it_is_a_weighted_regression_with_errors_over_shared_peers(net, fit, weights):
    fit = fit.refit(net, weights=weights)
    links, treated, y = net.adjacency(), net.nodes["treated"].to_numpy(), net.nodes["y"].to_numpy()
    circles, exposed = links + np.eye(len(y)), links @ treated > 0
    for term, side in {"direct": treated & ~exposed, "spillover": exposed & ~treated}.items():
        rows = fit.compared[term].to_numpy() & (side | ~(treated | exposed))
        none, own = fit.chances[["none", term]].to_numpy()[rows].T
        weight = (1 / (1 / none + 1 / own) if weights == "overlap" else 1) / np.where(side[rows], own, none)
        x = sm.add_constant(1.0 * side[rows])
        literal = sm.WLS(y[rows], x, weight).fit()
        shares = np.linalg.solve(x.T * weight @ x, x.T * weight)[1]
        scores, near = shares * literal.resid / (1 - np.abs(shares)), circles[rows] @ circles[rows].T > 0
        assert np.linalg.norm(scores) == pytest.approx(literal.HC3_se[1])
        count = np.sum(shares**2) ** 2 / (shares**2 @ near @ shares**2)
        se = np.sqrt(max(scores @ near @ scores, scores @ scores) * count / (count - 2))
        ours = fit.coef[term], fit.se[term], fit.degrees_of_freedom[term]
        np.testing.assert_allclose(ours, [literal.params[1], se, count - 2])
    assert_one_verdict(fit)


def test_counts_and_shares_have_a_row_for_each_level(net, fit):
    count = net.sparse_adjacency() @ net.nodes["treated"].to_numpy(float)
    share = count / np.maximum(net.degree().to_numpy(), 1)
    noise = 1e-6 * net.nodes["x"]
    counts = fit.refit(net.assign(y=np.minimum(count, 2) + noise), exposure="count")
    assert list(counts.coef.index) == ["direct", "spillover[1]", "spillover[2+]"]
    np.testing.assert_allclose(counts.coef, [0, 1, 2], atol=1e-5)
    shares = fit.refit(net.assign(y=np.ceil(4 * share) + noise), exposure="share")
    np.testing.assert_allclose(shares.coef, [0, 1, 2, 3, 4], atol=1e-5)


def test_outcomes_that_do_not_count_leave_their_nodes_as_peers(net, fit):
    asked = net.nodes["x"] > 0
    chosen, gaps = fit.refit(net, among=asked), fit.refit(net.assign(y=net.nodes["y"].where(asked)))
    sampled = fit.refit(net.mark_surveyed(asked))
    for other in (gaps, sampled):
        np.testing.assert_allclose(other.tidy(), chosen.tidy())
        assert "uncounted-nodes" in other.codes
    rescaled = fit.refit(net.assign(y=7 - 1e6 * net.nodes["y"]))
    np.testing.assert_allclose([rescaled.coef, rescaled.se], [-1e6 * fit.coef, 1e6 * fit.se])


def test_redraws_keep_strata_clusters_and_focal_nodes():
    nodes = pd.DataFrame({"id": range(12), "home": np.arange(12) // 2, "side": np.arange(12) // 6})
    nodes["treated"] = nodes["home"] % 3 == 0
    net = jn.read_network(pd.DataFrame({"source": [0], "target": [1]}), nodes, directed=True)
    lottery, treated = Assignment.of(net, "treated", ["side"], "home"), nodes["treated"].to_numpy()
    drawn = treated[lottery.redraw(np.random.default_rng(0), 900)]
    seen = pd.Series(map(tuple, drawn)).value_counts()
    assert set(seen.index) == {
        tuple(nodes["home"].isin(pair)) for pair in itertools.product(range(3), range(3, 6))
    }
    assert stats.chisquare(seen).pvalue > 0.001
    assert treated[lottery.redraw(np.random.default_rng(0), 20, fixed=np.arange(12) == 1)][:, :2].all()


def test_the_test_of_no_spillover_allows_a_direct_effect(net, fit):
    direct = fit.refit(net.assign(y=net.nodes["x"] + 5 * net.nodes["treated"] * net.degree()))
    assert direct.randomization_test(draws=99).loc["direct", "p_value"] == 0.02
    p_values = [direct.spillover_test(draws=39, seed=seed)["p_value"].iloc[0] for seed in range(30)]
    assert 0.3 < np.mean(p_values) < 0.75
    spreading = fit.refit(trial(net, np.random.default_rng(1), 3.0, within="group"))
    assert spreading.spillover_test(draws=99)["p_value"].iloc[0] == 0.02


def test_a_saved_fit_gives_the_same_tests(net, tmp_path):
    fit = jn.peers.experiment("y", "treated", net, among=lambda nodes: nodes["x"] > -1, draws=1000)
    fit.save(tmp_path / "fit.jaxnet")
    pd.testing.assert_frame_equal(
        jn.load(tmp_path / "fit.jaxnet").spillover_test(draws=19), fit.spillover_test(draws=19)
    )


def test_what_the_design_cannot_tell_is_not_estimated(net):
    whole = trial(net, np.random.default_rng(0), share=0.5, cluster="group")
    fit = jn.peers.experiment("y", "treated", whole, cluster="group", draws=1000)
    assert fit.unidentified == ("spillover",)
    assert_one_verdict(fit)
    with pytest.raises(jn.IdentificationError, match="nothing to test"):
        fit.spillover_test()
    with pytest.raises(jn.IdentificationError, match="nothing can be compared"):
        jn.peers.experiment("y", "treated", net, among=~net.nodes["treated"], draws=1000)
    with pytest.raises(jn.DataError, match="varies within the clusters"):
        jn.peers.experiment("y", "treated", net, cluster="group")
    with pytest.raises(jn.DataError, match="is not 0 or 1"):
        jn.peers.experiment("y", "x", net)


def test_the_insurance_experiment():
    data.folder()
    net = designs.insurance()
    nodes, friends = net.nodes, net.degree()
    net = net.assign(briefed=nodes["intensive"] * (1 - nodes["delay"]), friends=friends.clip(lower=1))
    net = net.assign(late=nodes["takeup"].where((nodes["delay"] == 1) & (friends > 0)))
    ols = jn.peers.linear(
        "late ~ intensive + C(friends) + peers(briefed)", net, missing="keep", cluster="village"
    )
    assert ols.nobs == 2577
    np.testing.assert_allclose(
        ols.tidy().loc["peers(briefed)", ["estimate", "se"]], [0.168498, 0.050606], atol=1e-6
    )
    fit = jn.peers.experiment("takeup", "briefed", net, within="village", among="delay", draws=1000)
    assert fit.unidentified == ("direct",) and not fit.compared["direct"].any()


@pytest.mark.slow
@pytest.mark.in_ci
def test_intervals_cover_where_unweighted_means_mislead(net, fit):
    design, rng, covered, plain = fit._design, np.random.default_rng(0), [], []
    untreated = designs.potential_outcomes(rng, net)[0]
    for treated in design.treated[design.lottery.redraw(rng, 400)]:
        exposed = design.exposure.links @ treated > 0
        outcome = untreated + treated + 0.5 * exposed
        found = design._replace(outcome=outcome).contrasts(treated[:, None])[1]
        covered.append(abs(found.estimate - 0.5) < stats.t.ppf(0.975, found.df) * found.se)
        plain.append(outcome[exposed & ~treated].mean() - outcome[~exposed & ~treated].mean())
    assert 0.92 <= np.mean(covered) <= 0.99 and np.mean(plain) > 1
