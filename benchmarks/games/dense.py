"""The baselines: Comola and Dekel's procedure on n x n arrays, in vectorised NumPy."""

import numpy as np
from scipy import special


class DenseDesign:
    """The bilateral game of `jaxnet.datasets.link_game`."""

    def __init__(self, nodes, triangles):
        x1, x2 = nodes["x1"].to_numpy(), nodes["x2"].to_numpy()
        ones = np.ones((len(x1), len(x1)))
        columns = [ones, x1[:, None] * ones, x2[:, None] * ones, x1[:, None] == x1, np.abs(x2[:, None] - x2)]
        self.covariates, self.triangles, self.n = np.stack(columns, axis=-1), triangles, len(x1)
        self.possible = 1 - np.eye(self.n)
        self.upper = np.triu_indices(self.n, 1)
        kind = 2 * x2 + x1
        self.cell = 20 * kind[:, None] + kind
        self.pairs = np.maximum(np.bincount(self.cell.ravel(), self.possible.ravel()), 1)

    def statistics(self, g):
        degree = (g.sum(axis=1) - g) / (self.n - 1)
        if not self.triangles:
            return degree[..., None]
        closed = g * (g @ g)
        return np.stack([degree, (closed.sum(axis=1) - 2 * closed) / ((self.n - 1) * (self.n - 2))], axis=-1)

    def equilibrium(self, coef, sigma=None, tolerance=1e-12):
        """Algorithm 1."""
        direct = self.covariates @ coef[:5]
        sigma = np.zeros((self.n, self.n)) if sigma is None else sigma
        while True:
            proposal = special.ndtr(direct + self.statistics(sigma) @ coef[5:])
            sigma, before = proposal * proposal.T * self.possible, sigma
            if np.abs(sigma - before).max() < tolerance:
                return sigma

    def draw(self, sigma, rng):
        upper = np.triu(rng.random(sigma.shape) < sigma, 1)
        return (upper | upper.T).astype(float)

    def estimate(self, g):
        """The two-step estimate by scoring, and the standard errors of eq. 112."""
        realised = self.statistics(g)
        sums = [
            np.bincount(self.cell.ravel(), (each * self.possible).ravel())
            for each in realised.transpose(2, 0, 1)
        ]
        beliefs = (np.stack(sums, axis=-1) / self.pairs[:, None])[self.cell]
        z = np.concatenate([self.covariates, beliefs], axis=-1)
        sides = [self.upper, self.upper[::-1]]
        (first, second), links, coef = (z[side] for side in sides), g[self.upper], np.zeros(z.shape[-1])
        for _ in range(100):
            a, b = first @ coef, second @ coef
            yes_a, yes_b = special.ndtr(a), special.ndtr(b)
            da, db = (
                np.exp(-(x**2) / 2) * other / np.sqrt(2 * np.pi) for x, other in [(a, yes_b), (b, yes_a)]
            )
            p, q = np.clip(yes_a * yes_b, 1e-12, 1 - 1e-12), da[:, None] * first + db[:, None] * second
            slope = q / (p * (1 - p))[:, None]
            score, inverse = (links - p) @ slope, np.linalg.pinv(slope.T @ q, hermitian=True)
            coef = coef + inverse @ score
            if score @ inverse @ score < 1e-10:
                break
        surprise = (realised - beliefs) @ coef[5:]
        summands = slope * (links - p - da * surprise[sides[0]] - db * surprise[sides[1]])[:, None]
        return coef, np.sqrt(np.diag(inverse @ summands.T @ summands @ inverse))
