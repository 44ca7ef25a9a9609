"""The papers' formulas, written literally on n x n arrays with NumPy, for small networks."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import optimize, stats

import jaxnet as jn
from tests.helpers import pair_matrix


def without(adjacency):
    """[i] is the network with node i's links removed."""
    keep = 1 - np.eye(len(adjacency))
    return adjacency[None] * keep[:, :, None] * keep[:, None, :]


def terms(net):
    """Every term that the tests use, as a function of the adjacency matrix."""
    x, w, caste, age, village = (net.nodes[c].to_numpy() for c in ("x", "w", "caste", "age", "village"))
    others = (village[:, None] == village).sum(axis=1)[:, None] - 1.0
    alike, ones = (caste[:, None] == caste).astype(float), np.ones((len(x), len(x)))
    kin = pair_matrix(net, "kin")

    def degree(g):
        return (g.sum(axis=1) - g.T) / others

    def diffusion(g):
        rest = without(g)
        return sum(0.3**t * np.linalg.matrix_power(rest, t).sum(axis=2) for t in (1, 2, 3)) / others

    return {
        "Intercept": lambda g: ones,
        "kin": lambda g: kin,
        "ego(x)": lambda g: x[:, None] * ones,
        "same(x)": lambda g: (x[:, None] == x) * ones,
        "same(caste)": lambda g: alike,
        "absdiff(age)": lambda g: np.abs(age[:, None] - age),
        "alter_degree()": degree,
        "alter_outdegree()": degree,
        "alter_indegree()": lambda g: degree(g.T),
        "ego_indegree()": lambda g: degree(g.T).T,
        "alter_degree(weight=w, same=caste)": lambda g: (
            np.einsum("ijk,k,ik->ij", without(g), w, alike) / others
        ),
        "alter_outdegree(same=caste)": lambda g: np.einsum("ijk,ik->ij", without(g), alike) / others,
        "alter_indegree(weight=w)": lambda g: np.einsum("ikj,k->ij", without(g), w) / others,
        "alter_triangles()": lambda g: (
            np.sum(without(g) @ without(g) * without(g), 2) / others / (others - 1)
        ),
        "supported()": lambda g: g.T @ g / others,
        "reciprocity()": lambda g: g.T,
        "alter_diffusion(0.3, 3)": diffusion,
        "ego(x):alter_degree()": lambda g: degree(g),
        "I(alter_degree()**2)": lambda g: degree(g) ** 2,
        "log(1 + alter_outdegree())": lambda g: np.log(1 + degree(g)),
        "reciprocity():ego_indegree()": lambda g: g.T * degree(g.T).T,
    }


def link_probability(index, rule, shocks="normal"):
    proposal = (stats.norm if shocks == "normal" else stats.logistic).cdf(index)
    if rule == "directed":
        return proposal
    return proposal * proposal.T if rule == "bilateral" else 1 - (1 - proposal) * (1 - proposal.T)


