"""An inverted test gives one verdict, whatever the shape of its curve."""

import numpy as np
import pandas as pd
import pytest

import jaxnet as jn
from jaxnet.inference.inversion import InvertedTest, stack_curves
from jaxnet.results.fit import label
from tests.verdicts import assert_one_verdict

TWO_RAYS = pd.Series([1.0, 3.0, 0.0, 1.5], [-9.0, 0.0, 2.0, 40.0])


def fit_with(curve, estimate, held=()):
    coef, vcov = label(["x", "weak", "other"], [1.0, estimate, 3.0], np.eye(3) / 4 + 0.05, held)
    return jn.Fit(coef=coef, vcov=vcov, title="Test", nobs=9, _curves=stack_curves({"weak": curve}))


@pytest.mark.parametrize("seed", range(6))
def test_any_curve_gives_one_verdict(seed):
    rng = np.random.default_rng(seed)
    curve = pd.Series(rng.uniform(0.2, 6, 9), np.sort(rng.normal(1, 3, 9)))
    assert_one_verdict(fit_with(curve, curve.idxmin() if seed % 3 else rng.normal(), ["other"][: seed % 2]))


def test_two_rays_are_shown_and_reject_no_more_than_their_hull():
    test = InvertedTest(TWO_RAYS, 2.0)
    np.testing.assert_allclose(
        test.pieces(), [(-np.inf, -9 + 9 * 0.48), (2 - 2 * 1.96 / 3, np.inf)], rtol=1e-3
    )
    assert test.interval() == (-np.inf, np.inf) and test.size(0) == 1
    assert "[-inf, -4.68] and [0.6934, inf]" in fit_with(TWO_RAYS, 2.0).summary()


def test_a_test_that_rejects_every_value_claims_nothing():
    assert InvertedTest(pd.Series([7.0, 8.0, 11.0], [0.0, 1.0, 4.0]), 0.0).row() == (0, 1, -np.inf, np.inf)


def test_a_decided_curve_is_carried_on_in_a_line():
    test = InvertedTest(pd.Series([4.5, 0.0, 4.5], [48.0, 50.0, 52.0]), 50.0)
    assert test.size(0) == pytest.approx(4.5 * 25)


def test_an_exact_test_gives_exact_ends():
    values = np.array([-3.0, 0.0, 3.0])
    ends = InvertedTest(pd.Series(values**2, values), 0.0, exact=np.square).interval()
    np.testing.assert_allclose(ends, [-(1.959964**0.5), 1.959964**0.5], rtol=1e-6)


def test_terms_without_bounds_count_for_nothing_in_a_joint_test():
    fit = fit_with(TWO_RAYS, 2.0, held=["other"])
    assert fit.unidentified == ("other",) and "not identified" in fit.summary()
    assert fit.wald(["x", "weak", "other"]) == fit.wald("x")
    assert fit.wald("x = weak").p_value == 1
    assert "Assumed to have no effect" in jn.compare(fit, notes=False).to_latex()
