"""An intercept for each group, without dummies: each is solved from its own group's equation, given the rest."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxnet.games.kernels.game import Game
from jaxnet.links.rules import LinkCounts, PerCell, both_sides, link_odds
from jaxnet.numerics.arrays import add_by, library, ratio, while_loop

PerGroup = Float[Array, " groups"]

_CERTAIN = 20.0  # the index of a group in which no pair links, or every pair
_MOST_STEPS = 40


def informative(game: Game, counts: LinkCounts) -> LinkCounts:
    """The counts without the groups whose own intercept explains them wholly: those with no links, or all."""
    if not game.absorbs_groups:
        return counts
    links, observed = (by_group(game, each) for each in counts)
    varies = ((links > 0) & (links < observed))[game.group]
    return LinkCounts(counts.links * varies, counts.observed * varies)


def group_effects(
    game: Game, counts: LinkCounts, index: PerCell, like: PerCell, weights: PerCell | None = None
) -> PerGroup:
    """The α that solve Σ w (G - p(index + α)) = 0 in each group. By default w is the likelihood's own.

    The search starts where each group's mean index over its links is that of `like`.
    """
    xp, (links, observed) = library(index, counts.links), (by_group(game, each) for each in counts)
    varies, goal = (links > 0) & (links < observed), np.finfo(index.dtype).eps ** 0.7

    def improve(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        odds = link_odds(index + state[0][game.group], game.mirror, game.rule, game.shocks)
        slope, expected = both_sides(odds.slope, game.mirror, game.rule), counts.observed * xp.exp(odds.log_p)
        own = slope if weights is None else weights
        gap = by_group(game, own * (counts.links - expected))
        step = ratio(gap, by_group(game, own * slope * expected * xp.exp(odds.log_q))).clip(-1, 1) * varies
        return state[0] + step, abs(step).max(), state[2] + 1

    start = ratio(by_group(game, counts.links * (like - index)), links)
    first = xp.where(varies, start, xp.sign(links - 0.25) * _CERTAIN), xp.ones((), index.dtype), xp.array(0)
    return while_loop(lambda state: (state[1] > goal) & (state[2] < _MOST_STEPS), improve, first)[0]


def net_of_groups(game: Game, values: Float[Array, "cells k"], unit: Any, weights: PerCell) -> Array:
    """The values less a multiple of `unit` in each group, so that their weighted sum there is zero."""
    if not game.absorbs_groups:
        return values
    unit = (unit + 0 * weights)[:, None]
    multiple = ratio(by_group(game, weights[:, None] * values), by_group(game, weights[:, None] * unit))
    return values - unit * multiple[game.group]


def by_group(game: Game, values: Float[Array, "cells *k"]) -> Float[Array, "groups *k"]:
    """Sums over the cells of each group."""
    return add_by(values, game.group, len(game.counts))
