"""Networks from a link game in which people differ in sociability.

The index is √(1 + a²) (z'θ + the type's shift) + the node's own shift, whose standard deviation is a. A type's shift
is known to all, and moves the equilibrium. A node's is private, so beliefs average over it. The factor keeps θ the
coefficient of that average, which is what the estimators aim at. In a directed game a shift raises both the links
that one sends and those that one receives, each with half of its variance.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxnet.errors import ConvergenceError, DataError
from jaxnet.games.cells.grid import GridCells
from jaxnet.games.first_stage.types import has_many_values
from jaxnet.games.kernels.sociable import LEVELS, SHARES, sociable_links
from jaxnet.games.specification import GameLayout
from jaxnet.links.draws import draw_network
from jaxnet.network import Network
from jaxnet.network.cells import Types, make_cells
from jaxnet.network.pairs import find_keys, pair_keys
from jaxnet.runtime.precision import in_float64


def draw_sociable(
    rng: np.random.Generator,
    layout: GameLayout,
    coef: np.ndarray,
    types: Sequence[str],
    node_sd: float,
    type_sd: float,
    group_sd: float = 0.0,
) -> Network:
    """Draw the shifts, solve the game, and draw the links. `types` are the columns whose values share a shift."""
    net, cells, directed = layout.net, layout.cells, layout.game.rule == "directed"
    of_type = Types.of(net, types)
    shift = rng.normal(0, type_sd, of_type.counts.size)[of_type.flat]
    if group_sd:
        shift += rng.normal(0, group_sd, len(net.group_sizes))[net.group_codes]
    shift = (shift[cells.ego] + shift[cells.alter]) / np.sqrt(2) if directed else shift[cells.ego]
    chances, converged = layout.compiled(sociable_links)(
        layout.game, np.asarray(coef, float), layout.padded(shift), np.array(float(node_sd))
    )
    if not converged:
        raise ConvergenceError("Best responses do not settle with these shifts. Lower the sociability.")
    level = rng.choice(len(LEVELS), net.n_nodes, p=SHARES)
    pair_columns = layout.model.formula.pair_columns if len(cells.special_keys) else ()
    finer = make_cells(net.assign(_kind=cells.types.kind, _level=level), ["_kind", "_level"], pair_columns)
    sigma = np.asarray(chances)[cells.locate(finer.ego, finer.alter), level[finer.ego], level[finer.alter]]
    return draw_network(rng, net, finer, sigma, directed)


def survey_simulator(
    layout: GameLayout, net: Network, coef: np.ndarray, types: Sequence[str], sociability: pd.Series | None
) -> Callable[[int], Network]:
    """From a seed to a survey like `net`: with its gaps, and the sociability that a fit found in it."""
    if isinstance(layout.cells, GridCells):
        raise DataError(
            "This large fit holds its regressors on a grid, where no equilibrium is solved. Fit a subset."
        )
    nodes, gaps = layout.net.nodes, net.unobserved_links
    shared = [name for name in types if name in nodes and not has_many_values(nodes[name])]

    def spread(*sets: str) -> float:
        """A directed shift moves the links sent and those received, so their variances add up."""
        found = pd.Series() if sociability is None else sociability
        return float(np.linalg.norm(found[[name.removesuffix(" received") in sets for name in found.index]]))

    @in_float64
    def draw(seed: int) -> Network:
        spreads = spread("nodes"), spread("types", "shared types"), spread("groups")
        links = draw_sociable(np.random.default_rng(seed), layout, coef, shared, *spreads).present_links
        links = links.where(
            find_keys(pair_keys(gaps.source, gaps.target), pair_keys(links.source, links.target)) < 0
        )
        return net.with_links(
            np.r_[links.source, gaps.source], np.r_[links.target, gaps.target], np.r_[links.value, gaps.value]
        )

    return draw
