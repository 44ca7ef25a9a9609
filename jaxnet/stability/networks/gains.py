"""Geodesic gains on an observed network."""

import numpy as np
from jaxtyping import Float

from jaxnet.network import Network
from jaxnet.numerics import geodesic
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.padding import bucket, pad
from jaxnet.runtime.precision import in_float64
from jaxnet.stability.checks import SPLIT_THE_DATA, require_known_links, require_undirected
from jaxnet.statistics.geodesic_gain import GeodesicGain


@in_float64
def geodesic_gain(net: Network, column: str, step: int) -> Float[np.ndarray, "n n"]:
    """What i (row) gains at distance `step` from a link with j (column): Λ of Comola (2016), eq. 5.

    Λ_ij is the sum of the node attribute `column` over the nodes exactly `step` links away from i with the
    link ij, minus that sum without it. At step 1 it is j's own value. The network may be disconnected.
    The matrix follows `net.nodes`, with 0 on the diagonal and across groups.
    """
    require_undirected(net)
    require_known_links(net, "A geodesic gain")
    values = GeodesicGain.of(net, column, step).values
    needed = 9.0 * net.n_nodes**2 + 80.0 * bucket(net.group_sizes.max()) ** 2
    require_memory(needed, f"A table of geodesic gains for {net.n_nodes:,} nodes", SPLIT_THE_DATA)

    gains, links = np.zeros((net.n_nodes,) * 2), np.zeros((net.n_nodes,) * 2, dtype=bool)
    links[net.links.source, net.links.target] = links[net.links.target, net.links.source] = True
    for members in net.group_members:
        size, padded = len(members), bucket(len(members))
        if step < size:  # no path is longer
            block = np.ix_(members, members) if size < net.n_nodes else ...
            gain = geodesic.geodesic_gain(
                pad(links[block], padded, padded), pad(values[members], padded), int(step)
            )
            gains[block] = np.asarray(gain)[:size, :size]
    return gains
