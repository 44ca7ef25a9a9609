"""Closure and degrees written out with loops, and a model that has every such term."""

import itertools

import numpy as np
from scipy.special import expit

import jaxnet as jn
from tests.meetings.literal import X, Z

DIRECTED = jn.meetings.Model(
    meeting="linked() + unlinked():log1p(two_paths()):alter(z) + common_friends() + sqrt(ego_outdegree())"
    " + I(ego_indegree() * alter_outdegree()) + alter_indegree()",
    direct="square(ego_outdegree()) + sqrt(alter_indegree())",
    closure="alter(x)",
)
UNDIRECTED = jn.meetings.Model(
    meeting="linked() + unlinked():common_friends():alter(z) + sqrt(ego_degree())", closure="alter(x)"
)
COEF = {
    True: np.array([0.5, 1.2, -0.6, 0.7, -0.4, 0.5, -0.3, -0.3, 0.6, 0.8, -0.2, 0.7, -0.9]),
    False: np.array([0.5, 1.2, -0.9, -0.3, -0.2, 0.9, -1.1]),
}


def example(directed):
    return DIRECTED if directed else UNDIRECTED, COEF[directed]


def utility(i, g, directed):
    """Node i's whole utility."""
    b, others = COEF[directed], [j for j in range(len(g)) if j != i]
    if not directed:
        total = sum(g[i, j] * b[3] for j in others)
        for j, k in itertools.permutations(others, 2):
            triangle = b[5] + b[6] * X[[i, j, k]].mean()
            total += b[4] * g[i, j] * (g[j, k] + g[i, k] / 2) + g[i, j] * g[j, k] * g[i, k] * triangle / 2
        return total
    total = b[7] * sum(earlier**2 for earlier in range(int(g[i].sum())))
    for j in others:
        total += g[i, j] * (b[6] + b[8] * np.sqrt(g[others, j].sum()) + b[9] * g[j, i])
    for j, k in itertools.permutations(others, 2):
        total += b[10] * g[i, j] * (g[j, k] + g[k, i]) + g[i, j] * g[j, k] * g[i, k] * (b[11] + b[12] * X[k])
    return total


def meeting_weight(i, j, g, directed):
    b, rest = COEF[directed], [k for k in range(len(g)) if k not in (i, j)]
    paths, sent = g[i, rest] @ g[rest, j], g[:, rest].sum(axis=1)
    if not directed:
        closing = (1 - g[i, j]) * paths * (Z[i] + Z[j]) / 2
        return np.exp(b[:3] @ [g[i, j], closing, np.sqrt(sent[[i, j]]).mean()])
    closing, received = (1 - g[i, j]) * np.log1p(paths) * Z[j], g[rest].sum(axis=0)
    terms = [g[i, j], closing, g[i, rest] @ g[j, rest], np.sqrt(sent[i]), received[i] * sent[j], received[j]]
    return np.exp(b[:6] @ terms)


def flip_chances(g, directed):
    """The chance that the next round flips each link."""
    weights, chances = np.zeros(g.shape), np.zeros(g.shape)
    for i, j in (itertools.permutations if directed else itertools.combinations)(range(len(g)), 2):
        other = g.copy()
        other[i, j] = 1 - g[i, j]
        if not directed:
            other[j, i] = other[i, j]
        weights[i, j] = meeting_weight(i, j, g, directed)
        chances[i, j] = expit(utility(i, other, directed) - utility(i, g, directed))
    return weights * chances / weights.sum()
