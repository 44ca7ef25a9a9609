import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxnet as jn
from jaxnet.inference.clusters import Clusters
from jaxnet.results.fit import label
from tests.helpers import random_network

NAMES = ["Intercept", "same(x)", "same(x):I(a<b)"]


@pytest.fixture(scope="module")
def fits():
    rng = np.random.default_rng(0)
    reference = sm.Logit(rng.integers(0, 2, 80), rng.normal(size=(80, 3))).fit(disp=0)
    coef, vcov = label(NAMES, reference.params, reference.cov_params())
    return jn.Fit(coef=coef, vcov=vcov, title="Logit", nobs=80, notes=("Left out <one>.",)), reference


def test_inference_matches_statsmodels(fits):
    fit, reference = fits
    np.testing.assert_allclose(fit.confint(0.9), reference.conf_int(0.1))
    np.testing.assert_allclose(fit.tidy()["p_value"], reference.pvalues)
    assert isinstance(fit.se, pd.Series)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (NAMES[1:], "x2 = 0, x3 = 0"),
        ({"same(x)": 0.3}, "x2 = 0.3"),
        ("2 * same(x) = same(x):I(a<b) + 1", "2 * x2 = x3 + 1"),
    ],
)
def test_wald_matches_statsmodels(fits, ours, theirs):
    test, reference = fits[0].wald(ours), fits[1].wald_test(theirs, scalar=True)
    assert (test.statistic, test.p_value) == pytest.approx((reference.statistic, reference.pvalue))


def test_bad_hypotheses_are_refused(fits):
    with pytest.raises(jn.FormulaError, match=r"Did you mean 'same\(x\)'"):
        fits[0].wald("same(y)")
    with pytest.raises(jn.IdentificationError, match="repeat each other"):
        fits[0].wald(["same(x)", "2 * same(x)"])


def test_summary_keeps_notes_and_escapes_html(fits):
    assert "Note: Left out <one>." in fits[0].summary()
    assert "I(a&lt;b)" in fits[0]._repr_html_()
    assert "<one>" not in fits[0]._repr_html_()


def test_a_negative_variance_is_no_fit():
    with pytest.raises(jn.IdentificationError, match="'b'"):
        label(["a", "b"], np.zeros(2), np.diag([1.0, -1.0]))


def clustered(groups):
    rng = np.random.default_rng(0)
    model = sm.OLS(rng.normal(size=80), rng.normal(size=(80, 3)))
    reference = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(80) % groups}, use_t=True)
    coef, vcov = label(NAMES, reference.params, reference.cov_params())
    return jn.Fit(coef=coef, vcov=vcov, title="OLS", nobs=80, reference_df=groups - 1), reference


def test_clustered_inference_matches_the_t_and_f_of_statsmodels():
    fit, reference = clustered(5)
    np.testing.assert_allclose(fit.confint(0.9), reference.conf_int(0.1))
    np.testing.assert_allclose(fit.tidy()["p_value"], reference.pvalues)
    test, theirs = fit.wald(NAMES[1:]), reference.f_test("x2 = 0, x3 = 0")
    assert (test.statistic / 2, test.p_value) == pytest.approx((theirs.fvalue, theirs.pvalue))
    assert "F(2, 4)" in str(test)
    assert "t(4)" in fit.summary()


def test_a_test_that_needs_more_clusters_says_so():
    with pytest.raises(jn.IdentificationError, match=r"needs more than 2 clusters.*rest on 2"):
        clustered(2)[0].wald(NAMES[1:])


def test_few_clusters_warn():
    few, many = (Clusters.of(random_network((4,) * size, directed=True), True) for size in (2, 20))
    with pytest.warns(jn.JaxnetWarning, match=r"only 2 clusters.*t\(1\)"):
        assert len(few.notes) == 1
    assert (few.df, many.df, many.notes, Clusters().df) == (1, 19, [], None)
