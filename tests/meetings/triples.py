"""Data whose posterior can be found by quadrature."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import special

import jaxnet as jn
from tests.meetings import literal


class Triples(NamedTuple):
    """Many networks of three nodes, whose likelihood can be enumerated."""

    model: jn.meetings.Model
    before: jn.Network
    after: jn.Network
    rounds: int
    first: np.ndarray
    last: np.ndarray

    def chances(self, grid, rounds):
        """The chance of each network's second wave, by point of the grid, number of rounds and network."""
        (regressors,) = self.model.regressors(literal.network(np.zeros((3, 3))))
        one_round = jax.vmap(lambda coef: jn.meetings.kernels.transition_matrix(regressors.indices(coef)))
        matrices = np.asarray(jax.jit(one_round)(grid))
        starts, row = np.unique(self.first, return_inverse=True)
        reached, result = np.eye(64)[starts], []
        for _ in range(rounds):
            reached = reached @ matrices
            result.append(reached[:, row, self.last])
        return np.stack(result, axis=1)

    def posterior_moments(self, prior_sd):
        """The mean and standard deviation of the coefficients under a normal prior, by quadrature."""
        grid = lattice(np.linspace(-2, 4, 41), np.linspace(-3, 2, 41))
        log_likelihood = np.log(self.chances(grid, self.rounds)[:, -1]).sum(axis=1)
        return moments(grid, log_likelihood - np.sum((grid / prior_sd) ** 2, axis=1) / 2)


def lattice(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def moments(grid, log_density):
    weights = special.softmax(log_density)
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2)


def make_triples(count, rounds, seed=0):
    model = jn.meetings.Model(meeting="unlinked():alter(z)", direct="0", mutual="0", indirect="1")
    starts = np.array([literal.random_matrix(3, True, seed % 8) for seed in range(count)])
    before = literal.copies(starts)
    after = model.simulate(before, [1.0, -0.5], rounds=rounds, seed=seed)
    ends = after.adjacency().reshape(count, 3, count, 3)[range(count), :, range(count)]
    return Triples(model, before, after, rounds, *literal.state_numbers([starts, ends], True))
