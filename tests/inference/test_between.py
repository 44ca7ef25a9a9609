"""Errors for traits of whole groups, on least squares, where everything can be written out."""

import jax
import numpy as np
import pytest

from jaxnet.inference.between import GroupShifts, allow_for_groups
from jaxnet.inference.problem import wald_p_value
from jaxnet.numerics.grouped import sum_by
from tests.helpers import assert_lowers_for_cuda


def regress(y, x, group):
    bread, count = x.T @ x, group.max() + 1
    coef = np.linalg.solve(bread, x.T @ y)
    residual = y - x @ coef
    sums = (sum_by(group, each, count) for each in (x, residual, np.ones(len(y))))
    return coef, np.linalg.inv(bread) * residual.var(), GroupShifts.of(bread, *sums)


def villages(rng, count, spread=0.5):
    group = np.repeat(np.arange(count), np.exp(rng.normal(4, 0.7, count)).astype(int) + 5)
    x = np.column_stack(
        [np.ones(len(group)), rng.permutation(count)[group] < count / 3, rng.normal(size=len(group))]
    )
    return rng.normal(size=len(group)) + spread * rng.normal(size=count)[group], x, group


def test_the_variance_and_degrees_are_those_of_the_groups_own_regression():
    coef, vcov, shifts = regress(*villages(np.random.default_rng(0), 12, spread=3))
    found, df = allow_for_groups(0 * vcov + 1e-12 * np.eye(3), shifts, np.arange(3) == 0)
    maker = np.eye(12) - shifts.loading @ shifts.response.T
    weights = shifts.response[:, 1] ** 2 / np.diag(maker @ maker.T)
    roots = np.linalg.eigvalsh(maker.T @ np.diag(weights) @ maker)
    np.testing.assert_allclose(
        [found[1, 1], df[1]], [weights @ shifts.residual**2, roots.sum() ** 2 / (roots @ roots)]
    )
    on_device = jax.jit(allow_for_groups)(vcov, shifts, np.arange(3) == 0)
    for one, other in zip(on_device, host := allow_for_groups(vcov, shifts, np.arange(3) == 0), strict=True):
        np.testing.assert_allclose(one, other)
    np.testing.assert_allclose(
        jax.jit(wald_p_value)(coef, host[0], None, host[1]), wald_p_value(coef, host[0], None, host[1])
    )
    assert_lowers_for_cuda(allow_for_groups, vcov, shifts, np.arange(3) == 0)


@pytest.mark.parametrize(("count", "least", "most"), [(38, 0.03, 0.08), (9, 0.01, 0.08), (4, 0, 0.08)])
def test_a_placebo_for_whole_groups_has_its_size(count, least, most):
    rng, rejected = np.random.default_rng(1), []
    for _ in range(600):
        coef, vcov, shifts = regress(*villages(rng, count))
        vcov, df = allow_for_groups(vcov, shifts, np.arange(3) == 0)
        rejected.append(wald_p_value(coef, vcov, df=df)[1:] < 0.05)
    placebo, within = np.mean(rejected, axis=0)
    assert least <= placebo <= most and 0.025 < within < 0.08


def test_two_groups_cannot_tell_and_terms_within_groups_are_left_alone():
    y, x, group = villages(np.random.default_rng(2), 2)
    _, vcov, shifts = regress(y, x, group)
    df = allow_for_groups(vcov, shifts, np.arange(3) == 0)[1]
    assert df[1] < 1 and np.isinf(df[2])
    y, x, group = villages(np.random.default_rng(2), 30, spread=0)
    _, vcov, shifts = regress(y, x[:, [0, 2]], group)
    found, df = allow_for_groups(vcov, shifts, np.arange(2) == 0)
    assert (found == vcov).all() and np.isinf(df).all()
