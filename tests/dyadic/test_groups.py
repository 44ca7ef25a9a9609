"""Many networks side by side: traits of whole groups, group effects, and the verbs that refit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxnet as jn
from benchmarks import data
from benchmarks.dyadic import groups
from benchmarks.dyadic.accuracy import replicated
from tests.dyadic.reference import FORMULA, glm, literal_variance, long, network, relations
from tests.dyadic.test_streaming import stream
from tests.dyadic.test_verbs import assert_delta_method
from tests.verdicts import assert_one_verdict

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")


def villages(count=8, size=12):
    net = groups.classes(np.random.default_rng(0), count, size, 0.3)
    return net.assign(trait=net.group_codes % 2, age=np.random.default_rng(1).normal(size=net.n_nodes))


@pytest.mark.parametrize("cluster", [False, True])
def test_a_trait_of_equal_groups_gets_the_t_test_of_their_means(cluster):
    net = villages()
    means = net.degree().groupby(net.group_codes).mean() / 11
    expected = stats.ttest_ind(means[1::2], means[::2])
    fit = jn.dyadic.fit("ego(trait)", net, link="linear", cluster=cluster)
    assert fit.degrees_of_freedom["ego(trait)"] == pytest.approx(6, rel=0.05 if cluster else 0.5)
    assert fit.tidy().loc["ego(trait)", "z"] == pytest.approx(
        expected.statistic, rel=1e-6 if cluster else 0.1
    )
    assert "between-groups" in fit.codes
    columns = ["estimate", "se", "p_value"]
    for table in (fit.marginal_effects(), fit.marginal_effects(by="variable")):
        np.testing.assert_allclose(table[columns], fit.tidy()[columns][1:], rtol=1e-6)
    assert_one_verdict(fit)


def test_tiles_and_large_means_change_nothing(monkeypatch):
    net, formula = villages(), "absdiff(age) + ego(trait)"
    expected = jn.dyadic.fit(formula, net).tidy()[1:]
    np.testing.assert_allclose(
        jn.dyadic.fit(formula, net.assign(trait=net.nodes["trait"] + 1e5)).tidy()[1:], expected, 1e-5
    )
    stream(monkeypatch)
    np.testing.assert_allclose(jn.dyadic.fit(formula, net).tidy()[1:], expected, 1e-4)


def test_two_groups_cannot_tell():
    fit = jn.dyadic.fit("same(x) + ego(trait)", villages(2, 30))
    assert "too-few-groups" in fit.codes
    assert np.isinf(fit.confint().loc["ego(trait)"]).all()
    assert_one_verdict(fit)


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.usefixtures("data_folder")
def test_a_placebo_for_whole_villages_is_rarely_found():
    for name, p_value in replicated(groups.placebo, 200, homes=data.microfinance(), villages=9).items():
        assert 0.01 <= np.mean(p_value < 0.05) <= 0.1, name


@pytest.mark.parametrize(("link", "directed"), [("probit", True), ("logit", False), ("linear", False)])
def test_group_effects_match_dummies(link, directed):
    net = network(directed, gaps=True)
    rows = long(net)
    design = np.column_stack([rows.x[["kin", "absdiff(age)"]], pd.get_dummies(rows.village, dtype=float)])
    model = glm(rows.y, design, link)
    for kind in ("pair", "group"):
        fit = jn.dyadic.fit(FORMULA, net, link=link, group_effects=True, bias_correction=False, vcov=kind)
        np.testing.assert_allclose(fit.coef, model.params[:2], atol=1e-7)
        np.testing.assert_allclose(
            fit.vcov, literal_variance(model, relations(rows)[kind])[:2, :2], atol=1e-9
        )
    np.testing.assert_allclose(fit.effects["group"].dropna(), model.params[2:], atol=1e-7)
    np.testing.assert_allclose(fit.predict()[rows.i, rows.j], model.fittedvalues, atol=1e-7)
    assert fit.loglik == (None if link == "linear" else pytest.approx(model.llf))
    with pytest.raises(jn.IdentificationError, match=r"group effects absorb 'ego\(village\)'"):
        fit.refit(net, formula="kin + ego(village)")
    if link == "probit":
        fit, vcov = fit.refit(net, vcov="pair"), literal_variance(model, relations(rows)["pair"])

        def density(coef):
            return stats.norm.cdf(design[:, 1:] @ coef[1:]).mean(keepdims=True)

        found = fit.counterfactual(net.assign_pairs(kin=0)).tidy().loc[[("scenario", "density")]]
        assert_delta_method(found, density, model, vcov)


def test_thousands_of_small_groups_are_corrected_and_warned_of():
    net = groups.classes(np.random.default_rng(0), 3000, 5, 0.0)
    fit = jn.dyadic.fit("same(x)", net, group_effects=True)
    assert abs(fit.coef.iloc[0] - 1) < 2 * fit.se.iloc[0] < (fit.uncorrected.iloc[0] - 1) / 2
    assert {"small-groups", "separated-rows"} <= fit.codes
    assert fit.nobs + len(fit.separated) == net.n_pairs
    assert len(fit.separated) == 10 * len(fit.dropped) > 0
    assert fit.simulate(seed=0).n_links == pytest.approx(net.n_links, rel=0.02)
    with pytest.raises(jn.FormulaError, match="needs groups"):
        jn.dyadic.fit("same(x)", jn.datasets.degree_heterogeneity(10, seed=0).network, group_effects=True)


@pytest.mark.parametrize(
    "options", [{"link": "logit", "cluster": True}, {"fixed_effects": True}, {"group_effects": True}]
)
def test_a_saved_fit_is_made_again_from_its_plan(options, tmp_path):
    net = network(True, gaps=True)
    fit = jn.dyadic.fit(FORMULA, net, **options)
    assert_one_verdict(fit)
    fit.save(tmp_path / "fit")
    again = jn.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(again.refit(net).tidy(), fit.tidy())
    if "group_effects" not in options:  # as in files from before plans
        object.__setattr__(again, "_plan", None)
        pd.testing.assert_frame_equal(again.refit(net).tidy(), fit.tidy())


def test_a_tetrad_logit_is_made_again():
    fit = jn.dyadic.tetrad_logit(FORMULA, network(True), cluster=True)
    pd.testing.assert_frame_equal(fit.refit(fit.network).tidy(), fit.tidy())
    assert_one_verdict(fit)


def test_power_follows_the_standard_error():
    fit = jn.dyadic.fit("same(x)", villages(), vcov="independent")
    se = fit.se["same(x)"] / 2
    row = fit.power({"same(x)": 1.96 * se}, copies=4, draws=60).loc["same(x)"]
    assert row["power"] == pytest.approx(0.5, abs=0.2)
    assert row["width"] == pytest.approx(3.92 * se, rel=0.15)


def test_a_randomised_treatment_is_found():
    net = groups.classes(np.random.default_rng(0), 6, 12, 0.2, treatment=1.0)
    fit = jn.dyadic.fit("ends(treated)", net)
    assert fit.randomization_test("treated", within="group", draws=39)["p_value"].iloc[0] == 0.05
