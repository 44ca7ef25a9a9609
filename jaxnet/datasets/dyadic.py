"""Centeno's design with degree heterogeneity (appendix A.1), with the signs that reproduce its Table 2."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import sparse

from jaxnet.datasets.dataset import Dataset
from jaxnet.dyadic.kernels.draws import draw_links, gibbs_links
from jaxnet.dyadic.kernels.effects import Mask
from jaxnet.errors import FormulaError, check_choice
from jaxnet.network import Network
from jaxnet.numerics.distributions import BINARY, Link
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_key

HOMOPHILY = "ego(x):alter(x)"
_SWEEPS = 20


@in_float64
def degree_heterogeneity(
    n: int = 200,
    *,
    sparsity: float | None = None,
    rho: float = 0.0,
    common_friends: float = 0.0,
    directed: bool = True,
    link: Link = "probit",
    seed: Seed,
) -> Dataset:
    """A network in which i links to j if x_i x_j + A_i + A_j exceeds a shock.

    x alternates between 1 and -1, and the effect A_i = -sparsity (n - i) / (n - 1) is in the node column
    `effect`. Centeno's sparsities are log log n (the default), √(log n), √(2 log n) and log n. `rho` is the
    correlation of a pair's two shocks in the directed probit. `common_friends` adds that much to the index
    for each common friend, by Gibbs sampling from the network without that taste.
    """
    x, effect = node_design(n, sparsity, rho, directed, link)
    links = draw(as_key(seed), x, effect, rho, common_friends or None, directed, link)
    nodes = pd.DataFrame({"id": np.arange(1, n + 1), "x": x, "effect": effect})
    coef = pd.Series({HOMOPHILY: 1.0} | ({"common_friends()": common_friends} if common_friends else {}))
    network = Network.from_adjacency(
        sparse.csr_array(np.asarray(links), dtype=float), nodes, directed=directed
    )
    return Dataset(network, " + ".join(coef.index), coef)


def node_design(
    n: int, sparsity: float | None, rho: float, directed: bool, link: Link
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Each node's x and effect, once the options are checked."""
    check_choice("link", link, BINARY)
    if n < 4:
        raise FormulaError(f"n={n!r} is too small for node effects. Give at least 4 nodes.")
    if not -1 < rho < 1 or (rho and not (directed and link == "probit")):
        raise FormulaError(
            f"rho={rho!r} is a correlation in the directed probit. Give 0 in any other design."
        )
    require_memory(24.0 * n**2, f"Drawing a network of {n:,} nodes", "Give a smaller n.")
    number = np.arange(1, n + 1)
    sparsity = math.log(math.log(n)) if sparsity is None else sparsity
    return np.where(number % 2, 1.0, -1.0), -sparsity * (n - number) / (n - 1)


@functools.partial(jax.jit, static_argnames=("directed", "link"))
def draw(
    key: PRNGKeyArray,
    x: Float[Array, " n"],
    effect: Float[Array, " n"],
    rho: Float[Array, ""],
    taste: Float[Array, ""] | None,
    directed: bool,
    link: Link,
) -> Mask:
    """One network of the design. `taste` is the coefficient on common friends, if there is one."""
    first, chain = jax.random.split(key)
    index = jnp.outer(x, x) + effect[:, None] + effect[None, :]
    links = draw_links(first, index, link, directed, rho)
    if taste is None:
        return links
    free = ~jnp.eye(len(x), dtype=bool)
    return gibbs_links(
        chain, links, free, index, lambda _, common: taste * common, link, directed, sweeps=_SWEEPS, rho=rho
    )
