"""The baseline for the simulator: a parallel Numba loop with O(N) rounds, in single precision."""

import numba
import numpy as np


@numba.njit(inline="always", fastmath=True)
def _pick(weights, target):
    for position in range(len(weights) - 1):
        target -= weights[position]
        if target <= 0:
            return position
    return len(weights) - 1


@numba.njit(inline="always", fastmath=True)
def _combine(out, block, coef):
    out[:] = 0
    for term in range(len(block)):
        for cell in range(len(out)):
            out[cell] += coef[term] * block[term, cell]


@numba.njit(parallel=True, fastmath=True)
def simulate(meeting, direct, mutual, indirect, start, coefs, rounds, tasks=64):
    """One chain for each row of `coefs`. Blocks are (terms, cells), with 2 n² cells for meetings, else n².

    Only the indirect index is tabulated: the other two are needed for one pair a round.
    """
    n = len(start)
    first, second, third = len(meeting), len(meeting) + len(direct), len(meeting) + len(direct) + len(mutual)
    result = np.empty((len(coefs), n, n), np.bool_)
    for task in numba.prange(tasks):
        flat_weights, flat_index = np.empty(2 * n * n, np.float32), np.empty(n * n, np.float32)
        weights, index = flat_weights.reshape(2, n, n), flat_index.reshape(n, n)
        links, reverse = np.empty((n, n), np.float32), np.empty((n, n), np.float32)
        current, rows = np.empty((n, n), np.float32), np.empty(n, np.float32)
        for chain in range(task, len(coefs), tasks):
            coef = coefs[chain]
            _combine(flat_weights, meeting, coef)
            _combine(flat_index, indirect, coef[third:])
            for i in range(n):
                for j in range(n):
                    links[i, j] = reverse[j, i] = start[i, j]
                    current[i, j] = np.exp(weights[int(start[i, j]), i, j])
                current[i, i] = 0
                rows[i] = current[i].sum()
            for _ in range(rounds):
                i = _pick(rows, np.float32(np.random.random()) * rows.sum())
                j = _pick(current[i], np.float32(np.random.random()) * rows[i])
                gain = np.float32(0)
                for term in range(len(direct)):
                    gain += coef[first + term] * direct[term, i * n + j]
                for term in range(len(mutual)):
                    gain += reverse[i, j] * coef[second + term] * mutual[term, i * n + j]
                for other in range(n):
                    gain += links[j, other] * index[i, other] + reverse[i, other] * index[j, other]
                linked = np.random.random() * (1 + np.exp(-gain)) < 1
                if i != j and linked != links[i, j]:
                    links[i, j] = reverse[j, i] = linked
                    current[i, j] = np.exp(weights[int(linked), i, j])
                    rows[i] = current[i].sum()
            for i in range(n):
                for j in range(n):
                    result[chain, i, j] = links[i, j] > 0
    return result
