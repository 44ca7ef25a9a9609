"""Tests of the linear-in-means model: of its instruments, of the need for them, and of its controls."""

import numpy as np
from scipy import linalg, sparse

from jaxnet.inference.wald import WaldTest
from jaxnet.peers.kernels.two_stage import net_of
from jaxnet.peers.linear_model.instruments import orthonormal, unit_length
from jaxnet.peers.linear_model.two_stage import TwoStage, least_squares


def overidentification(fit: TwoStage) -> tuple[WaldTest | None, WaldTest | None]:
    """Hansen's and Sargan's tests that the spare instruments are unrelated to the errors."""
    first = fit.first
    if not first.loadings.shape[1] or _is_exact(fit):
        return None, None
    spare = first.excluded @ linalg.null_space(unit_length(first.loadings).T)
    if not spare.shape[1]:
        return None, None
    rows = len(fit.y) - len(fit.effects)
    sargan = WaldTest.of(rows * np.sum((fit.residual @ spare) ** 2) / np.sum(fit.residual**2), spare.shape[1])
    return fit.rows.score_test(spare, fit.residual), sargan if fit.rows.equation.known.all() else None


def endogeneity(fit: TwoStage) -> tuple[WaldTest | None, WaldTest | None]:
    """A robust test that least squares would do, and Wu and Hausman's.

    Both ask whether the first stage's residuals v explain the outcome. But v_i holds the shocks of i's peers, so
    the terms v_i ε_i and v_j ε_j of a mutual link are the same product twice. Only the first test counts that.
    """
    equation, v = fit.rows.equation, fit.first.unexplained
    count, spare = v.shape[1], len(fit.y) - len(fit.effects) - len(fit.coef) - v.shape[1]
    if not count or spare < 1 or _is_exact(fit):
        return None, None
    basis = orthonormal(fit.x)
    errors, weights = net_of(basis, fit.y), net_of(basis, v)
    if (np.linalg.norm(weights, axis=0) < 1e-8 * np.linalg.norm(fit.first.target, axis=0)).any():
        return None, None  # the instruments reproduce a regressor
    explained = np.sum((errors @ orthonormal(weights)) ** 2)
    classical = WaldTest.of(spare * explained / (errors @ errors - explained), count, spare)

    mutual = equation.system.mean.multiply(equation.system.mean.T).tocoo()
    mutual = sparse.csr_array(
        (mutual.data * equation.apart(mutual.row, mutual.col), (mutual.row, mutual.col)), mutual.shape
    )
    kept = np.eye(count) - np.linalg.solve(basis.T @ fit.x, basis.T @ v)[equation.endogenous]
    exposure = equation.columns[:, equation.endogenous] @ kept
    exposure[equation.known] *= errors[:, None] ** 2
    exposure[~equation.known] = 0
    robust = fit.rows.score_test(weights, errors, exposure.T @ (mutual @ exposure))
    return robust, classical if equation.known.all() else None


def controls_matter(fit: TwoStage, tested: slice) -> WaldTest | None:
    """A score test that these coefficients are zero."""
    x, fitted = (np.delete(part, tested, axis=1) for part in (fit.x, fit.fitted))
    errors = fit.y - x @ least_squares(fitted, fit.y)
    return fit.rows.score_test(net_of(orthonormal(fitted), fit.x[:, tested]), errors)


def _is_exact(fit: TwoStage) -> bool:
    return bool(np.linalg.norm(fit.residual) < 1e-10 * np.linalg.norm(fit.y))
