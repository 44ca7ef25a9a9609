"""Undirected links whose two normal shocks have correlation ρ: the likelihood, and its profile in ρ.

A bilateral link forms with probability Φ₂(index_ij, index_ji; ρ), which is the bivariate probit with partial
observability of Comola (2016), eq. 6. A unilateral one forms with probability 1 - Φ₂(-index_ij, -index_ji; ρ).
Parameters are the coefficients and then ρ.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from jaxnet.errors import ConvergenceError, FormulaError, IdentificationError, check_choice, warn
from jaxnet.inference.inversion import InvertedTest
from jaxnet.links.rules import LinkCounts, LinkOdds, Mirror, PerCell, Rule
from jaxnet.numerics.binary import binomial
from jaxnet.numerics.bivariate import LARGEST_CORRELATION, log_corner, log_corner_slope, log_density
from jaxnet.numerics.sandwich import solve_information
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise
from jaxnet.numerics.shocks import Shocks
from jaxnet.runtime.precision import matmul
from jaxnet.runtime.progress import progress_bar

if TYPE_CHECKING:
    from scipy.interpolate import CubicHermiteSpline

RHO = "rho"
Scalar = Float[Array, ""]

_GRID = (0.3, 0.6, 0.8, 0.93, LARGEST_CORRELATION)  # on each side of zero
_REFINEMENTS = 8
_FLAT = 1e-6  # a range of the profile that is only rounding
_HOPELESS = 100.0  # a climb that stalls this far below the peak cannot bear on the interval
_WIDE = 1.0  # half of all that a correlation can be


def check_correlation(correlation: bool, rule: Rule, shocks: Shocks, names: Sequence[str] = ()) -> None:
    """Refuse `correlation=True` where the model has no such parameter."""
    check_choice("correlation", correlation, (False, True))
    if correlation and rule == "directed":
        raise FormulaError(
            "correlation=True is for undirected links, which two shocks decide together. For directed links, "
            "use reciprocity() on a dyadic fit with node effects."
        )
    if correlation and shocks != "normal":
        raise FormulaError("correlation=True needs normal shocks. Give shocks='normal'.")
    if correlation and RHO in names:
        raise FormulaError(f"With correlation=True, {RHO!r} names the correlation. Rename that column.")


def correlated_probability(own: PerCell, other: PerCell, rho: Scalar, rule: Rule) -> PerCell:
    """The probability of a link, given the index of each side. `other` is `index[mirror]`."""
    if rule == "bilateral":
        return jnp.exp(log_corner(own, other, rho)[0])
    return jnp.exp(log_corner(-own, -other, rho)[1])


def correlated_odds(index: PerCell, mirror: Mirror, rule: Rule, rho: Scalar) -> tuple[LinkOdds, PerCell]:
    """What `rules.link_odds` gives for independent shocks, and the derivative of the log odds in ρ."""
    own = index if rule == "bilateral" else -index  # no unilateral link: both sides decline
    both, not_both = log_corner(own, own[mirror], rho)
    slope = jnp.exp(log_corner_slope(own, own[mirror], rho) - both - not_both)
    in_rho = jnp.exp(log_density(own, own[mirror], rho) - both - not_both)
    if rule == "bilateral":
        return LinkOdds(both, not_both, slope), in_rho
    return LinkOdds(not_both, both, slope), -in_rho


def correlated_slopes(
    index: PerCell, gradient: Float[Array, "cells p"], mirror: Mirror, rule: Rule, rho: Scalar
) -> tuple[LinkOdds, Float[Array, "cells p+1"]]:
    """The odds, and the gradient of each link's log odds in the parameters. Its score is that times G - p."""
    odds, in_rho = correlated_odds(index, mirror, rule, rho)
    one_side = odds.slope[:, None] * gradient
    return odds, jnp.column_stack([one_side + one_side[mirror], in_rho])


def correlated_likelihood(
    index: PerCell,
    gradient: Float[Array, "cells p"],
    counts: LinkCounts,
    mirror: Mirror,
    rule: Rule,
    rho: Scalar,
) -> Evaluation:
    """`rules.link_likelihood` with correlated shocks. The score and the information end with ρ."""
    odds, slopes = correlated_slopes(index, gradient, mirror, rule, rho)
    return binomial(odds.log_p, odds.log_q, slopes, counts.links / 2, counts.observed / 2)


class Correlated(NamedTuple):
    """The `maximum` in the coefficients and ρ, and the `profile`: by `rho`, the `loglik` and its `slope`."""

    maximum: Maximum
    profile: pd.DataFrame


def fit_correlated(
    design: Float[ArrayLike, "cells p"],
    counts: LinkCounts,
    mirror: Mirror,
    rule: Rule,
    start: Float[ArrayLike, " p"],
    progress: bool | None = None,
) -> Correlated:
    """Maximum likelihood with the regressors as given, from `start`, the estimate with independent shocks.

    It loops on the host. Pad with empty cells. Follow it with `correlation_notes`.
    """
    design, counts, mirror = jax.device_put((design, counts, mirror))
    return profile_correlation(
        lambda rho, coef: fit_given_correlation(design, counts, mirror, rule, rho, coef), start, progress
    )


def fit_given_correlation(
    design: Float[ArrayLike, "cells p"],
    counts: LinkCounts,
    mirror: Mirror,
    rule: Rule,
    rho: float,
    start: Float[ArrayLike, " p"],
) -> tuple[Maximum, float]:
    """The maximum over the coefficients, with ρ appended to it, and the slope of the likelihood in ρ there."""

    def evaluate(coef: Array) -> Evaluation:
        return _evaluate(coef, np.float64(rho), design, counts, mirror, rule)

    found = maximise(evaluate, np.asarray(start), solve=_solve, tolerance=1e-5)
    coef: Any = np.append(found.coef, rho)
    whole = found._replace(coef=coef, information=found.information.whole)
    return whole, float(found.information.in_rho)


