"""The zeros that a Poisson model can predict perfectly, and must leave out (Correia, Guimarães and Zylkin 2021).

A zero is separated if some combination of terms and effects is negative there, 0 on every positive amount, and
nowhere positive. The combinations that vanish on the positive amounts form a linear space, which is mostly empty.
Random directions span it, and linear programs on that span find the separated rows.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import optimize

from jaxnet.dyadic.kernels.listed import ListedInformation, ListedPairs
from jaxnet.errors import ConvergenceError
from jaxnet.numerics.arrays import ratio

_NOISE = 1e-6  # of an index of unit size


def separated_rows(rows: ListedPairs) -> Bool[np.ndarray, " rows"]:
    """Which of the rows in use are separated."""
    separated, zeros = np.zeros(len(rows.count), bool), np.flatnonzero((rows.count > 0) & (rows.outcome == 0))
    free = _free_directions(rows, zeros) if len(zeros) else np.zeros((0, 0))
    length = np.linalg.norm(free, axis=1)
    zeros, free = zeros[length > _NOISE], free[length > _NOISE] / length[length > _NOISE, None]
    while len(zeros):
        best = optimize.linprog(free.sum(axis=0), free, np.zeros(len(free)), bounds=(-1, 1))
        if not best.success:
            raise ConvergenceError(
                f"The search for separated zeros failed: {best.message} Simplify the formula."
            )
        if not (found := free @ best.x < -10 * _NOISE).any():
            break
        # A large multiple of this direction outweighs any other on these rows, so they no longer constrain.
        separated[zeros[found]], zeros, free = True, zeros[~found], free[~found]
    return separated


def _free_directions(rows: ListedPairs, zeros: np.ndarray) -> Float[np.ndarray, "zeros k"]:
    """A basis, on these rows, of the indices that are 0 on all positive amounts."""
    rng, positive = np.random.default_rng(0), rows.count * (rows.outcome > 0)
    rows = rows._replace(
        regressors=ratio(rows.regressors, np.abs(rows.regressors).max(axis=1, keepdims=True))
    )
    information = ListedInformation.of(rows, positive, 1e-12)
    # Each direction of the terms is fitted from its values, not from their squares, which would halve the digits.
    _, sizes, turns = np.linalg.svd(np.linalg.qr((information.net * positive).T, mode="r"))
    flat = turns[np.count_nonzero(sizes > 1e-9 * positive.sum() ** 0.5) :]
    directions = list(flat @ information.net[:, zeros])
    factors, batch = rows.factors, 1
    while True:
        for _ in range(batch if len(factors.codes) > 1 else 0):
            index = factors.spread(rng.normal(size=factors.size))
            right = factors.totals(positive * index)
            fitted = factors.solve(positive, information.noise, right, 1e-24 * (positive @ index**2))
            rest = index - factors.spread(fitted)
            directions.append(rest[zeros])
        basis, sizes, _ = np.linalg.svd(np.reshape(directions, (-1, len(zeros))).T, full_matrices=False)
        rank = np.count_nonzero(sizes > _NOISE * len(zeros) ** 0.25)
        if len(factors.codes) < 2 or rank <= len(directions) - len(flat) - 1:
            return basis[:, :rank]
        batch *= 2
