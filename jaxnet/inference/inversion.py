"""A test that is inverted into an interval: the values of a coefficient that it does not reject.

The test is traced once, as a curve of `value` against `z`, the size of a normal statistic with the same p-value.
Every interval and p-value is then read off that curve, so they agree, and a saved result needs nothing else.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from jaxnet.inference.tables import critical_value

_BEYOND_DOUBT = 4.0  # the test is not followed past this
_NO_EVIDENCE = 0.67  # a value with a smaller statistic is in every interval from 50% up
_MOST_POINTS = 24  # on each side
_FAR = 1e6  # how many times further a decided curve is carried on


@dataclass(frozen=True, eq=False)
class InvertedTest:
    """One verdict on one coefficient: its interval at any level, and the p-value of any value.

    Attributes:
        curve: `z` at sorted values. It is linear between them, and beyond them level unless it had passed doubt.
        estimate: It lies in every interval. If the equations had no root there, its own z² is taken off the curve's.
        limits: The ends of the coefficient's range, such as ±1 for a correlation.
        exact: `z` at any value, if that is cheap. It replaces the straight lines between the curve's points.
    """

    curve: pd.Series
    estimate: float
    limits: tuple[float, float] = (-np.inf, np.inf)
    exact: Callable[[float], float] | None = None

    def size(self, value: float) -> float:
        """The `z` of the narrowest interval that holds the value: the larger of the least on its two sides."""
        values, z = self._points
        own = self._at(value)
        return float(max(z[side].min(initial=own) for side in (values < value, values > value)))

    def p_value(self, value: float = 0.0) -> float:
        """One less the level of that interval."""
        return float(2 * special.ndtr(-self.size(value)))

    def pieces(self, level: float = 0.95) -> list[tuple[float, float]]:
        """The stretches of values that are not rejected. A weak instrument can leave two rays."""
        z, critical = self._points[1], critical_value(level)
        kept = z <= critical
        ends = [self._crossing(int(k), critical) for k in np.flatnonzero(kept[1:] != kept[:-1])]
        ends = [*self.limits[:1] * int(kept[0]), *ends, *self.limits[1:] * int(kept[-1])]
        ends = np.clip(ends, *self.limits).tolist()
        return list(zip(ends[::2], ends[1::2], strict=True))

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The least interval that holds all the pieces."""
        pieces = self.pieces(level)
        return pieces[0][0], pieces[-1][1]

    def row(self, level: float = 0.95) -> tuple[float, float, float, float]:
        """`z`, `p_value`, `lower` and `upper`, for a table."""
        return float(np.copysign(self.size(0.0), self.estimate)), self.p_value(), *self.interval(level)

    @cached_property
    def _floor(self) -> float:
        own = (
            self.exact(self.estimate)
            if self.exact
            else np.interp(self.estimate, self.curve.index, self.curve)
        )
        # A test that rejects even the estimate rejects the model, and says nothing about the coefficient.
        return float(own) if own <= critical_value(0.95) else np.inf

    def _net(self, z: np.ndarray | float) -> np.ndarray:
        return np.sqrt(np.fmax(np.square(z) - self._floor**2, 0))

    @cached_property
    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        points = dict(zip(self.curve.index, self._net(self.curve.to_numpy()), strict=True)) | {
            self.estimate: 0.0
        }
        for end in self.curve.index[[0, -1]]:
            if self.curve[end] >= _BEYOND_DOUBT and end not in self.limits:
                points[self.estimate + _FAR * (end - self.estimate)] = _FAR * points[end]
        values, z = np.array(sorted(points.items())).T
        return values, z

    def _at(self, value: float) -> float:
        if self.exact is not None and self.curve.index[0] <= value <= self.curve.index[-1]:
            return float(self._net(self.exact(value)))
        return float(np.interp(value, *self._points))

    def _crossing(self, k: int, critical: float) -> float:
        (low, high), (first, second) = (each[k : k + 2] for each in self._points)
        if self.exact is None or (self._at(low) - critical) * (self._at(high) - critical) > 0:
            return float(low + (high - low) * (critical - first) / (second - first))
        from scipy import optimize

        return optimize.brentq(lambda value: self._at(value) - critical, low, high, xtol=1e-12 * (high - low))


def stack_curves(curves: Mapping[str, pd.Series]) -> pd.Series | None:
    """Curves by term, as a fit stores them."""
    return pd.concat(curves, names=["term", "value"]) if curves else None


def normal_size(statistic: float, df: float) -> float:
    """The size of the normal statistic that has the p-value of this t statistic."""
    tail = special.stdtr(min(df, 1e9), -abs(statistic))
    return float(-special.ndtri(tail)) if tail > 1e-300 else abs(statistic)


def trace_test(
    test: Callable[[float], float], estimate: float, se: float, reach: float, strong: bool
) -> pd.Series:
    """`test(value)` at zero, and outwards from the estimate to `reach` beyond both. NaN marks a failure.

    A weak instrument's test can reject for a while and then stop, and those far values count. With a `strong` one
    that happens only where the model is so wrong that its residuals swamp the test, so a rejection stands.
    """
    curve, usual = {0.0: test(0.0)}, critical_value(0.95)
    # Where the whole range is a small part of one standard error, there is no end to look for.
    flat = se > 4 * (reach + abs(estimate))
    if not (flat and curve[0.0] < _NO_EVIDENCE):
        curve[estimate] = test(estimate)
    for sign in () if flat and np.fmax.reduce(list(curve.values())) < _NO_EVIDENCE else (-1, 1):
        farthest = reach + max(-sign * estimate, 0)
        distance, z, step = 0.0, curve[estimate], min(se, farthest / 8)
        for _ in range(_MOST_POINTS):
            before, distance = (distance, z), min(distance + step, farthest)
            z = test(estimate + sign * distance)
            z = curve[estimate + sign * distance] = max(z, before[1]) if strong and before[1] > usual else z
            if before[1] < usual < z:  # one more point makes the usual interval's end nearly exact
                between = estimate + sign * np.interp(usual, [before[1], z], [before[0], distance])
                curve[between] = test(between)
            if not z < _BEYOND_DOUBT or distance == farthest:
                break
            step *= 3 if z > 2.7 else np.clip(1 / max(abs(z - before[1]), 1e-9), 0.5, 2)
    values = sorted(value for value, z in curve.items() if not np.isnan(z)) or [0.0]
    return pd.Series([curve[value] for value in values], pd.Index(values, float, name="value"), float, "z")