def profile_correlation(
    fit_at: Callable[[float, np.ndarray], tuple[Maximum, float]],
    start: ArrayLike,
    progress: bool | None = None,
) -> Correlated:
    """Trace the profile likelihood outwards from ρ = 0, and refine its peak and the ends of its 95% interval.

    The profile is often flat, or highest at a limit, where climbing in all parameters at once fails.
    `fit_at(rho, start)` is as `fit_given_correlation`. It may return a stack of maxima, whose mean then counts.
    """
    fits: dict[float, tuple[Maximum, float]] = {}

    def visit(rho: float) -> None:
        nearest = min(fits, key=lambda known: abs(known - rho), default=None)
        maximum, slope = fit_at(
            rho, np.asarray(start if nearest is None else fits[nearest][0].coef[..., :-1])
        )
        highest = max((np.mean(known.loglik) for known, _ in fits.values()), default=-np.inf)
        if not np.all(maximum.converged) and not -np.inf < np.mean(maximum.loglik) < highest - _HOPELESS:
            raise ConvergenceError(
                f"The likelihood did not converge at rho = {rho:.2f}. Simplify the formula, or give "
                "correlation=False."
            )
        fits[rho] = maximum, slope
        bar.update()

    def table() -> pd.DataFrame:
        rows = {rho: (np.mean(maximum.loglik), slope) for rho, (maximum, slope) in sorted(fits.items())}
        return pd.DataFrame.from_dict(rows, "index", columns=["loglik", "slope"]).rename_axis(index=RHO)

    with progress_bar(2 * len(_GRID) + _REFINEMENTS + 3, progress, desc="Profile of rho") as bar:
        for rho in (0.0, *_GRID, *(-each for each in _GRID)):
            visit(rho)
        if np.ptp(table()["loglik"]) < _FLAT:
            raise IdentificationError(
                "'rho' is not identified: the other coefficients fit the links equally well at every "
                "correlation. Add a covariate that differs between the two sides, such as alter(x), or give "
                "correlation=False."
            )
        for _ in range(_REFINEMENTS):
            peak = _peak(_curve(table()))
            if abs(peak - (best := min(fits, key=lambda known: abs(known - peak)))) < 1e-5:
                break
            visit(best := peak)
        for end in profile_test(table()).interval():
            if abs(end) < 1 and min(abs(end - known) for known in fits) > 1e-4:
                visit(end)
        bar.update(bar.total - bar.n)
    return Correlated(fits[best][0], table())


def profile_test(profile: pd.DataFrame, inflation: float = 1.0) -> InvertedTest:
    """The likelihood-ratio test of ρ. An interval that reaches the profile's last value ends at ±1.

    `inflation` is the variance of ρ's estimate over the one that the information implies, if that is larger.
    """
    curve = _curve(profile)
    peak = _peak(curve)

    def z(rho: Any) -> Any:
        return np.sqrt(np.maximum(2 * (curve(peak) - curve(np.clip(rho, *curve.x[[0, -1]]))) / inflation, 0))

    values = np.union1d(curve.x, [-1.0, 1.0])
    return InvertedTest(pd.Series(z(values), values), peak, (-1.0, 1.0), z)


def correlation_notes(profile: pd.DataFrame, inflation: float = 1.0) -> list[str]:
    """A warning if ρ is weakly identified: its 95% interval reaches -1 or 1, or is wider than 1."""
    lower, upper = profile_test(profile, inflation).interval()
    if max(-lower, upper) < 1 and upper - lower <= _WIDE:
        return []
    peak = _peak(_curve(profile))
    limit = f", and the estimate is at its limit of {peak:g}" * (abs(peak) == LARGEST_CORRELATION)
    return [
        warn(
            f"'rho' is weakly identified: its 95% profile interval is {lower:.2f} to {upper:.2f}{limit}. The "
            "other coefficients change scale with it, so their standard errors are rough. Report marginal "
            "effects on links, and compare the fit with correlation=False.",
            "weak-correlation",
        )
    ]


class _Curvature(NamedTuple):
    """What a climb at a fixed ρ carries along: the information in all parameters, and the score in ρ."""

    whole: Array
    in_rho: Array


@functools.partial(jax.jit, static_argnames="rule")
def _evaluate(
    coef: Array, rho: Array, design: Array, counts: LinkCounts, mirror: Mirror, rule: Rule
) -> Evaluation:
    value = correlated_likelihood(matmul(design, coef), design, counts, mirror, rule, rho)
    return Evaluation(value.loglik, value.score[:-1], _Curvature(value.information, value.score[-1]))


def _solve(curvature: _Curvature, score: Array) -> Array:
    return solve_information(curvature.whole[:-1, :-1], score)


def _curve(profile: pd.DataFrame) -> "CubicHermiteSpline":
    from scipy.interpolate import CubicHermiteSpline  # a tenth of a small fit's imports

    loglik = profile["loglik"]
    return CubicHermiteSpline(profile.index, loglik - loglik.max(), profile["slope"])


def _peak(curve: "CubicHermiteSpline") -> float:
    candidates = np.append(curve.x, curve.derivative().roots(extrapolate=False))
    return float(candidates[np.nanargmax(curve(candidates))])
