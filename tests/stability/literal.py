"""The papers' definitions as they are printed, in plain loops."""

import itertools

import numpy as np
from scipy.sparse.csgraph import floyd_warshall


def random_adjacency(n, density, seed):
    upper = np.triu(np.random.default_rng(seed).random((n, n)) < density, 1)
    return upper | upper.T


def with_link(adjacency, i, j, link):
    changed = np.array(adjacency, dtype=float)
    changed[i, j] = changed[j, i] = link
    return changed


def geodesic_gains(adjacency, values, steps):
    """Procedure P1: two searches for each pair. Returns one matrix for each step."""
    gains = np.zeros((len(steps), *adjacency.shape))
    for pair in itertools.combinations(range(len(values)), 2):
        joined, apart = (floyd_warshall(with_link(adjacency, *pair, link)) for link in (1, 0))
        for i, j in (pair, pair[::-1]):
            gains[:, i, j] = [
                values[joined[i] == step].sum() - values[apart[i] == step].sum() for step in steps
            ]
    return gains


def is_stable(adjacency, gain, transfers):
    """Comola's eq. 2, or Centeno's Definition 1."""
    for i, j in itertools.combinations(range(len(adjacency)), 2):
        mine, theirs = gain[i, j], gain[j, i]
        if transfers:
            content = (mine + theirs >= 0) == bool(adjacency[i, j])
        elif adjacency[i, j]:
            content = mine >= 0 and theirs >= 0
        else:
            content = (not mine > 0 or theirs < 0) and (not theirs > 0 or mine < 0)
        if not content:
            return False
    return True


def every_network(n):
    for links in itertools.product([False, True], repeat=n * (n - 1) // 2):
        upper = np.zeros((n, n), dtype=bool)
        upper[np.triu_indices(n, 1)] = links
        yield upper | upper.T
