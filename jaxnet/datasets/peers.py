"""Centeno's Example 1: two activities, where the intention to do one moves the other."""

import numpy as np
import pandas as pd

from jaxnet.datasets.dataset import Dataset
from jaxnet.errors import check_count
from jaxnet.network import Network, read_network
from jaxnet.peers import simulate
from jaxnet.runtime.random import Seed, as_generator

FORMULAS = ["y1 ~ y2 + peers(y2) + x1 + x2", "y2 ~ peers(y1) + x1 + x2"]


def true_coefficients(correlation: float) -> pd.Series:
    """The paper gives the equations and no values. These keep the equilibrium unique and well identified."""
    first = {"y1.y2": 0.5, "y1.peers(y2)": 0.8, "y1.x1": 1.0, "y1.x2": -0.5}
    second = {"y2.peers(y1)": 1.5, "y2.x1": 0.0, "y2.x2": 1.0}
    return pd.Series(first | second | {"corr(y1, y2)": correlation}).rename_axis("term")


def activities(
    n: int = 2000, *, groups: int = 5, degree: int = 3, correlation: float = 0.5, seed: Seed
) -> Dataset:
    """Two binary activities on a directed network. Fit them with `group_effects=True`.

        y1* = 0.5 y2* + 0.8 WΨ₂ + x1 - 0.5 x2 + group effect - ε₁
        y2* = 1.5 WΨ₁ + x2 + group effect - ε₂

    Both equations hold both attributes, which are standard normal. Only the absence of WΨ₁ from the first
    identifies the effect of the intention y2*.

    Args:
        n: The number of nodes, split evenly among the groups.
        groups: The number of separate networks, in the node column `group`.
        degree: Each node names from one to 2 `degree` - 1 others of its group at random; repeats count once.
        correlation: Of the reduced form's two shocks.
        seed: For the links, attributes, group effects and shocks.
    """
    check_count("groups", groups)
    check_count("degree", degree)
    check_count("n", n, least=2 * groups)
    generator = as_generator(seed)
    net = _nominations(n, groups, degree, generator)
    # These centre both indices near zero.
    effects = pd.DataFrame(generator.normal([-0.775, -0.75], 0.2, (groups, 2)), columns=["y1", "y2"])
    coef = true_coefficients(correlation)
    net = simulate(FORMULAS, net, coef, group_effects=effects, seed=generator.integers(2**63))
    return Dataset(net, list(FORMULAS), coef)


def _nominations(n: int, groups: int, degree: int, generator: np.random.Generator) -> Network:
    group = np.arange(n) * groups // n
    sizes = np.bincount(group)
    first = np.cumsum(sizes) - sizes
    source = np.repeat(np.arange(n), generator.integers(1, 2 * degree, n))
    size, start = sizes[group[source]], first[group[source]]
    target = start + (source - start + generator.integers(1, size)) % size
    edges = pd.DataFrame({"source": source, "target": target}).drop_duplicates()
    x1, x2 = generator.standard_normal((2, n))
    nodes = pd.DataFrame({"id": np.arange(n), "group": group, "x1": x1, "x2": x2})
    return read_network(edges, nodes, directed=True, group="group")
