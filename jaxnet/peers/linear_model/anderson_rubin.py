"""An interval for the peer effect that holds however weak the instruments (Anderson and Rubin 1949)."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import optimize

from jaxnet.errors import IdentificationError, warn
from jaxnet.inference.tables import tail_probability
from jaxnet.peers.linear_model.equation import Equation
from jaxnet.peers.linear_model.instruments import InstrumentBases, orthonormal, unit_length
from jaxnet.peers.survey.weights import feedback_bound
from jaxnet.runtime.progress import progress_bar

_POINTS = 61


class AndersonRubin:
    """At the true γ, y - γWy is a regression on the other terms, in which the instruments have no place."""

    def __init__(
        self, equation: Equation, instruments: Float[np.ndarray, "n k"], steps: Float[np.ndarray, "n s"]
    ):
        self.equation, self.instruments, self.steps = equation, instruments, unit_length(steps)
        self.factor = equation.columns[:, equation.endogenous][:, 0]
        # Solving out the missing outcomes removes them, whatever stands in their place.
        outcome = np.nan_to_num(equation.outcome)
        self.sides = np.column_stack([outcome, self.factor * (equation.system.mean @ outcome)])
        self._first: InstrumentBases | None = None

    def p_value(self, value: float) -> float:
        """Of the hypothesis that the peer effect has this value."""
        equation = self.equation
        rows = equation.rows(value * self.factor)
        if self._first is None or equation.unanswered.any:
            included = orthonormal(rows(equation.columns[:, ~equation.endogenous]))
            self._first = InstrumentBases.of(included, rows(self.instruments), rows(self.sides)).without(
                rows(self.steps)
            )
        excluded = self._first.excluded
        if not excluded.shape[1]:
            return 1.0
        if (test := rows.score_test(excluded, self._first.target @ [1, -value])) is None:
            raise IdentificationError(
                f"The interval tests {excluded.shape[1]} instruments at once, and too few clusters or nodes inform "
                "them. Fit with finer clusters or none, or with fewer attributes."
            )
        return test.p_value

    def interval(self, estimate: float, se: float, level: float, progress: bool | None) -> pd.DataFrame:
        """The values that the test does not reject, one row for each stretch of them."""
        size = 2 * tail_probability(level)
        # Even steps in this angle are fine near the estimate, and still reach the ends of the line.
        ends = np.array([-1, 1]) * np.inf
        if self.equation.unanswered.any:
            ends = np.array([-0.99, 0.99]) / max(
                feedback_bound(self.equation.system.mean, self.factor), 1e-12
            )
            estimate = float(np.clip(estimate, *ends))
        first, last = np.arctan((ends - estimate) / (2 * se))
        angles = np.union1d(np.linspace(first, last, _POINTS), [0.0])

        def value(angle: float) -> float:
            return estimate + 2 * se * np.tan(angle)

        def margin(angle: float) -> float:
            return self.p_value(value(angle)) - size

        inside = np.array(
            [margin(angle) >= 0 for angle in progress_bar(len(angles), progress, iterable=angles)]
        )
        crossings = [
            value(optimize.brentq(margin, angles[k], angles[k + 1], xtol=1e-9))
            for k in np.flatnonzero(inside[1:] != inside[:-1])
        ]
        limits = np.concatenate([ends[:1][inside[:1]], crossings, ends[1:][inside[-1:]]])
        if not len(limits):
            warn(
                "The interval is empty: at every peer effect the instruments still explain the outcome. That "
                "rejects the model. A contextual term may be missing.",
                "empty-interval",
            )
        return pd.DataFrame(limits.reshape(-1, 2), columns=["lower", "upper"])
