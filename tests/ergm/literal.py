"""The one-wave model written out: its statistics by their definitions, and every network on a few nodes."""

import itertools

import numpy as np
import pandas as pd
from scipy import optimize, special

import jaxnet as jn


def geometric(count, decay):
    return np.exp(decay) * (1 - (1 - np.exp(-decay)) ** count)


def statistic(name, g, directed, x, near):
    """A term's value on each of a stack of adjacency matrices."""
    once, t, off = 1 if directed else 0.5, g.mT, 1 - np.eye(g.shape[-1])
    partners = {"OTP": g @ g, "ITP": t @ t, "OSP": g @ t, "ISP": t @ g}
    sent, received = g.sum(axis=2), g.sum(axis=1)
    by_pair = {
        "Intercept": g,
        "same(x)": g * (x[:, None] == x),
        "near": g * near,
        "reciprocity()": g * t / 2,
        "triangles()": g * (partners["OTP"] * directed + partners["ITP"] / 3),
        "gwesp(0.5)": g * geometric(partners["OTP"], 0.5),
        "gwdsp(0.3)": off * geometric(partners["OTP"], 0.3),
        **{f"gwesp(0.5, type='{kind}')": g * geometric(count, 0.5) for kind, count in partners.items()},
        **{f"gwdsp(0.3, type='{kind}')": off * geometric(count, 0.3) for kind, count in partners.items()},
    }
    by_node = {
        "isolates()": sent + received == 0,
        "gwdegree(0.7)": geometric(sent, 0.7),
        "gwdegree(0.7, 'out')": geometric(sent, 0.7),
        "gwdegree(0.7, 'in')": geometric(received, 0.7),
    }
    return once * by_pair[name].sum(axis=(1, 2)) if name in by_pair else by_node[name].sum(axis=1)


class Tiny:
    """A network on a few nodes, with a category `x`, a pair covariate `near`, and perhaps special pairs."""

    def __init__(self, links, directed, impossible=(), unobserved=()):
        self.n = n = 1 + max(map(max, links))
        self.directed, self.x = directed, np.arange(n) % 2
        near = np.random.default_rng(0).normal(size=(n, n)).round(2)
        self.near = near if directed else near + near.T
        self.links, self.impossible, self.unobserved = map(self._matrix, (links, impossible, unobserved))
        coded = np.where(self.unobserved, np.nan, self.links + 9 * self.impossible)
        net = jn.Network.from_adjacency(
            coded, pd.DataFrame({"x": self.x}), directed=directed, codes={9: "impossible"}
        )
        self.net = net.assign_pairs(near=self.near)

    def _matrix(self, pairs):
        matrix = np.zeros((self.n, self.n))
        for i, j in pairs:
            matrix[i, j] = 1
        return matrix if self.directed else matrix + matrix.T

    def networks(self, *, given_degrees=False, given_observed=False, cap=None):
        open_pairs = self.unobserved if given_observed else 1 - np.eye(self.n) - self.impossible
        rows, columns = np.nonzero(open_pairs if self.directed else np.triu(open_pairs))
        if given_degrees:
            chosen = np.array(list(itertools.combinations(range(len(rows)), self.net.n_links)))
            bits = np.zeros((len(chosen), len(rows)), np.int8)
            np.put_along_axis(bits, chosen, 1, axis=1)
        else:
            bits = np.arange(2 ** len(rows))[:, None] >> np.arange(len(rows)) & 1
        g = np.zeros((len(bits), self.n, self.n), np.int8)
        g[:, rows, columns] = bits
        g = g if self.directed else g + g.mT
        g = g + (self.links * given_observed).astype(np.int8)
        keep = g.sum(axis=2).max(axis=1) <= (cap or self.n)
        for axis in (0, 1) * given_degrees:
            keep &= (g.sum(axis=1 + axis) == self.links.sum(axis=axis)).all(axis=1)
        return g[keep].astype(float)

    def statistics(self, names, g):
        return np.column_stack([statistic(name, g, self.directed, self.x, self.near) for name in names])

    def moments(self, names, coef, **which):
        """The mean and the variance of the statistics."""
        values = self.statistics(names, self.networks(**which))
        chance = special.softmax(values @ coef)
        return chance @ values, np.cov(values.T, aweights=chance, ddof=0)

    def maximum_likelihood(self, names, **which):
        """The estimate and its standard errors."""
        every, seen = (
            self.statistics(names, self.networks(**each)) for each in (which, {"given_observed": True})
        )
        found = optimize.minimize(
            lambda coef: special.logsumexp(every @ coef) - special.logsumexp(seen @ coef),
            np.zeros(len(names)),
        )
        spread = [np.cov(each.T, aweights=special.softmax(each @ found.x), ddof=0) for each in (every, seen)]
        return found.x, np.sqrt(np.diagonal(np.linalg.inv(spread[0] - spread[1])))
