"""What can go wrong in a dyadic fit, each with its message."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from jaxnet.dyadic.kernels.estimates import Estimates
from jaxnet.errors import FormulaError, listing, warn


def require_symmetry(names: Sequence[str], lopsided: Bool[np.ndarray, " p"]) -> None:
    """Refuse regressors of an undirected link that depend on which end comes first."""
    if lopsided.any():
        raise FormulaError(
            f"An undirected link has no first end, but the value of {listing(np.asarray(names)[lopsided])} "
            "changes when the ends swap. Use symmetric terms, such as I(ego(x) + alter(x)), absdiff(x) and "
            "same(x), or let each side decide with jaxnet.games.fit."
        )


_LARGE_CORRECTION = 3  # in standard errors


def correction_notes(names: Sequence[str], estimates: Estimates) -> list[str]:
    """Warn where a correction of first order may not be enough."""
    notes = []
    if (
        large := np.abs(estimates.bias[:-1]) > _LARGE_CORRECTION * estimates.vcov.diagonal()[:-1] ** 0.5
    ).any():
        notes.append(
            warn(
                f"The bias correction moved {listing(np.asarray(names)[large])} by over {_LARGE_CORRECTION} "
                "standard errors, so the bias that remains may matter. tetrad_logit() needs no correction."
            )
        )
    return notes


def drift_notes(names: Sequence[str], feature: Sequence[int], estimates: Estimates) -> list[str]:
    """Warn where networks drawn with a statistic's coefficient do not give that coefficient back."""
    gap = np.abs(estimates.bias[:-1]) / estimates.vcov.diagonal()[:-1] ** 0.5 * (np.asarray(feature) >= 0)
    if gap[worst := int(np.argmax(gap))] <= 1:
        return []
    value, drawn = estimates.value[worst], estimates.value[worst] + estimates.bias[worst]
    return [
        warn(
            f"Networks drawn with {names[worst]!r} at {value:.3g} give estimates of {drawn:.3g} on average. Read "
            "the coefficient as an association given the other links, not as the taste that formed them."
        )
    ]
