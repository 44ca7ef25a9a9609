"""The instruments of the beliefs: what people would expect if nobody cared about the network.

The first stage is made of the links that it then explains, so beliefs are endogenous. Those expectations depend on the
covariates alone. To first order they are a sum of parts, one for each covariate, and the estimate rests on those
parts having no effect of their own.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxnet.games.kernels.first_stage import Sample, expected_sample, first_stage
from jaxnet.games.kernels.game import Beliefs, Coef, Game
from jaxnet.games.kernels.groups import group_effects, net_of_groups
from jaxnet.games.kernels.smoothers import Smoother
from jaxnet.games.kernels.variance import LinkExpansion, Slopes, expansion, link_sum
from jaxnet.links.rules import LinkCounts, PerCell, both_sides, link_likelihood, link_odds
from jaxnet.numerics.arrays import add_by, dot, library, map_rows, ratio
from jaxnet.numerics.sandwich import inverse_root, solve_information
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise

Parts = Float[Any, "terms cells features"]

_NUDGE = (
    0.01  # of a term's effect. A difference, unlike a derivative, needs no program beyond the statistics' own
)


class PlainModel(NamedTuple):
    """The fit without network terms, and what follows from it.

    Attributes:
        utility, sigma: Its index, with any group effects, and its link probabilities.
        beliefs, expected: The first stage on the data, and on the networks that `sigma` would give.
        fitted: The fit, expanded at the first stage's beliefs.
    """

    maximum: Maximum
    utility: PerCell
    sigma: PerCell
    beliefs: Beliefs
    expected: Beliefs
    fitted: LinkExpansion


class Covariates(eqx.Module):
    """The terms from which an instrument could come.

    Attributes:
        columns: Marks the coefficients of each term.
        moves: Whether a term can move a feature, by more than the shape of F at the pair's own index.
        traits: For each feature, labels of the cells that differ in it only by leaving out the pair's own link.
    """

    columns: Bool[Any, "terms p"]
    moves: Bool[Any, "terms features"]
    traits: Int[Any, "features cells"]


class Exclusions(NamedTuple):
    """The parts that the estimate may rest on, added up, and those that may have effects of their own."""

    named: Beliefs
    controls: Parts


class GameInstruments(NamedTuple):
    """The weights Z of the equations Σ Z (G - p) = 0.

    Attributes:
        values: Z, rotated so that the moments of independent links have unit variance.
        basis: Z, and then the controls that it is orthogonal to.
        free: False for the coefficients that are held at zero, and have no equation.
    """

    values: Slopes
    basis: Float[Array, "cells more"]
    free: Bool[Any, " p"]


def fit_plain(game: Game, sample: Sample, smoother: Smoother) -> PlainModel:
    """Fit the model without network terms, and take the statistics that it leads one to expect."""
    xp, counts = library(game.pairs, sample.counts.links), sample.counts
    covariates = game.covariates * ~game.is_network[None]

    def index_at(coef: Coef) -> PerCell:
        index = game.direct_index(coef)
        if not game.absorbs_groups:
            return index
        return index + group_effects(game, counts, index, 0 * index - 1)[game.group]

    def evaluate(coef: Coef) -> Evaluation:
        index, design = index_at(coef), covariates
        if game.absorbs_groups:
            at = expansion(game, coef, design, link_odds(index, game.mirror, game.rule, game.shocks))
            design = net_of_groups(game, design, 1, counts.observed * at.density * at.level(game))
        return link_likelihood(index, design, counts, game.mirror, game.rule, game.shocks)

    maximum = maximise(evaluate, xp.zeros(covariates.shape[1], covariates.dtype))
    index, beliefs = index_at(maximum.coef), first_stage(game, smoother, sample)
    odds = link_odds(index, game.mirror, game.rule, game.shocks)
    fitted = expansion(game, maximum.coef, game.design(beliefs), odds)
    sigma = fitted.probability * (game.pairs > 0)
    expected = first_stage(game, smoother, expected_sample(game, sample, sigma))
    return PlainModel(maximum, index, sigma, beliefs, expected, fitted)


def instrument_parts(
    game: Game, sample: Sample, smoother: Smoother, plain: PlainModel, covariates: Covariates
) -> Parts:
    """What each term's variation about its mean adds to the expected features, to first order."""
    density = plain.fitted.density * (game.pairs > 0)
    weights = game.pairs * density

    def part(columns: Any, moves: Any) -> Beliefs:
        index = dot(game.covariates, plain.maximum.coef * columns)
        index = net_of_groups(game, (index - dot(weights, index) / weights.sum())[:, None], 1, weights)[:, 0]
        sigma = plain.sigma + _NUDGE * both_sides(density * index, game.mirror, game.rule)
        moved = first_stage(game, smoother, expected_sample(game, sample, sigma))
        return by_trait(game, covariates.traits, moved - plain.expected) * moves[None] / _NUDGE

    return map_rows(part, covariates.columns, covariates.moves)


def by_trait(game: Game, traits: Int[Any, "features cells"], beliefs: Beliefs) -> Beliefs:
    """Beliefs without the variation that comes only from leaving out the pair's own link.

    Apart from that link, a degree is a trait of one end. Regressing on the rest would regress links on themselves.
    """

    def averaged(labels: Any, values: PerCell) -> PerCell:
        return ratio(*(add_by(each, labels, len(labels)) for each in (game.pairs * values, game.pairs)))[
            labels
        ]

    return map_rows(averaged, traits, beliefs.T).T


def make_instruments(
    game: Game, counts: LinkCounts, plain: PlainModel, free: Any, exclusions: Exclusions | None = None
) -> GameInstruments:
    """The gradient of the plain fit's log odds, with expected statistics in place of beliefs."""
    xp, noise = library(plain.sigma), counts.observed * plain.fitted.noise
    expected = plain.expected if exclusions is None else exclusions.named
    slopes = log_odds_slopes(game, counts, plain, game.design(expected) * free[None])
    controls = slopes[:, :0]
    if exclusions is not None and len(exclusions.controls):
        controls = (
            part_slopes(game, counts, plain, exclusions.controls).swapaxes(0, 1).reshape(len(noise), -1)
        )
        netted = residualise(game, noise, slopes, xp.hstack([slopes * ~game.is_network[None], controls]))
        slopes = xp.where(game.is_network[None], netted, slopes)
    values = dot(slopes, inverse_root(link_sum(game, noise, slopes, slopes)))
    return GameInstruments(values, xp.hstack([values, controls]) if controls.size else values, free)


def log_odds_slopes(game: Game, counts: LinkCounts, plain: PlainModel, regressors: Array) -> Array:
    """The derivative of the plain fit's log odds along each regressor, net of any group effects."""
    fitted = plain.fitted
    slopes = both_sides(ratio(fitted.density, fitted.noise)[:, None] * regressors, game.mirror, game.rule)
    return fitted.net_of_groups(game, counts, slopes)


def part_slopes(
    game: Game, counts: LinkCounts, plain: PlainModel, parts: Parts
) -> Float[Any, "terms cells network"]:
    """Each part as an instrument of each network term."""
    columns = np.flatnonzero(game.is_network)
    features, covariates = np.array(game.feature_of)[columns], game.covariates[:, columns]
    return map_rows(lambda part: log_odds_slopes(game, counts, plain, covariates * part[:, features]), parts)


def residualise(game: Game, noise: PerCell, values: Any, basis: Any) -> Any:
    """What the basis leaves of each column, with links weighted by their `noise`."""
    fit = solve_information(link_sum(game, noise, basis, basis), link_sum(game, noise, basis, values))
    return values - dot(basis, fit)
