"""Post-lasso with the plug-in penalty (Belloni and Chernozhukov, 2013), for many outcomes at once."""

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxnet.runtime.chunks import chunks

_SLACK, _LEVEL = 1.1, 0.05
_PENALTY_UPDATES, _MOST_STEPS = 2, 2000


def post_lasso(x: np.ndarray, y: Float[np.ndarray, "rows outcomes"]) -> Float[np.ndarray, "columns outcomes"]:
    """Slopes of least squares with an intercept on the columns that the lasso selects for each outcome.

    On standardised columns the penalty is 1.1 σ Φ⁻¹(1 - 0.05 / 2k) / √rows. The noise σ starts as the outcome's
    standard deviation, and is then taken from the residuals.
    """
    rows, y = len(x), y - y.mean(axis=0)
    mean, gram, moments = x.mean(axis=0), np.zeros((x.shape[1],) * 2), np.zeros((x.shape[1], y.shape[1]))
    for part in chunks(rows, 8 * x.shape[1]):  # x may be a large table of bits
        centred = x[part] - mean
        gram += centred.T @ centred / rows
        moments += centred.T @ y[part] / rows
    scale = np.sqrt(np.diagonal(gram))
    scale = np.where(scale > 0, scale, np.inf)
    gram, moments = gram / np.outer(scale, scale), moments / scale[:, None]

    slopes, quantile = np.zeros_like(moments), -special.ndtri(_LEVEL / (2 * len(gram)))
    for _ in range(_PENALTY_UPDATES):
        noise = np.sqrt(np.maximum(y.var(axis=0) - np.sum(slopes * moments, axis=0), 0))
        selected = lasso(gram, moments, _SLACK * noise * quantile / np.sqrt(rows)) != 0
        slopes[:] = 0
        for outcome, kept in enumerate(selected.T):
            slopes[kept, outcome] = np.linalg.lstsq(gram[np.ix_(kept, kept)], moments[kept, outcome])[0]
    return slopes / scale[:, None]


def lasso(
    gram: Float[np.ndarray, "k k"],
    moments: Float[np.ndarray, "k outcomes"],
    penalty: Float[np.ndarray, " outcomes"],
) -> Float[np.ndarray, "k outcomes"]:
    """Minimise b'Gb / 2 - m'b + penalty |b|₁ for each outcome, by accelerated proximal steps."""
    step = 1 / max(np.abs(gram).sum(axis=0).max(), 1)
    slopes = ahead = np.zeros_like(moments)
    for number in range(_MOST_STEPS):
        moved = ahead - step * (gram @ ahead - moments)
        shrunk = np.sign(moved) * np.maximum(np.abs(moved) - step * penalty, 0)
        if np.all(np.abs(shrunk - ahead) <= 1e-4 * step * penalty):
            return shrunk
        slopes, ahead = shrunk, shrunk + number / (number + 3) * (shrunk - slopes)
    return slopes
