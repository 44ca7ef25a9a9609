"""Each network term's test at any value, and the value that it rejects least."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from jaxnet.games.estimators.instruments import WEAK_F, InstrumentedGame
from jaxnet.games.kernels.moments import MomentSolution
from jaxnet.games.kernels.robust import Layers
from jaxnet.inference.inversion import stack_curves, trace_test
from jaxnet.inference.tables import critical_value
from jaxnet.runtime.progress import progress_bar

_SCAN = (0.15, 0.35, 0.65)  # shares of the reach, on each side of zero


@dataclass(eq=False)
class TermTest:
    """The test of one column. Each solve starts from the nearest so far, moved along its tangent."""

    game: InstrumentedGame
    column: int
    solved: list[MomentSolution] = field(default_factory=list)

    def __call__(self, value: float) -> float:
        """The size of the normal statistic, or NaN if the other coefficients cannot be fitted at this value."""
        if any(each.coef[self.column] == value and each.is_root for each in self.solved):
            return 0.0
        found = self.solve(value)
        return self.game.test(found, self.column)[0] if found.converged else np.nan

    def solve(self, value: float) -> MomentSolution:
        """The other coefficients at this value."""
        column, starts = self.column, [np.asarray(self.game.sources.plain.maximum.coef)]
        if self.solved:
            near = min(self.solved, key=lambda each: abs(each.coef[column] - value))
            tangent = near.curvature[:, column] / near.curvature[column, column]
            starts.insert(int(value == 0), np.asarray(near.coef + (value - near.coef[column]) * tangent))
        for start in starts:
            found = self.game.solve(np.where(np.arange(len(start)) == column, value, start), column)
            if found.converged:
                self.solved.append(found._replace(fitted=None))  # type: ignore[arg-type]
                break
        return found

    @cached_property
    def reach(self) -> float:
        """The value past which the term alone would spread the index as widely as the shock does."""
        layout, beliefs = self.game.observed.layout, self.game.sources.plain.beliefs
        regressor = (
            layout.design.matrix[:, self.column]
            * layout.trimmed(beliefs)[:, layout.game.feature_of[self.column]]
        )
        return float(np.cov(regressor, aweights=layout.cells.pairs, ddof=0) ** -0.5)

    def least_rejected(self) -> tuple[float, float] | None:
        """The least statistic within reach, and its value. None if the test has no such preference.

        That is so if it bounds the value on neither side, or accepts zero and does better the further it goes.
        """
        at_zero, usual, ends = self.solve(0.0), critical_value(0.95), (-self.reach, self.reach)
        statistic, se = self.game.test(at_zero, self.column) if at_zero.converged else (np.nan, 0.0)
        # Far values are slow to solve at, so the plainest signs of a flat test come first.
        if statistic < usual / 2 and se > self.reach:
            return None
        sizes = {end: self(end) for end in ends}
        if not any(size > usual for size in sizes.values()):
            return None
        sizes |= {0.0: statistic} | {value: self(value) for value in np.outer(ends, _SCAN).ravel()}
        curve = pd.Series(sizes).dropna().sort_index()
        if (best := curve.argmin()) in (0, len(curve) - 1):
            return (curve.iloc[best], curve.index[best]) if sizes[0.0] > usual else None
        from scipy import optimize

        bounds, precision = curve.index[[best - 1, best + 1]], {"xatol": 0.02 * self.reach}
        found = optimize.minimize_scalar(
            lambda value: np.fmin(self(value), 99), bounds=bounds, options=precision
        )
        return min((found.fun, found.x), (curve.iloc[best], curve.index[best]))


def trace_tests(
    game: InstrumentedGame, centre: MomentSolution, parts: Layers, progress: bool | None
) -> pd.Series | None:
    """The curve of each network term's test, outwards from a solution whose variance is in `parts`."""
    se, curves = np.sqrt(parts.variances() if game.choice.vcov == "robust" else parts.links.diagonal()), {}
    for column in progress_bar(len(game.columns), progress, iterable=game.columns, desc="Inverting tests"):
        test, strong = TermTest(game, column, [centre]), game.strength[column] >= WEAK_F
        curve = trace_test(test, float(centre.coef[column]), se[column], test.reach, strong)
        curves[game.observed.layout.names[column]] = curve
    return stack_curves(curves)
