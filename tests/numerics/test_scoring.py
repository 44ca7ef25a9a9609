import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxnet as jn
from jaxnet.numerics.arrays import dot
from jaxnet.numerics.binary import single_index
from jaxnet.numerics.diagnosis import check_maximum, check_rank
from jaxnet.numerics.sandwich import sandwich, solve_information
from jaxnet.numerics.scoring import maximise
from tests.helpers import assert_lowers_for_cuda

NAMES = ["Intercept", "a", "b"]
ONES = np.ones(400)


@pytest.fixture
def sample():
    rng = np.random.default_rng(0)
    design = np.column_stack([ONES, rng.normal(size=(400, 2))])
    return design, (design @ [-0.5, 1, 0.3] > rng.normal(size=400)).astype(float)


@pytest.fixture(params=[np, jnp], ids=["numpy", "jax"])
def xp(request):
    return request.param


def fit_binary(design, y, trials, shocks, xp=jnp):
    design, y, trials = map(xp.asarray, (design, y, trials))
    start = xp.zeros(design.shape[1], design.dtype)
    return maximise(lambda coef: single_index(dot(design, coef), design, y, trials, shocks), start)


@pytest.mark.parametrize("shocks", ["normal", "logistic"])
def test_matches_statsmodels_in_any_units(sample, shocks, xp):
    design, y = sample
    link = sm.families.links.Probit() if shocks == "normal" else sm.families.links.Logit()
    reference = sm.GLM(y, design, sm.families.Binomial(link)).fit(tol=1e-13)
    units = np.array([1, 1e9, 1e-9])
    found = fit_binary(design * units, y, ONES, shocks, xp)
    check_maximum(found, design * units, NAMES)
    np.testing.assert_allclose(found.coef * units, reference.params, rtol=1e-6)
    variance = sandwich(found.information, found.information)
    np.testing.assert_allclose(np.sqrt(np.diag(variance)) * units, reference.bse, rtol=1e-6)
    assert found.loglik == pytest.approx(reference.llf)


def test_a_singular_matrix_gives_no_number_and_raises_nothing(xp):
    assert not np.isfinite(sandwich(xp.ones((2, 2)), xp.eye(2))).any()
    assert np.isnan(solve_information(xp.array([[1.0, 2], [2, 1]]), xp.ones(2))).all()


def test_sandwich_takes_an_asymmetric_bread(xp):
    bread, meat = xp.array([[2.0, 1], [0, 3]]), xp.array([[1.0, 0.5], [0.5, 2]])
    inverse = np.linalg.inv(bread)
    np.testing.assert_allclose(sandwich(bread, meat), inverse @ meat @ inverse.T)


@pytest.mark.parametrize("shocks", ["normal", "logistic"])
def test_separation_names_its_terms(sample, shocks, xp):
    design, y = sample
    design[:, 2] = y * (np.arange(400) < 30)
    with pytest.raises(jn.IdentificationError, match="Separation: the term 'b'"):
        check_maximum(fit_binary(design, y, ONES, shocks, xp), design, NAMES)
    design[:, 2] += design[:, 1]
    with pytest.raises(jn.IdentificationError, match="Separation: a combination of 'a', 'b'"):
        check_maximum(fit_binary(design, y, ONES, shocks, xp), design, NAMES)
    design[:, 2] = (2 * y - 1) * np.abs(design[:, 1])
    with pytest.raises(jn.IdentificationError, match=r"Separation.*'b'"):
        check_maximum(fit_binary(design, y, ONES, shocks, xp), design, NAMES)


def test_collinearity_names_its_terms(sample):
    design, _ = sample
    design[:, 2] = 3e8 * design[:, 1]
    with pytest.raises(jn.IdentificationError, match="'a', 'b' are collinear"):
        check_rank(design, NAMES)


def test_too_few_steps_is_an_error(sample):
    design, y = map(jnp.asarray, sample)
    found = maximise(lambda b: single_index(design @ b, design, y, ONES, "normal"), jnp.zeros(3), max_steps=2)
    with pytest.raises(jn.ConvergenceError, match="2 steps"):
        check_maximum(found, sample[0], NAMES)


def test_float32_and_cuda(sample):
    single = [array.astype(np.float32) for array in (*sample, ONES)]
    found = fit_binary(*single, "normal")
    assert found.converged
    np.testing.assert_allclose(found.coef, fit_binary(*sample, ONES, "normal").coef, atol=1e-3)
    assert_lowers_for_cuda(lambda *arrays: fit_binary(*arrays, "normal"), *single)