@dataclass
class DenseGame:
    """The two-step estimator with an n^4 table of first-stage weights and numerical derivatives."""

    net: object
    names: list
    rule: str
    types: list
    first_stage: str = "average"
    weight: float = 0.0
    scheme: str = "leung"
    shocks: str = "normal"
    bandwidths: dict = field(default_factory=dict)
    ordered: tuple = ()

    def __post_init__(self):
        village, self.terms = self.net.nodes["village"].to_numpy(), terms(self.net)
        self.possible = (village[:, None] == village) & ~np.eye(len(village), dtype=bool)
        self.observed = self.possible & ~np.isnan(self.net.adjacency())
        self.adjacency = np.nan_to_num(self.net.adjacency())
        self.independent = self.observed if self.rule == "directed" else np.triu(self.observed)

    @cached_property
    def weights(self):
        village, (ego, alter) = self.net.nodes["village"].to_numpy(), np.nonzero(self.possible)
        weights = (village[ego, None] == village[ego]) * self.observed[ego, alter] * 1.0
        for column in self.types:
            if column == "kin":
                ends = [pair_matrix(self.net, "kin")[ego, alter]]
            else:
                ends = [self.net.nodes[column].to_numpy()[end] for end in (ego, alter)]
            if column in self.bandwidths:
                weights *= np.exp(
                    -sum((e[:, None] - e) ** 2 for e in ends) / self.bandwidths[column] ** 2 / 2
                )
            else:
                gaps = [
                    np.abs(end[:, None] - end) if column in self.ordered else end[:, None] != end
                    for end in ends
                ]
                mismatches = sum(gaps)
                weights *= self.weight ** (
                    mismatches if self.scheme == "leung" else np.minimum(mismatches, 1)
                )
        return weights

    def smooth(self, values):
        result = np.zeros(values.shape)
        result[self.possible] = self.weights @ values[self.possible] / self.weights.sum(axis=1)
        return result

    def regressors(self, g, stage=None):
        """n x n x p, with beliefs from the first stage; or at `g` itself if `stage` is "none"."""
        stage = stage or self.first_stage
        at = self.smooth(g) if stage == "plug-in" else g
        columns = []
        for name in self.names:
            value = self.terms[name](at)
            if stage == "average" and any(word in name for word in ("alter_", "ego_", "()")):
                value = self.smooth(value)
            columns.append(value * self.terms["ego(x)"](g) if name.startswith("ego(x):") else value)
        return np.stack(columns, axis=-1)

    def probability(self, coef, z):
        return link_probability(z @ coef, self.rule, self.shocks) * self.possible

    def scores(self, coef, z):
        """∂p/∂θ / (p (1 - p)) for each independent link, and p. Comola and Dekel, eqs. 85 to 87."""
        law = stats.norm if self.shocks == "normal" else stats.logistic
        index = z @ coef
        other = {"directed": 1, "bilateral": law.cdf(index.T), "unilateral": law.sf(index.T)}[self.rule]
        q = (law.pdf(index) * other)[..., None] * z
        q = q if self.rule == "directed" else q + q.transpose(1, 0, 2)
        p = self.probability(coef, z)[self.independent]
        return q[self.independent] / (p * (1 - p))[:, None], p

    def estimate(self):
        """Short steps of Fisher scoring from zero, and then a root of the score."""
        z, links = self.regressors(self.adjacency), self.adjacency[self.independent]
        start = np.zeros(len(self.names))
        for _ in range(60):
            slope, p = self.scores(start, z)
            information = slope.T @ ((p * (1 - p))[:, None] * slope)
            start += 0.3 * np.linalg.lstsq(information, (links - p) @ slope, rcond=1e-10)[0]

        def score(coef):
            slope, p = self.scores(coef, z)
            return (links - p) @ slope

        solution = optimize.root(score, start, tol=1e-12)
        assert np.abs(solution.fun).max() < 1e-8
        return solution.x

    def through_first_stage(self, coef, at, weights=None):
        """The derivative of the expected score in each link, by way of the beliefs."""
        z = self.regressors(self.adjacency)
        slope = self.scores(coef, z)[0] if weights is None else weights
        rows = []
        for u, v in np.argwhere(self.independent):
            bump = np.zeros(at.shape)
            bump[u, v] = 1e-5
            bump = bump if self.rule == "directed" else bump + bump.T
            change = (self.regressors(at + bump) - self.regressors(at - bump)) / 2
            moved = self.probability(coef, z + change) - self.probability(coef, z - change)
            rows.append(-moved[self.independent] @ slope / 2e-5)
        return np.array(rows)

    def vcov(self, coef, kind):
        z = self.regressors(self.adjacency)
        slope, p = self.scores(coef, z)
        information = meat = slope.T @ ((p * (1 - p))[:, None] * slope)
        if kind == "exact":
            psi = slope + self.through_first_stage(coef, self.probability(coef, z))
            meat = psi.T @ ((p * (1 - p))[:, None] * psi)
        elif kind == "published" and self.first_stage == "average":
            step = 1e-6 * (self.regressors(self.adjacency, "none") - z)
            surprise = (self.probability(coef, z + step) - self.probability(coef, z - step)) / 2e-6
            summands = slope * ((self.adjacency - surprise)[self.independent] - p)[:, None]
            meat = summands.T @ summands
        elif kind == "published":
            part, tau = (
                self.through_first_stage(coef, self.adjacency),
                self.smooth(self.adjacency)[self.independent],
            )
            meat = part.T @ ((tau * (1 - tau))[:, None] * part) + (0 if self.bandwidths else information)
        return np.linalg.solve(information, np.linalg.solve(information, meat).T)

    def equilibrium(self, coef):
        """Algorithm 1 of Comola and Dekel."""
        sigma = np.zeros(self.possible.shape)
        for _ in range(2000):
            sigma, before = self.probability(coef, self.regressors(sigma, "none")), sigma
            if np.abs(sigma - before).max() < 1e-14:
                return sigma
        raise AssertionError("Algorithm 1 did not converge")


def fit_in_two_steps(*arguments, **options):
    """The papers' estimator unless another is named, without the warning that it is biased."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The two-step estimate is likely biased")
        return jn.games.fit(*arguments, **{"method": "two-step", **options})
