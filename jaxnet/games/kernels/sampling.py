"""Draw what the estimators need of a network, as a kernel for bootstraps and Monte Carlo studies."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxnet.games.kernels.estimators import two_step
from jaxnet.games.kernels.first_stage import Sample, expected_sample, raw_frequencies
from jaxnet.games.kernels.game import Game
from jaxnet.games.kernels.smoothers import Smoother
from jaxnet.links.rules import LinkCounts, PerCell
from jaxnet.runtime.precision import matmul
from jaxnet.runtime.random import quick_key

NodeTypes = Int[Array, "groups nodes"]
SMALL_NETWORK = 352  # a lone network takes its random numbers from a square at least this large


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


def _draw_pairs(key: PRNGKeyArray, game: Game, sigma: PerCell, nodes: NodeTypes) -> Sample:
    # The n x n work is in float32 whatever the caller's precision: counts of paths are exact there.
    member = jax.nn.one_hot(nodes, game.counts.shape[1], dtype=jnp.float32)
    present, position = (nodes >= 0).astype(jnp.float32), jnp.arange(nodes.shape[1])
    row, column = position[None, :, None], position[None, None, :]
    probability = matmul(matmul(member, game.table(sigma).astype(jnp.float32)), member.mT)
    groups, n = nodes.shape
    side = max(n, SMALL_NETWORK * (groups == 1))
    linked = jax.random.uniform(quick_key(key), (groups, side, side), jnp.float32)[:, :n, :n] < probability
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


def redraw(
    game: Game, smoother: Smoother, like: Sample, sigma: PerCell, nodes: NodeTypes | None, key: PRNGKeyArray
) -> dict[str, Array]:
    estimate = two_step(game, draw_sample(key, game, sigma, like, nodes), smoother, naive=True)
    return {"coef": estimate.coef, "converged": estimate.converged}
