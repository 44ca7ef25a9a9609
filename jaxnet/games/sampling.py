"""Draw what the estimators need of a network, as a kernel for bootstraps and Monte Carlo studies."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxnet.games.first_stage import Sample, expected_sample, raw_frequencies
from jaxnet.games.game import Game
from jaxnet.games.layout import Layout
from jaxnet.games.likelihood import LinkCounts, PerCell
from jaxnet.limits import require_memory
from jaxnet.numerics.padding import pad, padded_width
from jaxnet.numerics.precision import matmul
from jaxnet.numerics.random import quick_key
from jaxnet.terms.statistics.expected import Degree, EgoIndegree, Reciprocity

NodeTypes = Int[Array, "groups nodes"]

_SMALL_NETWORK = 352  # up to this size all share compiled code, at about a millisecond a draw


def draw_counts(key: PRNGKeyArray, game: Game, sigma: PerCell, observed: PerCell | None = None) -> LinkCounts:
    """The links among each cell's observed pairs, by default all: binomial draws, whose cost is free of n."""
    observed = game.pairs if observed is None else observed
    if game.rule == "directed":
        return LinkCounts(jax.random.binomial(key, observed, sigma, dtype=sigma.dtype), observed)
    cell = jnp.arange(len(sigma))
    trials = jnp.where(cell == game.mirror, observed / 2, observed * (cell < game.mirror))
    links = jax.random.binomial(key, trials, sigma, dtype=sigma.dtype)
    return LinkCounts(links + links[game.mirror], observed)


def draw_sample(
    key: PRNGKeyArray, game: Game, sigma: PerCell, like: Sample, nodes: NodeTypes | None
) -> Sample:
    """A sample of the same kind as `like`, from a network with link probabilities `sigma`.

    With `nodes` from `node_types`, it draws whole adjacency matrices only when cell counts do not suffice.
    """
    if nodes is not None:
        return _draw_pairs(key, game, sigma, nodes)
    counts = draw_counts(key, game, sigma, like.counts.observed)
    sums = expected_sample(game, like, raw_frequencies(counts)).sums
    return Sample(counts, sums)


def node_types(layout: Layout, like: Sample) -> NodeTypes | None:
    """Each node's type, padded with -1; or None if the cells' link counts determine the sample."""
    game, types = layout.game, layout.cells.types
    linear = all(feature.statistic is not None for feature in game.features) and all(
        isinstance(statistic, Degree | EgoIndegree | Reciprocity) for statistic in game.statistics
    )
    if like.sums is None or linear or types.counts.max() == 1:
        return None
    size = padded_width(layout.net._group_sizes.max())
    if len(types.counts) == 1:
        size = max(size, _SMALL_NETWORK)
    needed = 4.0 * (5 + 2 * len(game.statistics)) * len(types.counts) * size**2
    require_memory(needed, "Drawing networks with these statistics", "Use first_stage='plug-in'.")
    return jax.device_put(
        np.stack([pad(types.kind[members], size, fill=-1) for members in layout.net._members])
    )


def _draw_pairs(key: PRNGKeyArray, game: Game, sigma: PerCell, nodes: NodeTypes) -> Sample:
    # The n x n work is in float32 whatever the caller's precision: counts of paths are exact there.
    member = jax.nn.one_hot(nodes, game.counts.shape[1], dtype=jnp.float32)
    present, position = (nodes >= 0).astype(jnp.float32), jnp.arange(nodes.shape[1])
    row, column = position[None, :, None], position[None, None, :]
    probability = matmul(matmul(member, game.table(sigma).astype(jnp.float32)), member.mT)
    linked = jax.random.uniform(quick_key(key), probability.shape, jnp.float32) < probability
    adjacency = (linked & (row != column if game.rule == "directed" else row < column)).astype(jnp.float32)
    adjacency = jax.lax.optimization_barrier(adjacency)  # or XLA draws it again wherever it is used
    if game.rule != "directed":
        adjacency += adjacency.mT

    def cell_sums(values: Array) -> PerCell:
        counted = (row != column) & (present[:, :, None] * present[:, None, :] > 0)
        table = matmul(member.mT, matmul(jnp.where(counted, values, 0), member))
        return table.ravel()[game.slot] * (game.pairs > 0).astype(sigma.dtype)

    def by_node(values: Array) -> Array:
        return jnp.take_along_axis(values, nodes, axis=1).astype(jnp.float32)

    realised = [statistic.mean(adjacency, present) for statistic in jax.tree.map(by_node, game.statistics)]
    sums = jnp.stack([cell_sums(feature.evaluate(realised, jnp)) for feature in game.features], axis=1)
    return Sample(LinkCounts(cell_sums(adjacency), game.pairs), sums)
