"""The model written out with loops, straight from the paper, and small networks to try it on."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxnet as jn

DIRECTED = jn.meetings.Model(
    meeting="absdiff(x) + linked() + unlinked():alter(z)",
    direct="absdiff(x)",
    mutual="ego(x)",
    indirect="alter(x)",
    popularity="ego(z)",
)
DIRECTED_COEF = np.array([-0.6, 0.8, 0.5, -0.3, -0.7, 0.9, 0.4, 0.5, -0.6, -0.4, 0.7])
UNDIRECTED = jn.meetings.Model(meeting=DIRECTED.meeting, direct="absdiff(x)", indirect="alter(x)")
UNDIRECTED_COEF = DIRECTED_COEF[[0, 1, 2, 3, 4, 7, 8]]
X, Z = np.array([0.0, 1.0, 0.4, -0.8]), np.array([1.0, -0.5, 0.2, 0.9])


def example(directed):
    return (DIRECTED, DIRECTED_COEF) if directed else (UNDIRECTED, UNDIRECTED_COEF)


def network(matrix, directed=True):
    size = len(matrix)
    nodes = pd.DataFrame({"id": range(size), "x": X[:size], "z": Z[:size]})
    return jn.Network.from_adjacency(np.asarray(matrix, dtype=float), nodes, directed=directed)


def copies(matrices, directed=True):
    """Networks of one size side by side, each with the same covariates."""
    count, size, _ = np.shape(matrices)
    nodes = pd.DataFrame(
        {"id": range(count * size), "x": np.tile(X[:size], count), "z": np.tile(Z[:size], count)}
    )
    group, i, j = np.nonzero(matrices if directed else np.triu(matrices))
    edges = pd.DataFrame({"source": group * size + i, "target": group * size + j})
    return jn.read_network(edges, nodes.assign(copy=nodes["id"] // size), directed=directed, group="copy")


def utility(i, g):
    """Eq. 6 for the directed example, by component."""
    b, others = DIRECTED_COEF, [j for j in range(len(g)) if j != i]
    triples = list(itertools.permutations(others, 2))
    return np.array(
        [
            sum(g[i, j] * (b[3] + b[4] * abs(X[i] - X[j])) for j in others),
            sum(g[i, j] * g[j, i] * (b[5] + b[6] * X[i]) for j in others),
            sum(g[i, j] * g[j, k] * (b[7] + b[8] * X[k]) for j, k in triples),
            sum(g[i, j] * g[k, i] * (b[9] + b[10] * Z[j]) for j, k in triples),
        ]
    )


def next_networks(g, directed):
    """Eq. 2: each network that differs in one link, with its chance."""
    b, size = DIRECTED_COEF, len(g)
    pairs = list((itertools.permutations if directed else itertools.combinations)(range(size), 2))
    z = {(i, j): Z[j] if directed else (Z[i] + Z[j]) / 2 for i, j in pairs}
    weight = {
        (i, j): np.exp(b[0] * abs(X[i] - X[j]) + (b[1] if g[i, j] else b[2] * z[i, j])) for i, j in pairs
    }
    for i, j in pairs:
        other = g.copy()
        other[i, j] = 1 - g[i, j]
        if directed:
            gain = utility(i, other).sum() - utility(i, g).sum()
        else:
            other[j, i] = other[i, j]
            gain = b[3] + b[4] * abs(X[i] - X[j])
            for k in set(range(size)) - {i, j}:
                gain += g[j, k] * (b[7] + b[8] * (X[i] + X[k]) / 2) + g[i, k] * (
                    b[7] + b[8] * (X[j] + X[k]) / 2
                )
            gain *= 1 - 2 * g[i, j]
        yield other, weight[i, j] / sum(weight.values()) * expit(gain)


def state_numbers(matrices, directed):
    """The position of each matrix in `Model.states`."""
    size = np.shape(matrices)[-1]
    bits = np.asarray(matrices, dtype=int)[
        ..., ~np.eye(size, dtype=bool) if directed else ~np.tri(size, dtype=bool)
    ]
    return bits @ 2 ** np.arange(bits.shape[-1])


def random_matrix(size, directed, seed, density=0.4):
    matrix = (np.random.default_rng(seed).random((size, size)) < density) & ~np.eye(size, dtype=bool)
    return (matrix if directed else np.triu(matrix) | np.triu(matrix).T).astype(float)
