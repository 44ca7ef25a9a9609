"""The verbs that all families share, on dyadic fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxnet as jn
from tests.dyadic.reference import FORMULA, dummies, glm, literal_variance, long, network, relations
from tests.helpers import finite_differences

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
EFFECTS = pytest.mark.parametrize("effects", [False, True])


def both_fits(net, effects, formula, columns):
    """Ours, with no correction, and statsmodels' with any dummies last."""
    rows = long(net)
    fit = jn.dyadic.fit(formula, net, fixed_effects=effects, bias_correction=False, vcov="pair")
    rest = dummies(net, rows) if effects else np.ones((len(rows.y), 1))
    model = glm(rows.y, np.column_stack([*columns(rows.x), rest]), "probit")
    return fit, rows, model, literal_variance(model, relations(rows)["pair"])


def assert_delta_method(table, function, model, vcov):
    jacobian = finite_differences(function, model.params)
    np.testing.assert_allclose(table["estimate"], function(model.params), atol=1e-6)
    np.testing.assert_allclose(table["se"] ** 2, np.diag(jacobian @ vcov @ jacobian.T), rtol=1e-4)


@EFFECTS
@pytest.mark.parametrize("directed", [True, False])
def test_a_counterfactual_matches_literal_rows(effects, directed):
    net = network(directed, gaps=True)
    fit, rows, model, vcov = both_fits(net, effects, FORMULA, lambda x: [x["kin"], x["absdiff(age)"]])
    found = fit.counterfactual(net.assign(age=net.nodes["age"] / 2), {"kin": 1.0}, homophily=["x"])

    def outcomes(coef):
        changed = np.append([1.0, coef[1] / 2], coef[2:])
        links = stats.norm.cdf(model.model.exog @ np.column_stack([coef, changed]))
        degree = links.sum(axis=0) * (1 if directed else 2) / net.n_nodes
        old, new = np.column_stack(
            [links.mean(axis=0), degree, rows.x["same(x)"] @ links / links.sum(axis=0)]
        )
        return np.concatenate([old, new, new - old])

    assert_delta_method(found.tidy(), outcomes, model, vcov)
    assert "homophily in x" in str(found)
    other = fit.counterfactual(net.assign(age=0), homophily=["x"]) if directed else None
    if other is not None:

        def gap(coef):
            index = model.model.exog @ np.column_stack([coef, coef])
            index += model.model.exog[:, :2] @ np.array([[1 - coef[0], 0], [-coef[1] / 2, -coef[1]]])
            return np.array([stats.norm.cdf(index).mean(axis=0) @ [1, -1]])

        assert_delta_method(found.difference(other).loc[["density"]], gap, model, vcov)


