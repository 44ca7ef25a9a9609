"""Networks from a link game in which people differ in sociability.

The index is √(1 + a²) (z'θ + the type's shift) + the node's own shift, whose standard deviation is a. A type's shift
is known to all, and moves the equilibrium. A node's is private, so beliefs average over it. The factor keeps θ the
coefficient of that average, which is what the estimators aim at. In a directed game a shift raises both the links
that one sends and those that one receives, each with half of its variance.
"""

from collections.abc import Sequence

import numpy as np

from jaxnet.errors import ConvergenceError
from jaxnet.games.kernels.sociable import LEVELS, SHARES, sociable_links
from jaxnet.games.specification import Layout
from jaxnet.links.draws import draw_network
from jaxnet.network import Network
from jaxnet.network.cells import Types, make_cells


def draw_sociable(
    rng: np.random.Generator,
    layout: Layout,
    coef: np.ndarray,
    types: Sequence[str],
    node_sd: float,
    type_sd: float,
) -> Network:
    """Draw the shifts, solve the game, and draw the links. `types` are the columns whose values share a shift."""
    net, cells, directed = layout.net, layout.cells, layout.game.rule == "directed"
    of_type = Types.of(net, types)
    shift = rng.normal(0, type_sd, of_type.counts.size)[of_type.flat]
    shift = (shift[cells.ego] + shift[cells.alter]) / np.sqrt(2) if directed else shift[cells.ego]
    chances, converged = layout.compiled(sociable_links)(
        layout.game, np.asarray(coef, float), layout.padded(shift), np.array(float(node_sd))
    )
    if not converged:
        raise ConvergenceError("Best responses do not settle with these shifts. Lower the sociability.")
    level = rng.choice(len(LEVELS), net.n_nodes, p=SHARES)
    finer = make_cells(net.assign(_kind=cells.types.kind, _level=level), ["_kind", "_level"])
    sigma = np.asarray(chances)[cells.locate(finer.ego, finer.alter), level[finer.ego], level[finer.alter]]
    return draw_network(rng, net, finer, sigma, directed)
