"""Regressors with large means, such as years and their squares, in a basis that rounding does not blur."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

_BLURRED = 1e-8  # an eigenvalue of X'X, at unit scale, below which estimates lose half of their digits
_COLLINEAR = 1e-11  # what rounding can leave of a column that is a combination of others


def better_basis(
    design: Float[np.ndarray, "rows p"], among: Bool[np.ndarray, " p"] | None = None
) -> Float[np.ndarray, "p p"] | None:
    """T such that `design @ T` is well conditioned, if `design` is not and yet has full rank. Otherwise None.

    Each column `among` those marked is taken net of the ones before it. Fit on `design @ T`; the coefficients are
    then T b, with the variance T V T'.
    """
    chosen = np.arange(design.shape[1]) if among is None else np.flatnonzero(among)
    gram = (design.T @ design)[np.ix_(chosen, chosen)]
    scale = np.sqrt(gram.diagonal())
    if len(design) < len(chosen) or not len(chosen) or not (scale > 0).all() or not np.isfinite(scale).all():
        return None
    if np.linalg.eigvalsh(gram / np.outer(scale, scale))[0] > _BLURRED:
        return None
    triangle = np.linalg.qr(design[:, chosen] / scale, mode="r")
    if np.abs(triangle.diagonal()).min() < _COLLINEAR:
        return None
    basis = np.eye(design.shape[1])
    unit = linalg.solve_triangular(triangle / triangle.diagonal()[:, None], np.eye(len(chosen)))
    basis[np.ix_(chosen, chosen)] = unit * scale / scale[:, None]
    return basis