@pytest.mark.parametrize("effects", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_effects_by_variable_match_literal_rows(effects):
    def columns(x):
        return [x["same(x)"], x["absdiff(age)"], x["same(x)"] * x["absdiff(age)"]]

    fit, rows, model, vcov = both_fits(network(False, gaps=True), effects, "same(x) * absdiff(age)", columns)

    def averages(coef):
        def mean(changed):
            return stats.norm.cdf(np.column_stack([*columns(changed), model.model.exog[:, 3:]]) @ coef).mean()

        alike, unlike = (mean(rows.x.assign(**{"same(x)": value})) for value in (1.0, 0.0))
        density = stats.norm.pdf(model.model.exog @ coef)
        return np.array([alike - unlike, np.mean(density * (coef[1] + coef[2] * rows.x["same(x)"]))])

    table = fit.marginal_effects(by="variable")
    assert table["change"].to_dict() == {"same(x)": "0 to 1", "absdiff(age)": "derivative"}
    assert_delta_method(table, averages, model, vcov)


@pytest.mark.slow
def test_effects_by_variable_are_corrected_as_those_by_term_are():
    fit = jn.dyadic.fit("absdiff(age)", network(True), fixed_effects=True)
    plain = jn.dyadic.fit("absdiff(age)", network(True), fixed_effects=True, bias_correction=False)
    term, variable, uncorrected = (
        each.marginal_effects(by=by)["estimate"].iloc[0]
        for each, by in [(fit, "term"), (fit, "variable"), (plain, "variable")]
    )
    assert (
        abs(variable - term)
        < 0.02 * abs(term)
        < abs(uncorrected - fit.uncorrected.iloc[0] / fit.coef.iloc[0] * term)
    )


def test_bad_scenarios_are_named():
    net = network(False)
    fit = jn.dyadic.fit(FORMULA, net)
    with pytest.raises(jn.DataError, match="fit's nodes"):
        fit.counterfactual(net.subset(net.nodes["x"] == 1))
    with pytest.raises(jn.FormulaError, match="Did you mean 'kin'"):
        fit.counterfactual(coef={"kim": 0})
    with pytest.warns(jn.JaxnetWarning, match="changes nothing"):
        fit.counterfactual(net.assign(w=1))
    with pytest.raises(jn.FormulaError, match="spreads from link to link"):
        jn.dyadic.fit("common_friends()", net, vcov="pair").counterfactual(coef={"Intercept": 0})


@EFFECTS
def test_draws_follow_the_predictions_and_keep_the_gaps(effects):
    net = network(False, gaps=True)
    fit = jn.dyadic.fit(FORMULA, net, fixed_effects=effects)
    draws, rows = np.array([fit.simulate(seed=seed).adjacency() for seed in range(30)]), long(net)
    assert (np.isnan(draws) == np.isnan(net.adjacency())).all()
    chance = fit.predict()[rows.i, rows.j]
    z = (draws.mean(axis=0)[rows.i, rows.j] - chance) / np.sqrt(chance * (1 - chance) / 30)
    assert abs(z.mean()) < 0.2
    assert z.std() == pytest.approx(1, abs=0.15)
    np.testing.assert_array_equal(fit.simulate(seed=0).adjacency(), draws[0])
    np.testing.assert_allclose(fit.predict(net.pair_ids(rows.j, rows.i)), chance)


@pytest.mark.slow
def test_goodness_of_fit_sees_what_node_effects_add(nyakatoke):
    plain, effects = (
        jn.dyadic.fit("family + same(clan)", nyakatoke, fixed_effects=each).goodness_of_fit(30).measures()
        for each in (False, True)
    )
    spread = plain.loc["degree s.d."]
    assert spread["upper"] < spread["observed"] < effects.loc["degree s.d.", "upper"]


@EFFECTS
def test_clusters_share_one_policy(effects):
    net = network(True)
    with pytest.warns(jn.JaxnetWarning, match="only 3 clusters of 'village'"):
        fit = jn.dyadic.fit(FORMULA, net, fixed_effects=effects, cluster=True)
    released = jn.dyadic.fit(FORMULA, net, fixed_effects=effects, vcov="group")
    pd.testing.assert_frame_equal(fit.tidy(), released.tidy())
    row = fit.marginal_effects().iloc[0]
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(abs(row["z"]), 2))
    alone, dyadic = (
        jn.dyadic.fit("kin", net.assign(own=np.arange(46)), fixed_effects=effects, **option)
        for option in ({"cluster": "own"}, {"vcov": "dyadic"})
    )
    np.testing.assert_allclose(alone.vcov, dyadic.vcov * 45 / 44)
    with pytest.raises(jn.FormulaError, match="Give one"):
        jn.dyadic.fit(FORMULA, net, cluster=True, vcov="pair")


def test_tetrads_cluster_on_whole_groups():
    net = network(True)
    fit = jn.dyadic.tetrad_logit("absdiff(age)", net, cluster=True)
    slope, scores, information = fit.coef.iloc[0], [], 0
    for members in net.group_members:
        links, age = net.adjacency()[np.ix_(members, members)], net.nodes["age"].to_numpy()[members]
        gaps, x = 1 - links - np.eye(len(age)), abs(age[:, None] - age)
        i, j, k, m = np.nonzero(np.einsum("ij,km,im,kj->ijkm", links, links, gaps, gaps))
        contrast = x[i, j] + x[k, m] - x[i, m] - x[k, j]
        scores.append(contrast @ stats.logistic.sf(slope * contrast))
        information += contrast**2 @ stats.logistic.pdf(slope * contrast)
    assert fit.se.iloc[0] == pytest.approx(np.linalg.norm(scores) * 1.5**0.5 / information)
    with pytest.raises(jn.FormulaError, match="four clusters"):
        jn.dyadic.tetrad_logit("kin", net, cluster="caste")


def test_a_statistic_of_the_users_own_is_fitted_and_saved_by_name(tmp_path):
    def shared(adjacency):
        return adjacency @ adjacency.T

    net = network(True)
    with pytest.warns(jn.JaxnetWarning, match=r"With shared\(\) links depend on each other"):
        fit = jn.dyadic.fit("kin + shared()", net, statistics=[shared], vcov="pair")
    built_in = jn.dyadic.fit("kin + common_friends()", net, vcov="pair")
    np.testing.assert_allclose(fit.tidy(), built_in.tidy())
    np.testing.assert_allclose(
        fit.marginal_effects(by="variable")["se"].iloc[-1], fit.marginal_effects()["se"].iloc[-1]
    )
    fit.save(tmp_path / "fit")
    np.testing.assert_allclose(
        jn.load(tmp_path / "fit", statistics={"shared": shared}).predict(), built_in.predict()
    )
    with pytest.raises(jn.FormulaError, match="statistics="):
        jn.load(tmp_path / "fit").predict()
    with pytest.raises(jn.FormulaError, match="link by link"):
        fit.simulate(seed=0)
