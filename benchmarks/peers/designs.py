"""Simulated surveys, for the tests and the benchmarks. Each takes a NumPy generator, and its peer effect is known."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import jaxnet as jn
from benchmarks import data
from jaxnet.peers.kernels import row_normalised

LINEAR = "y ~ x + z + peers(x) + peers(1) + peers(y)"


def friends(rng, sizes, degree=4, directed=False):
    """Random links within groups, some isolates, and standard normal attributes `x` and `z`."""
    sizes = np.asarray(sizes)
    n, group = sizes.sum(), np.repeat(np.arange(len(sizes)), sizes)
    source = rng.integers(n, size=n * degree // (1 if directed else 2))
    target = (np.cumsum(sizes) - sizes)[group[source]] + rng.integers(sizes[group[source]])
    ends = np.column_stack([source, target])[source != target]
    edges = pd.DataFrame(np.unique(ends if directed else np.sort(ends), axis=0), columns=["source", "target"])
    nodes = pd.DataFrame(
        {"id": np.arange(n), "group": group, "x": rng.normal(size=n), "z": rng.normal(size=n)}
    )
    return jn.read_network(edges, nodes, directed=directed, group="group")


def solve(net, effect, index):
    """(I - effect W)⁻¹ index."""
    mean, values = row_normalised(net), index
    for _ in range(int(np.log(1e-12) / np.log(max(abs(effect), 1e-3))) + 1):
        values = index + effect * (mean @ values)
    return values


def linear_outcome(rng, net, effect=0.5, strength=1.0, extra=0.0):
    """The model of `LINEAR`, with shocks whose spread grows with |x|. `strength` scales the attributes' part."""
    x, z = net.nodes[["x", "z"]].to_numpy().T
    index = strength * (x + z + 0.5 * (row_normalised(net) @ x)) + extra
    return net.assign(y=solve(net, effect, 1 + index + rng.normal(size=len(x)) * (0.6 + 0.5 * np.abs(x))))


def with_gaps(rng, net, *columns, share=0.3):
    """Outcomes go missing at random, more often where `x` is high."""
    chance = 2 * share * special.ndtr(net.nodes["x"].to_numpy())
    return net.assign(**{name: net.nodes[name].where(rng.random(net.n_nodes) > chance) for name in columns})


SOCIABLE = "y ~ x + z + peers(y)"
FORMATION = "absdiff(z)"


def sociable(rng, degree, weight=1.0, sizes=(150, 150), directed=False):
    """Sociability a moves the links and, by `weight`, the outcome. The peer effect is 0.4.

    Links are logit in a_i + a_j - 2|z_i - z_j|. Both a and the attribute x peak at middling z, so sociable nodes
    have friends with high x, and the instruments are not valid.
    """
    group = np.repeat(np.arange(len(sizes)), sizes)
    n = len(group)
    z = rng.uniform(-1.5, 1.5, n)
    a = 0.7 * rng.normal(size=n) + 0.5 * np.cos(2 * z)
    x = np.cos(2 * z) + rng.normal(size=n)
    possible = (group[:, None] == group) & ~np.eye(n, dtype=bool)
    utility = a[:, None] + a - 2 * np.abs(z[:, None] - z) + rng.logistic(size=(n, n))
    possible = possible if directed else np.triu(possible)
    source, target = np.nonzero(
        possible & (utility > np.sort(utility[possible])[-n * degree // (2 - directed) - 1])
    )
    nodes = pd.DataFrame({"id": np.arange(n), "group": group, "x": x, "z": z})
    net = jn.read_network(
        pd.DataFrame({"source": source, "target": target}), nodes, directed=directed, group="group"
    )
    return net.assign(y=solve(net, 0.4, x + z + weight * (2 * a + 0.5 * a**2) + rng.normal(size=n)))


def insurance():
    """The farmers of the insurance experiment as one network, since some name friends in other villages."""
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):  # of self-links
        return jn.read_network(*data.tables("insurance")[:2], directed=True)


def alike(rng, mean, weight):
    """A normal value for each node, plus `weight` times its peers' mean of those."""
    own = rng.normal(size=mean.shape[0])
    return own + weight * (mean @ own)


def lottery(rng, net, share, within=None, cluster=None):
    """The network with a column `treated`, given to this share of the nodes or clusters in each stratum."""
    nodes = net.nodes
    units = nodes if cluster is None else nodes.drop_duplicates(cluster)
    order = pd.Series(rng.random(len(units)), units.index)
    treated = order.groupby(0 * order if within is None else units[within]).rank(pct=True) <= share
    return net.assign(treated=treated if cluster is None else nodes[cluster].isin(units[cluster][treated]))


def potential_outcomes(rng, net):
    """Outcomes without treatment, and how strongly each node responds. Both rise with degree, and friends are alike."""
    mean, degree = row_normalised(net), net.degree().to_numpy()
    degree = (degree - degree.mean()) / degree.std()
    return degree + alike(rng, mean, 2.0), 1 + 0.2 * degree + 0.2 * alike(rng, mean, 2.0)
