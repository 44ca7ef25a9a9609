"""Two-stage least squares for the linear-in-means model: the estimate and its variance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import linalg

from jaxnet.errors import ConvergenceError, IdentificationError
from jaxnet.numerics.grouped import sum_by
from jaxnet.peers.kernels.two_stage import allow_for_clusters, influence
from jaxnet.peers.linear_model.equation import Equation, EstimatedRows
from jaxnet.peers.linear_model.instruments import InstrumentBases, orthonormal, unit_length

_ROUNDS = 300


class TwoStage(NamedTuple):
    """2SLS of `y` on `x`, whose projection on the instruments is `fitted`, on the `rows` that are estimated.

    The estimate is `weights`' y. The group `effects` fall by `group_means` times any rise in `coef`.
    """

    rows: EstimatedRows
    outcome: Float[np.ndarray, " n"]  # of every node, with the missing filled in
    y: Float[np.ndarray, " o"]
    x: Float[np.ndarray, "o p"]
    fitted: Float[np.ndarray, "o p"]
    weights: Float[np.ndarray, "o p"]
    first: InstrumentBases
    coef: Float[np.ndarray, " p"]
    residual: Float[np.ndarray, " o"]
    effects: Float[np.ndarray, " groups"]
    group_means: Float[np.ndarray, "groups p"]

    def variance(self) -> tuple[Float[np.ndarray, "p p"], Float[np.ndarray, " p"]]:
        """The sandwich or the jackknife, and the coefficients' own degrees of freedom."""
        equation = self.rows.equation
        if equation.errors.jackknife:
            vcov = self._jackknife()
        else:
            vcov = equation.factor * self.rows.meat(self.weights, self.residual)
        if equation.dependence.cluster is None or equation.group is not None:
            return vcov, np.full(len(vcov), np.inf)
        return allow_for_clusters(
            vcov, equation.dependence, self.weights, self.x, self.residual, equation.intercepts
        )

    def _jackknife(self) -> Float[np.ndarray, "p p"]:
        """(C - 1) / C times the sum of squared changes when each cluster is left out of the second stage."""
        clusters, scale = self.rows.equation.clusters, np.linalg.norm(self.fitted, axis=0)
        assert clusters.codes is not None
        weights, x = self.fitted / scale, self.x / scale
        totals = [
            sum_by(clusters.codes, weights * each[:, None], clusters.size) for each in (*x.T, self.residual)
        ]
        bread = weights.T @ x
        others = bread - np.stack(totals[:-1], axis=-1)
        if np.linalg.cond(others).max() > 1e3 * max(np.linalg.cond(bread), 1e6):
            raise IdentificationError(
                f"Some coefficient rests on one cluster of {clusters.column!r} alone, so the jackknife cannot leave "
                "that cluster out. Remove its term, or give jackknife=False."
            )
        changes = np.linalg.solve(others, totals[-1][:, :, None])[:, :, 0]
        shared = self.rows.shared_meat(np.linalg.solve(bread, weights.T).T, self.residual)
        return (changes.T @ changes * (1 - 1 / clusters.size) + shared) / np.outer(scale, scale)


def least_squares(x: Float[np.ndarray, "n p"], y: Float[np.ndarray, " n"]) -> Float[np.ndarray, " p"]:
    """The coefficients of y on x, in any units."""
    scale = np.linalg.norm(x, axis=0)
    scale = np.where(scale > 0, scale, 1)
    return linalg.lstsq(x / scale, y, cond=1e-11, check_finite=False)[0] / scale


def first_guess(equation: Equation, instruments: Float[np.ndarray, "n k"]) -> Float[np.ndarray, " n"]:
    """The outcomes, with the missing predicted from the instruments."""
    known, outcome = equation.known, equation.outcome
    if not equation.unanswered.any or not equation.endogenous.any():
        return np.nan_to_num(outcome)
    basis = np.column_stack([np.ones(len(known)), equation.columns[:, ~equation.endogenous], instruments])
    return np.where(
        known, outcome, unit_length(basis) @ least_squares(unit_length(basis)[known], outcome[known])
    )


def two_stage(
    equation: Equation,
    instruments: Float[np.ndarray, "n k"],
    outcome: Float[np.ndarray, " n"],
    advance: Callable[[], object] = lambda: None,
) -> TwoStage:
    """2SLS, repeated from a guess at the `outcome` until the missing ones agree with the estimate.

    Each round is a Gauss-Newton step on the moments of the nodes that answered. `advance` is called after it.
    """
    state, share, last = np.zeros((2, len(outcome))), 1.0, np.inf  # the feedback, and the rest of the index
    rows, spread = equation.rows(state[0]), np.nanstd(equation.outcome)
    for number in range(_ROUNDS):
        step = _regress(rows, instruments, outcome)
        if not equation.unanswered.any or not equation.endogenous.any():
            return step
        base = equation.columns[:, ~equation.endogenous] @ step.coef[~equation.endogenous]
        if equation.all_groups is not None:
            base += step.effects[equation.all_groups]
        change = np.stack([equation.feedback(step.coef), base]) - state
        size = np.abs(change[0]).max()
        if number > 1 and size >= last:  # weak instruments can make the steps swing
            share = max(share / 2, 1 / 16)
        state, last = state + share * change, size
        rows = equation.rows(state[0])
        outcome, before = rows.fold.filled(equation.outcome, state[1]), outcome
        if size < 1e-9 and np.abs(outcome - before).max() < 1e-7 * spread:
            return step
        advance()
    raise ConvergenceError(
        "The estimate and the missing outcomes keep moving each other, as they do when the instruments are weak. "
        "Add an attribute that explains the outcome, or leave out a contextual term."
    )


def _regress(
    rows: EstimatedRows, instruments: Float[np.ndarray, "n k"], outcome: Float[np.ndarray, " n"]
) -> TwoStage:
    equation = rows.equation
    endogenous, raw = equation.endogenous, np.column_stack([equation.regressors(outcome), outcome])
    both = rows(raw)
    x, y = both[:, :-1], both[:, -1]
    first = InstrumentBases.of(orthonormal(x[:, ~endogenous]), rows(instruments), x[:, endogenous])
    first.check(pd.Index(equation.system.names)[equation.system.peers_of >= 0])
    fitted = x.copy()
    fitted[:, endogenous] -= first.unexplained
    weights, means = influence(fitted), rows.by_group(rows.fold(raw))
    coef = y @ weights
    effects = means @ np.append(-coef, 1)
    return TwoStage(rows, outcome, y, x, fitted, weights, first, coef, y - x @ coef, effects, means[:, :-1])
