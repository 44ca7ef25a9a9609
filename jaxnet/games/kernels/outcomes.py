"""What an equilibrium implies for the network and for welfare, without drawing it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnet.games.kernels.game import Game
from jaxnet.links.rules import PerCell
from jaxnet.numerics.shocks import cdf, log_pdf
from jaxnet.runtime.precision import matmul
from jaxnet.statistics.forms.tables import through_others

OUTCOMES = ("density", "mean degree", "degree s.d.", "clustering", "surplus")


def outcomes(game: Game, index: PerCell, alike: Float[Array, "cells h"]) -> Float[Array, " outcomes"]:
    """`OUTCOMES`, then the share of links in the cells that each column of `alike` marks.

    Degrees are outward if links are directed. Clustering is expected closed two-paths over expected two-paths,
    with directions ignored. Surplus is the mean utility of a node, shocks included.
    """
    sigma, nodes = game.link_probability(index) * (game.pairs > 0), jnp.sum(game.counts)
    links = game.pairs * sigma
    mean_degree = jnp.sum(links) / nodes

    def by_ego_type(values: PerCell) -> Array:
        return jnp.sum(game.table(game.pairs * values), axis=2)

    squared_means = jnp.sum(by_ego_type(sigma) ** 2 / jnp.maximum(game.counts, 1))
    degree_variance = (squared_means + jnp.sum(links * (1 - sigma))) / nodes - mean_degree**2

    tie = game.table(sigma)
    tie += tie.mT * (1 - tie) * (game.rule == "directed")
    # Two nodes that cannot link still end an open path.
    ends = game.counts[:, :, None] * (game.counts[:, None, :] - jnp.eye(tie.shape[1])[None])
    paths = ends * through_others(tie, tie, game.counts)
    overall = [
        jnp.sum(links) / jnp.sum(game.pairs),
        mean_degree,
        jnp.sqrt(degree_variance),
        jnp.sum(paths * tie) / jnp.sum(paths),
        jnp.sum(game.pairs * _surplus(game, index)) / nodes,
    ]
    return jnp.concatenate([jnp.stack(overall), matmul(links, alike) / jnp.sum(links)])


def _surplus(game: Game, index: PerCell) -> PerCell:
    """E[G_ij (v_ij + ε_ij)]. Under the unilateral rule, j's proposal binds i whatever i's shock."""
    if game.shocks == "normal":
        if_chosen = index * cdf(index, "normal") + jnp.exp(log_pdf(index, "normal"))
    else:
        if_chosen = jax.nn.softplus(index)
    if game.rule == "directed":
        return if_chosen
    asked = cdf(index, game.shocks)[game.mirror]
    return asked * if_chosen if game.rule == "bilateral" else asked * index + (1 - asked) * if_chosen
