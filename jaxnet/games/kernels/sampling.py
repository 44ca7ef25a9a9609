"""Draw what the estimators need of a network, as a kernel for bootstraps and Monte Carlo studies."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxnet.games.kernels.blocks import NodeBlocks
from jaxnet.games.kernels.estimators import two_step
from jaxnet.games.kernels.first_stage import Sample, expected_sample, raw_frequencies
from jaxnet.games.kernels.game import Game
from jaxnet.games.kernels.smoothers import Smoother
from jaxnet.links.rules import LinkCounts, PerCell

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
    key: PRNGKeyArray, game: Game, sigma: PerCell, like: Sample, nodes: NodeBlocks | None
) -> Sample:
    """A sample of the same kind as `like`, from a network with link probabilities `sigma`.

    With `nodes` it draws whole adjacency matrices, which it must if cell counts do not suffice.
    """
    if nodes is not None:
        links = nodes.draw(key, game, nodes.spread(game, sigma), side=SMALL_NETWORK * (len(game.counts) == 1))
        return nodes.sample(game, like, links)
    counts = draw_counts(key, game, sigma, like.counts.observed)
    sums = expected_sample(game, like, raw_frequencies(counts)).sums
    return Sample(counts, sums)


def redraw(
    game: Game, smoother: Smoother, like: Sample, sigma: PerCell, nodes: NodeBlocks | None, key: PRNGKeyArray
) -> dict[str, Array]:
    """One replication of the two-step estimator's bootstrap."""
    estimate = two_step(game, draw_sample(key, game, sigma, like, nodes), smoother, naive=True)
    return {"coef": estimate.coef, "converged": estimate.converged}
