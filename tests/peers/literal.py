"""The models written out with dense matrices, as references."""

import numpy as np
from scipy import special


def dense_means(net):
    links = net.adjacency()
    return links / np.maximum(links.sum(axis=1, keepdims=True), 1e-9)


def dummies(values):
    return (np.asarray(values)[:, None] == np.unique(values)).astype(float)


def index_in_equilibrium(mean, base, peer):
    """The solution of index = base + W N(index) peer."""
    index = base
    for _ in range(500):
        index, last = base + mean @ special.ndtr(index) @ peer, index
        if np.allclose(index, last, rtol=0, atol=1e-14):
            return index
    raise AssertionError("The reference did not converge.")


def bivariate_cdf(a, b, rho):
    """By Owen's T function."""
    spread = np.sqrt(1 - rho**2)
    owen = special.owens_t(a, (b - rho * a) / (a * spread)) + special.owens_t(b, (a - rho * b) / (b * spread))
    return (special.ndtr(a) + special.ndtr(b)) / 2 - owen - (a * b < 0) / 2


def joint_loglik(index, rho, actions):
    signs = 2 * actions - 1
    return np.log(bivariate_cdf(*(signs * index).T, signs.prod(axis=1) * rho))


class ExampleOne:
    """The reduced form of `datasets.activities`, with a dummy for each group.

    Its vector holds y1's peers(y2), x1, x2, peers(y1); y2's peers(y1), x1, x2; the correlation; the effects.
    """

    def __init__(self, net):
        self.mean, self.groups = dense_means(net), dummies(net.nodes["group"])
        self.x, self.actions = net.nodes[["x1", "x2"]].to_numpy(), net.nodes[["y1", "y2"]].to_numpy()

    def index(self, vector, x=None):
        slopes = np.column_stack([vector[1:3], vector[5:7]])
        base = (self.x if x is None else x) @ slopes + self.groups @ vector[8:].reshape(-1, 2)
        return index_in_equilibrium(self.mean, base, np.array([[vector[3], vector[4]], [vector[0], 0]]))

    def loglik(self, vector):
        return joint_loglik(self.index(vector), vector[7], self.actions).sum()

    @staticmethod
    def vector(fit):
        return np.concatenate([fit.reduced_form.coef, fit.group_effects.to_numpy().ravel()])

    @staticmethod
    def structural(vector):
        phi = vector[3] / vector[4]
        return np.array([phi, vector[0], *(vector[1:3] - phi * vector[5:7]), *vector[4:8]])


def two_stage(y, regressors, instruments):
    """The estimate, and the weights that make it from y."""
    fitted = instruments @ np.linalg.lstsq(instruments, regressors, rcond=None)[0]
    weights = np.linalg.solve(fitted.T @ regressors, fitted.T)
    return weights @ y, weights


def linear_arrays(net):
    """For `designs.LINEAR`: W, the exogenous regressors, and the excluded instruments."""
    mean, (x, z) = dense_means(net), net.nodes[["x", "z"]].to_numpy().T
    linked = mean.sum(axis=1)
    exogenous = np.column_stack([np.ones(len(x)), x, z, mean @ x, linked])
    return mean, exogenous, mean @ np.column_stack([z, mean @ x, mean @ z, linked])
