"""The simulator against a literal loop that takes the same random numbers, alone and side by side."""

import jax
import numpy as np
import pytest
from scipy import special

from jaxnet.meetings import kernels
from jaxnet.meetings.kernels.utility import Indices
from jaxnet.runtime.random import short_key

LONGEST = 150


def random_indices(rng, size, directed):
    possible = ~np.eye(size, dtype=bool)
    tables = rng.normal(size=(6, size, size)) * possible
    if not directed:
        tables = (tables + tables.mT) / 2
        tables[3], tables[5] = 0, tables[4]
    return Indices(tables[:2], *tables[2:], possible, directed)


def literal_chain(indices, links, key, rounds):
    links = links.copy()
    for u in 1 - np.asarray(jax.random.uniform(short_key(key), (LONGEST, 3)))[:rounds]:
        weights = np.exp(np.where(links, *indices.meeting[::-1])) * np.asarray(indices.counted)
        i = np.searchsorted(weights.sum(axis=1).cumsum(), u[0] * weights.sum())
        j = np.searchsorted(weights[i].cumsum(), u[1] * weights[i].sum())
        gain = indices.direct[i, j] + links[j, i] * indices.mutual[i, j]
        gain += links[j] @ indices.indirect[i] + links[:, i] @ indices.popularity[j]
        links[i, j] = u[2] <= special.expit(gain)
        if not indices.directed:
            links[j, i] = links[i, j]
    return links


# A row of bits takes one word, two or three, and past 64 nodes sums are no longer written out.
@pytest.mark.parametrize(
    ("size", "directed", "shared"), [(9, True, True), (40, False, False), (70, True, False)]
)
def test_chains_follow_the_literal_loop(size, directed, shared):
    rng, keys, rounds = (
        np.random.default_rng(size),
        jax.random.split(jax.random.key(0), 3),
        np.array([150, 0, 90]),
    )
    each = [random_indices(rng, size, directed) for _ in keys]
    each = each[:1] * 3 if shared else each
    start = np.triu(rng.random((size, size)) < 0.2, 1)
    start |= start.T if not directed else np.tril(rng.random((size, size)) < 0.2, -1)

    def chain(indices, key, rounds):
        return kernels.simulate(indices, start, key, rounds, max_rounds=LONGEST)

    stacked = each[0] if shared else jax.tree.map(lambda *tables: np.stack(tables), *each)
    ends = jax.jit(jax.vmap(chain, (None if shared else 0, 0, 0)))(stacked, keys, rounds)
    expected = [
        literal_chain(indices, start, *rest) for indices, *rest in zip(each, keys, rounds, strict=True)
    ]
    np.testing.assert_array_equal(ends, expected)
    assert (expected[0] != start).any()
    if shared:
        np.testing.assert_array_equal(jax.jit(chain)(each[0], keys[0], rounds[0]), expected[0])
