"""What can go wrong in a dyadic fit, each with its message."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxnet.dyadic.kernels.estimates import Estimates
from jaxnet.dyadic.options import DyadicOptions
from jaxnet.errors import FormulaError, IdentificationError, listing, warn
from jaxnet.formula.pair_formula import PairFormula

ABSORBED = 1e-11  # of a regressor's sum of squares: what rounding may leave of it
_LARGE_CORRECTION = 3  # in standard errors
_INFLATION = 0.2  # over a group's nodes: the relative bias left where sociability has a spread of 0.3


def require_symmetry(names: Sequence[str], lopsided: Bool[np.ndarray, " p"]) -> None:
    """Refuse regressors of an undirected link that depend on which end comes first."""
    if lopsided.any():
        raise FormulaError(
            f"An undirected link has no first end, but the value of {listing(np.asarray(names)[lopsided])} "
            "changes when the ends swap. Use symmetric terms, such as I(ego(x) + alter(x)), absdiff(x) and "
            "same(x), or let each side decide with jaxnet.games.fit."
        )


def refuse_absorbed(
    names: Sequence[str] | np.ndarray,
    net_squares: Float[np.ndarray, "p p"],
    squares: Float[np.ndarray, " p"],
    kind: str,
) -> None:
    """Refuse regressors that this `kind` of effects absorb, given their squares net of those and as they are."""
    scale, names = np.sqrt(np.where(squares > 0, squares, 1)), np.asarray(names)
    unit = net_squares / np.outer(scale, scale)
    if len(absorbed := names[unit.diagonal() < ABSORBED]):
        raise IdentificationError(
            f"The {kind} effects absorb {listing(absorbed, most=10)}: on the pairs in use, each such term is a sum "
            "of effects. Remove it, or fit without them."
        )
    values, vectors = np.linalg.eigh(unit)
    if values.min(initial=1) < ABSORBED:
        raise IdentificationError(
            f"The terms {listing(names[np.abs(vectors[:, 0]) > 1e-4], most=10)} are collinear with each other or "
            f"with the {kind} effects, which absorb a combination of them. Remove one of them."
        )


def correction_notes(names: Sequence[str], estimates: Estimates, options: DyadicOptions) -> list[str]:
    """Warn where a correction of first order may not be enough."""
    large = np.abs(estimates.bias[:-1]) > _LARGE_CORRECTION * estimates.vcov.diagonal()[:-1] ** 0.5
    if not large.any():
        return []
    text = (
        f"The bias correction moved {listing(np.asarray(names)[large])} by over {_LARGE_CORRECTION} standard errors, "
        "so the bias that remains may matter."
    )
    remedy = "" if options.pair_effects else " tetrad_logit() needs no correction."
    return [warn(text + remedy, "large-correction")]


def small_group_notes(estimates: Estimates, sizes: np.ndarray) -> list[str]:
    """Warn where the bias that the correction for group effects leaves could pass half a standard error."""
    size = np.average(sizes, weights=sizes * (sizes - 1))
    z = np.abs(estimates.value[:-1]) / estimates.vcov.diagonal()[:-1] ** 0.5
    if not np.any(z * _INFLATION / size > 0.5):
        return []
    text = (
        f"The groups have about {size:.0f} nodes each. The bias correction takes a group's links as independent, so if "
        f"its nodes differ in sociability, the coefficients may still be {_INFLATION / size:.0%} too large in size, "
        'which matters beside these standard errors. link="linear" and tetrad_logit() have no such bias.'
    )
    return [warn(text, "small-groups")]


def pseudo_likelihood_notes(formula: PairFormula) -> list[str]:
    """Warn that the coefficient of a count of shared partners is no taste."""
    names = [f"{call.name}()" for call in formula.statistics if call.name in ("common_friends", "two_paths")]
    if not names:
        return []
    text = (
        f"The coefficient of {' and '.join(dict.fromkeys(names))} comes from a pseudo-likelihood, and can lie far from "
        "the taste for closing triangles. To estimate that taste, use jaxnet.ergm.fit with gwesp() or triangles()."
    )
    return [warn(text, "pseudo-likelihood")]


def drift_notes(names: Sequence[str], feature: Sequence[int], estimates: Estimates) -> list[str]:
    """Warn where networks drawn with a statistic's coefficient do not give that coefficient back."""
    gap = np.abs(estimates.bias[:-1]) / estimates.vcov.diagonal()[:-1] ** 0.5 * (np.asarray(feature) >= 0)
    if gap[worst := int(np.argmax(gap))] <= 1:
        return []
    value, drawn = estimates.value[worst], estimates.value[worst] + estimates.bias[worst]
    return [
        warn(
            f"Networks drawn with {names[worst]!r} at {value:.3g} give estimates of {drawn:.3g} on average. Read "
            "the coefficient as an association given the other links, not as the taste that formed them.",
            "bootstrap-drift",
        )
    ]
