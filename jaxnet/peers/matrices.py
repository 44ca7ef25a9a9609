"""Between the kernels and the host."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnet.errors import ConvergenceError
from jaxnet.numerics.arrays import on_host


def submatrix(
    matrix: Float[np.ndarray, "n p"], rows: Bool[np.ndarray, " n"], columns: Int[np.ndarray, " k"]
) -> Float[np.ndarray, "m k"]:
    """Some rows and columns, in their order. The usual case, all of them, makes no copy."""
    matrix = matrix if len(columns) == matrix.shape[1] else matrix[:, columns]
    return matrix if rows.all() else matrix[rows]


def matrix_root(vcov: Float[np.ndarray, "*batch p p"]) -> Float[np.ndarray, "*batch p p"]:
    """R with RR' = vcov, for variances in any units, singular or not."""
    se = np.sqrt(np.einsum("...ii->...i", vcov))[..., None]
    scale = np.where(se > 0, se, 1)
    values, vectors = np.linalg.eigh(vcov / scale / np.swapaxes(scale, -1, -2))
    return se * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def solved(values: object) -> np.ndarray:
    """A kernel's result on the host, unless NaN marks an equilibrium that was not found."""
    array = np.asarray(on_host(values))
    if np.isnan(array).any():
        raise ConvergenceError(
            "No equilibrium was found: the peer effects are too strong for this network. Try a scenario closer "
            "to the data, or a model with fewer peer effects."
        )
    return array
