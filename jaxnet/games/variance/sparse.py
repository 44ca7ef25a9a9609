"""The sums of `variance`, where pairs in one cell contribute differently and the network is sparse."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxnet.games.kernels.game import Beliefs, Coef, Game
from jaxnet.games.kernels.smoothers import Smoother
from jaxnet.games.kernels.variance import LinkExpansion, expand
from jaxnet.games.specification import GameLayout
from jaxnet.links.rules import share_of_link
from jaxnet.numerics.arrays import ratio
from jaxnet.runtime.limits import require_memory
from jaxnet.statistics.forms.field import Field
from jaxnet.statistics.forms.products import link_field


def exact_meat(
    layout: GameLayout, smoother: Smoother, coef: Coef, beliefs: Beliefs
) -> Float[np.ndarray, "p p"]:
    """The exact variance of the score for the cell-average first stage, with sparse pair covariates."""
    _require_memory(layout, copies=4 + 2 * len(layout.game.features))
    fitted, weights = jax.tree.map(layout.trimmed, layout.run(_weights_on_features, smoother, coef, beliefs))
    through_beliefs = Field(layout.cells)
    for number, feature in enumerate(layout.game.features):
        statistic = layout.game.statistics[feature.inputs[0]]
        through_beliefs += statistic.derivative(
            layout.cells, -weights[:, number], fitted.probability[:, None]
        )
    total = Field.constant(layout.cells, fitted.slope) + _both_sides(through_beliefs, layout)
    return share_of_link(layout.game.rule) * total.gram(fitted.noise)


def comola_dekel_meat(
    layout: GameLayout, realised: Sequence[Field], coef: Coef, beliefs: Beliefs
) -> Float[np.ndarray, "p p"]:
    """Ψ of Comola and Dekel's eq. 112, from the edge list."""
    _require_memory(layout, copies=4)
    fitted = jax.tree.map(layout.trimmed, layout.run(expand, coef, beliefs))
    cells = layout.cells
    surprise = Field.constant(cells, np.sum(fitted.response * layout.trimmed(beliefs), axis=1, keepdims=True))
    for number, feature in enumerate(realised):
        surprise += feature.times(-fitted.response[:, [number]])
    residual = link_field(layout.net, cells) + Field.constant(cells, -fitted.probability[:, None])
    scores = (residual + _both_sides(surprise, layout)).times(fitted.slope)
    return share_of_link(layout.game.rule) * scores.gram(np.ones(len(cells)))


def _weights_on_features(
    game: Game, smoother: Smoother, coef: Coef, beliefs: Beliefs
) -> tuple[LinkExpansion, Float[Array, "cells features p"]]:
    """Minus the derivative of the expected score in one pair's realised features."""
    fitted = expand(game, coef, beliefs)
    on_beliefs = game.pairs[:, None, None] * fitted.response[:, :, None] * fitted.slope[:, None, :]
    spread = smoother.totals(
        ratio(on_beliefs.reshape(len(beliefs), -1), smoother.totals(game.pairs[:, None]))
    )
    return fitted, spread.reshape(on_beliefs.shape)


def _both_sides(field: Field, layout: GameLayout) -> Field:
    return field if layout.net.directed else field + field.reversed()


def _require_memory(layout: GameLayout, copies: int) -> None:
    rows = layout.net.n_nodes * layout.cells.types.counts.shape[1] + 2 * layout.net.n_links
    remedy = "Use fewer types or pair covariates, with vcov='exact'."
    require_memory(8.0 * copies * rows * len(layout.names), "This variance", remedy)
