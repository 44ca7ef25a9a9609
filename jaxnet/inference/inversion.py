"""Intervals by inverting a test: the values of a coefficient that it does not reject.

The test is traced once, as a curve of `value` against `z`, the size of a normal statistic with the same p-value.
Any level's interval is then read off that curve, so a saved result needs nothing else.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from jaxnet.inference.tables import critical_value

_BEYOND_DOUBT = 4.0  # the test is not followed past this
_NO_EVIDENCE = 0.67  # a value with a smaller statistic is in every interval from 50% up
_MOST_POINTS = 24  # on each side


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


def inverted_interval(curve: pd.Series, level: float) -> tuple[float, float]:
    """The least interval that holds every value not rejected. An end is infinite if the last value tried is one.

    If all that were tried are rejected, the others lie farther out, on a side unknown.
    """
    values, z, critical = curve.index.to_numpy(), curve.to_numpy(), critical_value(level)
    if not len(kept := np.flatnonzero(z <= critical)):
        return -np.inf, np.inf

    def end(inside: int, sign: int) -> float:
        if not 0 <= (outside := inside + sign) < len(z):
            if z[inside] < _BEYOND_DOUBT:
                return sign * np.inf
            centre = values[np.argmin(z)]
            return float(centre + (values[inside] - centre) * critical / z[inside])
        return float(np.interp(critical, z[[inside, outside]], values[[inside, outside]]))

    return end(kept[0], -1), end(kept[-1], 1)


def size_at_zero(curve: pd.Series, alone: bool) -> float:
    """The test of zero: its own if the term is `alone`, and otherwise the least interval's that holds zero.

    Other network terms are estimated under the hypothesis. If they are weakly identified too, the test at one value
    rejects too often, while the interval still covers.
    """
    if not curve.min() <= critical_value(0.95):  # a test that rejects everything says nothing about zero
        return np.nan
    values, z = curve.index.to_numpy(), curve.to_numpy()
    own = np.interp(0, values, z)  # if the test failed there, that of its neighbours
    return float(own if alone else max(z[side].min(initial=own) for side in (values < 0, values > 0)))


def with_inverted_tests(table: pd.DataFrame, curves: pd.Series, level: float) -> pd.DataFrame:
    """An inference table whose `z`, `p_value` and limits come from the curves, for each term that has one."""
    table, terms = table.copy(), curves.index.unique(0)
    for term in terms:
        z = size_at_zero(curves[term], alone=len(terms) == 1)
        row = (
            np.copysign(z, table.loc[term, "estimate"]),
            2 * special.ndtr(-z),
            *inverted_interval(curves[term], level),
        )
        table.loc[term, ["z", "p_value", "lower", "upper"]] = row
    return table
