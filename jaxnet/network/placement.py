"""Places for the nodes of a drawing."""

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxnet.network.data import NetworkData
from jaxnet.network.measures import path_lengths
from jaxnet.runtime.limits import require_memory

Places = Float[np.ndarray, "n 2"]
_STEPS = 100


def layout(net: NetworkData, seed: int) -> tuple[Places, Float[np.ndarray, "groups 2"]]:
    """Each node's place, and the place of a caption above each group. Groups fill the cells of a grid."""
    largest = float(net.group_sizes.max())
    require_memory(
        48 * largest**2, f"A drawing of {largest:,.0f} nodes", "Draw a part of them, with subset()."
    )
    rng, adjacency = np.random.default_rng(seed), net.sparse_adjacency()
    across = int(np.ceil(np.sqrt(len(net.group_members))))
    row, column = np.divmod(np.arange(len(net.group_members)), across)
    centres = np.column_stack([2.2 * column, -2.35 * row])
    places = np.empty((net.n_nodes, 2))
    for members, centre in zip(net.group_members, centres, strict=True):
        places[members] = centre + _in_unit_disc(adjacency[members][:, members], rng)
    return places, centres + np.array([0, 1.05])


def _in_unit_disc(adjacency: sparse.csr_array, rng: np.random.Generator) -> Places:
    """Linked nodes inside, and isolates on a ring around them."""
    linked = (adjacency + adjacency.T).sum(axis=1) > 0
    places = np.zeros((len(linked), 2))
    angle = np.linspace(0, 2 * np.pi, np.sum(~linked), endpoint=False)
    places[~linked] = np.column_stack([np.cos(angle), np.sin(angle)])
    if linked.any():
        inner = _least_stress(adjacency[linked][:, linked], rng)
        inner -= (inner.max(axis=0) + inner.min(axis=0)) / 2
        places[linked] = inner / np.hypot(*inner.T).max() * (1 if linked.all() else 0.9)
    return places


def _least_stress(adjacency: sparse.csr_array, rng: np.random.Generator) -> Places:
    """Places whose distances follow the path lengths d, by majorising Σ (distance - d)² / d²."""
    paths = path_lengths(adjacency, directed=False)
    apart = np.isinf(paths)
    paths[apart] = 0.6 * paths[~apart].max() + 1
    paths = paths.astype(np.float32)
    np.fill_diagonal(paths, np.inf)
    pull, weight = 1 / paths, 1 / paths**2
    np.fill_diagonal(paths, 0)

    # The start is classical scaling on a few pivots, shaken so that no two nodes coincide.
    squares = paths[:, rng.permutation(len(paths))[:50]] ** 2
    squares = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    places = np.linalg.svd(squares, full_matrices=False)[0][:, :2] * np.sqrt(len(paths)) * paths.mean() / 2
    places = (places + rng.normal(0, 0.1, places.shape)).astype(np.float32)
    for _ in range(_STEPS):
        x, y = places.T
        push = pull / np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2 + 1e-9)
        np.fill_diagonal(push, 0)
        target = ((weight - push) @ places + push.sum(axis=1)[:, None] * places) / weight.sum(axis=1)[:, None]
        places += 0.8 * (target - places)  # a full step makes a lone pair swing for ever
    return places
