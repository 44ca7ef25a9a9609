"""Draw a network whose links are independent."""

import numpy as np
from jaxtyping import Float

from jaxnet.network import Network
from jaxnet.network.cells import Cells
from jaxnet.network.pairs import find_keys, first_of_runs, pair_keys, split_keys
from jaxnet.runtime.limits import require_memory


def draw_network(
    rng: np.random.Generator, net: Network, cells: Cells, sigma: Float[np.ndarray, " cells"], directed: bool
) -> Network:
    """The network's nodes and pair covariates, with new links from each cell's probability, in O(links).

    A Poisson number of darts falls on each block of pairs, at the rate -log(1 - σ) a pair. A pair that is
    hit is linked, which happens independently with probability σ, and the pairs missed cost nothing.
    """
    types = cells.types
    rate = -np.log1p(-np.clip(sigma, 0, 1 - 1e-15)) / (1 if directed else 2)
    common = cells.common[cells.common >= 0]
    ego_type, alter_type = types.flat[cells.ego[common]], types.flat[cells.alter[common]]
    rows, columns = types.counts.ravel()[ego_type], types.counts.ravel()[alter_type]
    expected = rate[common] * rows * columns
    task = f"A network with about {sigma @ cells.pairs / (1 if directed else 2):,.0f} links"
    require_memory(100 * expected.sum(), task, "Lower the intercept, or use fewer nodes.")

    block = np.repeat(np.arange(len(common)), rng.poisson(expected))
    ego = types.member(ego_type[block], rng.integers(rows[block]))
    alter = types.member(alter_type[block], rng.integers(columns[block]))
    hits = pair_keys(ego, alter)[ego != alter]
    hits = hits[find_keys(cells.special_keys, hits) < 0]
    special_hits = cells.special_keys[rng.poisson(rate[cells.special_cell]) > 0]
    keys = np.concatenate([hits, special_hits])
    if not directed:
        ends = split_keys(keys)
        keys = pair_keys(np.minimum(*ends), np.maximum(*ends))
    keys.sort()
    keys = keys[first_of_runs(keys)]
    return net.with_links(*split_keys(keys), directed=directed)
