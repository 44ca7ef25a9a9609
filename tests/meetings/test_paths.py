"""The mean score of the latent paths is the score of the exact likelihood (Fisher's identity)."""

import equinox as eqx
import jax
import numpy as np
import pytest

from jaxnet.meetings import kernels
from jaxnet.meetings.data.panel import line_up
from jaxnet.meetings.exact.stretches import batch_stretches
from jaxnet.meetings.kernels import moves
from tests.meetings import closure, literal

CHAINS = 64


@eqx.filter_jit
def path_scores(regressors, waves, path, coef, rounds, sweeps):
    """The mean score in each of many independent chains."""

    def one_sweep(path, key):
        path, _ = kernels.move_path(regressors.indices(coef), waves, path, rounds, key, 25, 10)
        line = kernels.timeline(waves, path)
        return path, jax.grad(lambda b: kernels.path_log_density(regressors.indices(b), waves, line, rounds))(
            coef
        )

    def one_chain(key):
        return jax.lax.scan(one_sweep, path, jax.random.split(key, sweeps))[1][10:].mean(axis=0)

    return jax.vmap(one_chain)(jax.random.split(jax.random.key(0, impl="philox4x32"), CHAINS))


def sampled_scores(matrices, directed, rounds, terms=literal, sweeps=50):
    model, coef = terms.example(directed)
    before, *after = (literal.network(matrix, directed) for matrix in matrices)
    table = np.array([rounds])
    panel = line_up(before, after, model._design)
    batches, paths = batch_stretches(panel.design, panel, table)
    stretch, path = jax.tree.map(lambda leaf: leaf[0], (batches[0], paths[0]))
    return np.asarray(
        path_scores(stretch.regressors, stretch.waves, path, coef, np.array(rounds, dtype=float), sweeps)
    )


def assert_mean_is(scores, exact):
    error = scores.std(axis=0) / np.sqrt(len(scores))
    assert error.max() < 0.05
    assert np.abs((scores.mean(axis=0) - exact) / error).max() < 4


def exact_score(matrices, directed, rounds, terms=literal):
    model, coef = terms.example(directed)
    before, *after = (literal.network(matrix, directed) for matrix in matrices)
    return jax.grad(lambda b: model.log_likelihood(before, after, b, rounds=rounds))(coef)


@pytest.mark.parametrize("size", [3, 4])
def test_score_with_known_rounds(size):
    matrices = [literal.random_matrix(size, True, seed) for seed in (1, 2)]
    assert_mean_is(sampled_scores(matrices, True, [12]), exact_score(matrices, True, [12]))


@pytest.mark.slow
def test_score_with_closure_and_degrees():
    case = [literal.random_matrix(4, True, seed) for seed in (1, 2)], True, [12], closure
    assert_mean_is(sampled_scores(*case, sweeps=100), exact_score(*case))


@pytest.mark.slow
def test_score_under_the_stand_in_of_large_networks(monkeypatch):
    monkeypatch.setattr(moves, "LARGE", 0)
    matrices = np.array([literal.random_matrix(3, True, seed) for seed in (1, 2, 3)])
    for wave, i, j in [(0, 0, 1), (1, 1, 2), (2, 0, 2)]:
        matrices[wave, i, j] = np.nan
    case = matrices, True, [14, 9]
    assert_mean_is(sampled_scores(*case, sweeps=80), exact_score(*case))


@pytest.mark.slow
def test_score_of_an_undirected_network_with_gaps_in_every_wave():
    matrices = np.array([literal.random_matrix(4, False, seed) for seed in (1, 2, 3)])
    for wave, i, j in [
        (0, 0, 1),
        (1, 0, 1),
        (2, 0, 1),
        (0, 0, 2),
        (1, 1, 2),
        (2, 2, 3),
        (0, 1, 3),
        (1, 1, 3),
    ]:
        matrices[wave, i, j] = matrices[wave, j, i] = np.nan
    assert_mean_is(sampled_scores(matrices, False, [5, 8]), exact_score(matrices, False, [5, 8]))
