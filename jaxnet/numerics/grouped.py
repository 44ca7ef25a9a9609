"""Sums and deviations within groups, on the host."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse


def within(values: Float[np.ndarray, "n k"], group: Int[np.ndarray, " n"] | None) -> Float[np.ndarray, "n k"]:
    """Deviations from the groups' means, with exact zeros for a column that they absorb."""
    if group is None:
        return values
    sizes = np.maximum(np.bincount(group), 1)
    deviations = values - (sum_by(group, values, len(sizes)) / sizes[:, None])[group]
    return deviations * (np.linalg.norm(deviations, axis=0) > 1e-11 * np.linalg.norm(values, axis=0))


def sum_by(label: np.ndarray, values: Float[np.ndarray, "rows *rest"], size: int) -> np.ndarray:
    """Sums of the rows of `values` that share each label from 0 to `size` - 1."""
    if values.ndim == 1:
        return np.bincount(label, values, size).astype(float, copy=False)
    rows = len(label)
    indicator = sparse.csc_array((np.ones(rows), label, np.arange(rows + 1)), shape=(size, rows))
    width = int(np.prod(values.shape[1:]))
    return (indicator @ values.reshape(rows, width)).reshape(size, *values.shape[1:])
