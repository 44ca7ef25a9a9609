"""The equilibrium of a game whose nodes have private shifts in their index, at a few levels."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxnet.games.kernels.blocks import Adjacency, NodeBlocks
from jaxnet.games.kernels.dense import AtProbabilities
from jaxnet.games.kernels.game import Beliefs, Coef, Game
from jaxnet.links.rules import PerCell
from jaxnet.numerics.fixed_point import fixed_point
from jaxnet.numerics.shocks import cdf
from jaxnet.runtime.precision import einsum

# A distribution on five points that has the standard normal's first nine moments.
LEVELS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
SHARES = _WEIGHTS / _WEIGHTS.sum()

ByLevels = Float[Array, "cells levels levels"]


def sociable_links(
    game: Game, coef: Coef, shift: PerCell, node_sd: Float[Array, ""]
) -> tuple[ByLevels, Bool[Array, ""]]:
    """The link probability for each level of ego and of alter, and whether best responses settled.

    Only built-in statistics as they stand allow for the levels. Other features take the mean link probabilities.
    """
    own = (
        node_sd * (LEVELS[:, None] + LEVELS[None]) / np.sqrt(2)
        if game.rule == "directed"
        else node_sd * LEVELS[:, None]
    )

    def links(beliefs: Beliefs) -> ByLevels:
        index = jnp.sqrt(1 + node_sd**2) * (game.index(coef, beliefs) + shift)
        proposal = cdf(index[:, None, None] + own[None], game.shocks) * (game.pairs > 0)[:, None, None]
        back = proposal[game.mirror].mT
        return {
            "directed": proposal,
            "bilateral": proposal * back,
            "unilateral": proposal + back - proposal * back,
        }[game.rule]

    def expect(beliefs: Beliefs) -> Beliefs:
        sigma, (groups, types), levels = links(beliefs), game.counts.shape, len(LEVELS)
        plain = game.beliefs(einsum("ckl,k,l->c", sigma, SHARES, SHARES))
        # A statistic that multiplies links at one node needs the levels as types of their own.
        table = jax.vmap(jax.vmap(game.table, 1, -1), 1, 2)(sigma).reshape(groups, types * levels, -1)
        counts = (game.counts[..., None] * SHARES[None, None]).reshape(groups, -1)
        for number, feature in enumerate(game.features):
            statistic = game.statistics[feature.inputs[0]]
            if not (statistic.linear or feature.statistic is None or isinstance(statistic, AtProbabilities)):
                finer = jax.tree.map(lambda values: jnp.repeat(values, levels, axis=1), statistic)
                mean = finer.mean(table, counts).reshape(groups, types, levels, types, levels)
                plain = plain.at[:, number].set(
                    einsum("gsktl,k,l->gst", mean, SHARES, SHARES).ravel()[game.slot]
                )
        return plain

    found = fixed_point(expect, jnp.zeros((len(game.pairs), len(game.features)), coef.dtype), tolerance=1e-5)
    return links(found.value), found.converged


def draw_sociable_links(
    key: PRNGKeyArray, game: Game, blocks: NodeBlocks, coef: Coef, node_sd: float, type_sd: float
) -> tuple[Adjacency, Bool[Array, ""]]:
    """Draw a shift for each of the game's types and each node, and then the links; and whether they settled."""
    of_types, of_nodes, of_links = jax.random.split(key, 3)
    shift = type_sd * jax.random.normal(of_types, (game.counts.size,))[game.slot // game.counts.shape[1]]
    shift = (shift + shift[game.mirror]) / np.sqrt(2) if game.rule == "directed" else shift
    chances, converged = sociable_links(game, coef, shift, jnp.asarray(node_sd, float))
    level = jax.random.choice(of_nodes, len(LEVELS), blocks.kind.shape, p=SHARES)
    chance = chances[blocks.cells(game), level[:, :, None], level[:, None, :]] * blocks.pairs
    return blocks.draw(of_links, game, chance), converged
