"""Turn a failed or degenerate fit into an error that names the terms."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxnet.errors import ConvergenceError, IdentificationError, listing
from jaxnet.numerics.arrays import dot, library
from jaxnet.numerics.sandwich import solve_information
from jaxnet.numerics.scoring import Maximum

# The least eigenvalue of a matrix with unit diagonal that rounding cannot explain.
_SINGULAR = 1e-12
# On the way to an infinite estimate, scoring stops with an index whose variance is above 10^10.
_ENDLESS_VARIANCE = 1e7


def collinear_columns(gram: Float[np.ndarray, "p p"]) -> list[int]:
    """The columns in the first linear dependence of X, given X'X; empty if there is none."""
    scale = np.sqrt(np.diagonal(gram))
    if not scale.all():
        return [int(np.argmin(scale))]
    unit = gram / np.outer(scale, scale)
    if not len(unit) or np.linalg.eigvalsh(unit)[0] > _SINGULAR:
        return []
    for size in range(2, len(unit) + 1):
        values, vectors = np.linalg.eigh(unit[:size, :size])
        if values[0] <= _SINGULAR:
            break
    return np.flatnonzero(np.abs(vectors[:, 0]) > 1e-4).tolist()


def in_span(
    columns: Float[np.ndarray, "rows k"], basis: Float[np.ndarray, "rows m"]
) -> Bool[np.ndarray, " k"]:
    """Which `columns` are linear combinations of those of `basis`, in any units."""

    def unit(matrix: np.ndarray) -> np.ndarray:
        length = np.linalg.norm(matrix, axis=0)
        return matrix / np.where(length > 0, length, 1)

    columns, basis = unit(columns), unit(basis)
    return np.linalg.norm(columns - basis @ np.linalg.lstsq(basis, columns, rcond=1e-10)[0], axis=0) < 1e-7


def check_rank(design: Float[np.ndarray, "rows p"], names: Sequence[str], remedy: str = "") -> None:
    """Refuse a design whose columns are collinear."""
    involved = [names[column] for column in collinear_columns(design.T @ design)]
    if len(involved) == 1:
        raise IdentificationError(f"The term {involved[0]!r} is zero throughout. Remove it. {remedy}".strip())
    if involved:
        raise IdentificationError(
            f"The terms {listing(involved, most=10)} are collinear: {involved[-1]!r} is a linear combination "
            f"of the others. Remove one of them. {remedy}".strip()
        )


def check_maximum(maximum: Maximum, design: Float[np.ndarray, "rows p"], names: Sequence[str]) -> None:
    """Refuse a maximum of an index model that is infinite, not unique or not reached.

    `design` holds the rows that enter the likelihood. Under separation the likelihood flattens as some
    indices run to infinity, so the sign of it is an index with an endless variance.
    """
    information, coef = np.asarray(maximum.information), np.asarray(maximum.coef)
    if np.isfinite(maximum.loglik):
        reach = np.abs(design, order="F").max(
            axis=0
        )  # ten times quicker than down the rows of a narrow matrix
        direction = _flat_direction(information, design, reach)
        if direction is not None:
            size = np.abs(direction) * reach
            involved = [name for name, part in zip(names, size, strict=True) if part > 1e-3 * size.max()]
            moved = np.abs(design @ direction)
            diverged = np.abs(design[moved > 1e-3 * moved.max()] @ coef).max(initial=0) > 5
            raise IdentificationError(_separation(involved) if diverged else _ridge(involved))
    if not maximum.converged:
        raise ConvergenceError(
            f"The likelihood did not converge in {int(maximum.steps)} steps. It is probably almost flat: "
            "remove terms that nearly repeat others, or simplify the formula."
        )


def is_identified(
    information: Float[Array, "p p"], design: Float[Array | np.ndarray, "rows p"]
) -> Bool[Array, ""]:
    """The same test as a flag, for kernels. Rows that do not enter the likelihood must be zero."""
    xp = library(information, design)
    inverse = solve_information(information, xp.eye(len(information), dtype=information.dtype))
    index_variance = xp.sum(dot(design, inverse) * design, axis=1)
    inflation = xp.where(xp.diagonal(information) > 0, xp.diagonal(inverse * information), xp.inf)
    limits = (_ENDLESS_VARIANCE, 1 / _SINGULAR) if inverse.dtype == xp.float64 else (1e3, 1e5)
    return (xp.max(index_variance) < limits[0]) & (xp.max(inflation) < limits[1])


def _flat_direction(information: np.ndarray, design: np.ndarray, reach: np.ndarray) -> np.ndarray | None:
    """A change of coefficients that moves some index and leaves the likelihood as it is."""
    scale = np.sqrt(np.maximum(np.diagonal(information), 1e-30 * reach**2))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    root = vectors / scale[:, None] / np.sqrt(np.maximum(values, 1e-16))
    loadings = design @ root
    variance = np.einsum("ij,ij->i", loadings, loadings)
    if variance.max() > _ENDLESS_VARIANCE:
        return root @ loadings[np.argmax(variance)]
    return root[:, 0] if values[0] < _SINGULAR else None


def _separation(terms: list[str]) -> str:
    cause = f"the term {terms[0]!r}" if len(terms) == 1 else f"a combination of {listing(terms, most=10)}"
    return (
        f"Separation: {cause} predicts some outcomes perfectly, so the estimate does not exist (it is "
        "infinite). Remove a term, or merge its rare categories."
    )


def _ridge(terms: list[str]) -> str:
    return (
        f"The terms {listing(terms, most=10)} are not identified: the likelihood is flat along a combination "
        "of them. Remove one of them."
    )
