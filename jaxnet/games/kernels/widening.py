"""What the covariates' errors must allow for beyond the layers: few groups, and a coarse first stage."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxnet.games.kernels.game import Beliefs, Coef, Game
from jaxnet.games.kernels.robust import GameDependence, LinkSums
from jaxnet.games.kernels.variance import Matrix, link_sum
from jaxnet.inference.between import GroupShifts, allow_for_groups
from jaxnet.links.rules import LinkCounts, share_of_link
from jaxnet.numerics.arrays import add_by, dot, library, ratio

_CLEAR_EFFECT = 3  # standard errors


def with_group_shifts(
    game: Game,
    counts: LinkCounts,
    dependence: GameDependence | None,
    sums: LinkSums,
    vcov: Matrix,
    intercept: Bool[Any, " p"],
) -> tuple[Matrix, Float[Array, " p"]]:
    """The variance and degrees of freedom that hold for traits of whole groups, or of whole clusters.

    `sums` is the error of the estimate. Network terms keep their variance, since their test has its own allowance.
    """
    xp, fitted, groups = library(vcov), sums.fitted, len(game.counts)
    clusters = None if dependence is None else dependence.clusters
    if groups == 1 or (game.absorbs_groups and clusters is None):
        return vcov, xp.full(len(vcov), np.inf, vcov.dtype)
    # The first type of a group is never padding.
    unit = game.group if clusters is None else clusters.reshape(groups, -1)[game.group, 0]
    noise, level = counts.observed * fitted.noise, fitted.level(game)

    def total(values: Array) -> Array:
        return share_of_link(game.rule) * add_by(values, unit, groups)

    weight, response = total(noise * level**2), total((noise * level)[:, None] * sums.weights)
    naive = link_sum(game, noise, sums.weights, sums.weights).diagonal()
    shifts = GroupShifts(
        response=response,
        loading=ratio(total((noise * level)[:, None] * fitted.slope), weight[:, None]),
        residual=ratio(total(level * (counts.links - counts.observed * fitted.probability)), weight),
        share=ratio(ratio(response**2, weight[:, None]).sum(axis=0), naive).clip(0, 1),
    )
    wider, df = allow_for_groups(vcov, shifts, intercept | game.is_network, clustered=clusters is not None)
    covariate = ~game.is_network
    return xp.where(np.outer(covariate, covariate), wider, vcov), xp.where(covariate, df, np.inf)


def has_clear_effect(game: Game, coef: Coef, vcov: Matrix) -> Bool[Array, ""]:
    """Whether some network effect is beyond doubt. Only then can the beliefs' coarseness bias anything."""
    return ((coef**2 > _CLEAR_EFFECT**2 * vcov.diagonal()) & game.is_network).any()


def coarseness_variance(game: Game, sums: LinkSums, missed: Beliefs) -> Matrix:
    """The square of the covariates' bias, if people know more of each other than their first-stage types.

    `missed` is each cell's sum of the realised features less the beliefs. A covariate that varies within types, as a
    distance does within regions, takes up the network effect of that part.
    """
    bias = dot((sums.fitted.response * missed).sum(axis=1), sums.weights) * ~game.is_network
    return library(bias).outer(bias, bias)
