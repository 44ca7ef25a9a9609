"""The simulated test for a statistic that is a small count, or at its bound, where a Wald interval fails."""

import numpy as np
import pandas as pd
from scipy import special

from jaxnet.ergm.host.solving import Solved
from jaxnet.ergm.kernels.estimator import free_inverse
from jaxnet.ergm.kernels.scores import NoEffects

_RECORDS, _MOST_RUNS = 1024, 7  # for each run, and on each side
_DECIDED, _BEYOND_DOUBT = 2.7, 4.0
_COARSE = 0.6  # one event's share of a standard deviation, past which the statistic is far from normal
_NEARBY = np.linspace(-0.6, 1.2, 7)  # the values that one run is weighted to, in standard deviations


def rare_columns(solved: Solved, clustered: bool) -> np.ndarray:
    """The statistics at a bound, and the network terms of a plain likelihood that rest on a few events."""
    found, tables = solved.found, solved.scorer.chain.spec.tables  # type: ignore[attr-defined]
    event = np.zeros(len(found.coef))
    for over, column, worth in zip(tables.over, tables.column, tables.worth, strict=True):
        event[column] += abs(worth[1] - worth[0]) * (
            3 if over == "links" else 1
        )  # a triangle has three links
    coarse = (event * np.sqrt(found.vcov.diagonal()) > _COARSE) & _can_be_weighted(solved) & (not clustered)
    return np.flatnonzero(found.free & (coarse | (found.reach.bound != 0)))


def _can_be_weighted(solved: Solved) -> bool:
    return isinstance(solved.scorer, NoEffects) and not solved.scorer.chain.has_gaps


def simulated_test(solved: Solved, column: int) -> pd.Series:
    """`z` at values of one coefficient, from the rank of the observed statistic among those drawn at that value.

    The other coefficients follow, so as to match their own statistics. Off a bound, what is ranked is the part of the
    statistic that theirs do not predict. Ties count for half.
    """
    scorer, found, _ = solved
    estimate, bound, se = found.coef[column], found.reach.bound[column], found.vcov[column, column] ** 0.5
    others, curve = found.free & (np.arange(len(found.coef)) != column), {estimate: 0.0}
    thin, nearby = int(found.memory // 2) + 1, _NEARBY if _can_be_weighted(solved) else np.zeros(1)
    for sign in (-bound,) if bound else (-1, 1):
        state, z, last = scorer.fork(found.state, 0), 0.0, estimate
        coef = found.coef + sign * found.vcov[column] / se * (0.4 + nearby[-1] * (0.3 if bound else 0.8))
        for _ in range(_MOST_RUNS):
            state, run = scorer.scores(scorer.gap(state, coef, 20 * thin)[0], coef, _RECORDS, thin)
            follow = np.nan_to_num(free_inverse(information := run.information.sum(axis=0), others))
            direction = np.eye(len(coef))[column] - follow @ information[column]
            stride = sign * direction / max((run.gaps @ direction).std(), 0.3 / se)
            ranked = sign * (run.gaps[:, column] if bound else run.gaps @ direction)
            below = (ranked < -1e-6) + (np.abs(ranked) <= 1e-6) / 2
            for step in nearby:
                if sign * ((value := coef[column] + step * stride[column]) - last) > 0 and z < _DECIDED:
                    tail = special.softmax(step * run.gaps @ stride) @ below
                    last, z = value, float(np.clip(-special.ndtri(tail), z, _BEYOND_DOUBT))
                    curve[value] = z
            if z >= _DECIDED:  # thinner tails cannot be counted, so the curve goes on in a line
                curve[estimate + (last - estimate) * (_BEYOND_DOUBT + 1) / z] = _BEYOND_DOUBT + 1
                break
            coef = coef + (0.4 + nearby[-1]) * stride - follow @ run.gaps.mean(axis=0)
    return pd.Series(curve).sort_index()
