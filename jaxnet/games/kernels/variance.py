"""The variance of the two-step estimator's score, with the first stage inside it."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float

from jaxnet.games.kernels.first_stage import (
    Sample,
    link_frequencies,
    raw_frequencies,
)
from jaxnet.games.kernels.game import Beliefs, Coef, Game
from jaxnet.games.kernels.groups import net_of_groups
from jaxnet.games.kernels.smoothers import Smoother
from jaxnet.links.correlation import correlated_slopes
from jaxnet.links.rules import (
    LinkCounts,
    LinkOdds,
    PerCell,
    both_sides,
    linear_index,
    link_odds,
    share_of_link,
)
from jaxnet.numerics.arrays import dot, library, map_rows, ratio

Slopes = Float[Array, "cells p"]
Matrix = Float[Array, "p p"]


class LinkExpansion(NamedTuple):
    """The fitted model to first order. One link's score is `slope` x (G - p).

    Attributes:
        probability: p.
        noise: p (1 - p).
        slope: The gradient of the link's log odds in the coefficients.
        response: The derivative of p in the beliefs of the cell's own ordered pair.
        density: Its derivative in that pair's index.
    """

    probability: PerCell
    noise: PerCell
    slope: Slopes
    response: Beliefs
    density: PerCell

    def level(self, game: Game) -> PerCell:
        """The derivative of the log odds in a shift of everyone's index."""
        return both_sides(ratio(self.density, self.noise), game.mirror, game.rule)

    def net_of_groups(
        self, game: Game, counts: LinkCounts, weights: Slopes, equations: "LinkExpansion | None" = None
    ) -> Slopes:
        """Weights on G - p whose sum no group's intercept moves, given the fit that weights those `equations`."""
        if not game.absorbs_groups:
            return weights
        density = counts.observed * both_sides(self.density, game.mirror, game.rule)
        return net_of_groups(game, weights, (equations or self).level(game), density)


def expand(game: Game, coef: Coef, beliefs: Beliefs) -> LinkExpansion:
    """The expansion at these coefficients and beliefs."""
    design = game.design(beliefs)
    odds = link_odds(linear_index(design, coef, game.offset), game.mirror, game.rule, game.shocks)
    return expansion(game, coef, design, odds)


def expansion(game: Game, coef: Coef, design: Slopes, odds: LinkOdds) -> LinkExpansion:
    """The same, from regressors and odds that are at hand."""
    xp = library(odds.log_p)
    noise = xp.exp(odds.log_p + odds.log_q)
    slope, density = both_sides(odds.slope[:, None] * design, game.mirror, game.rule), noise * odds.slope
    return LinkExpansion(xp.exp(odds.log_p), noise, slope, density[:, None] * game.sensitivity(coef), density)


def exact_meat(game: Game, smoother: Smoother, sample: Sample, fitted: LinkExpansion) -> Matrix:
    """Σ ψ ψ' p (1 - p) over independent links, where ψ is the score's total derivative in the link."""
    total = fitted.slope - through_first_stage(game, smoother, sample, fitted, fitted.probability)
    return link_sum(game, sample.counts.observed * fitted.noise, total, total)


def leung_first_stage_meat(game: Game, smoother: Smoother, sample: Sample, fitted: LinkExpansion) -> Matrix:
    """S of Leung's Theorem 3, which under smoothing is Ω of his Theorem 4: the first stage's part alone."""
    frequency = link_frequencies(game, smoother, sample.counts)
    part = through_first_stage(game, smoother, sample, fitted, raw_frequencies(sample.counts))
    return link_sum(game, sample.counts.observed * frequency * (1 - frequency), part, part)


def comola_dekel_meat(game: Game, sample: Sample, beliefs: Beliefs, fitted: LinkExpansion) -> Matrix:
    """Ψ of Comola and Dekel's eq. 112, for a game in which each pair is a cell."""
    assert sample.sums is not None
    surprise = (fitted.response * (sample.sums - beliefs)).sum(axis=1)
    residual = sample.counts.links - fitted.probability - both_sides(surprise, game.mirror, game.rule)
    return link_sum(game, sample.counts.observed * residual**2, fitted.slope, fitted.slope)


def link_sum(game: Game, weights: PerCell, left: Slopes, right: Slopes) -> Matrix:
    """Σ weights x left x right' over cells, with each link counted once."""
    return share_of_link(game.rule) * dot(left.T, weights[:, None] * right)


def through_first_stage(
    game: Game, smoother: Smoother, sample: Sample, fitted: LinkExpansion, sigma: PerCell
) -> Slopes:
    """Minus the derivative of Σ slope (G - p) in one link of each cell, by way of the beliefs."""
    to_links = _pull_back(game, smoother, sample, sigma)
    return map_rows(lambda slope: to_links(slope[:, None] * fitted.response), fitted.slope.T).T


def through_beliefs(
    game: Game,
    smoother: Smoother,
    sample: Sample,
    probability: PerCell,
    weights: Float[Array, "k cells"],
    feedback: Float[Array, "k p"],
) -> Float[Array, "k cells"]:
    """The same for each Σ weights x index, where beliefs enter the index with the coefficients `feedback`."""
    to_links = _pull_back(game, smoother, sample, probability)
    sensitivity = game.sensitivity  # Equinox takes longer to bind a method than NumPy to run this one
    return map_rows(lambda row, coef: to_links(row[:, None] * sensitivity(coef)), weights, feedback)


def _pull_back(
    game: Game, smoother: Smoother, sample: Sample, sigma: PerCell
) -> Callable[[Beliefs], PerCell]:
    """From a sum's derivative in each pair's beliefs, to that in each link.

    The smoother's weights are symmetric, so it is its own transpose, and only the statistics need autodiff.
    """
    observed, average = sample.counts.observed[:, None], sample.sums is not None
    counted = game.pairs[:, None] if average else observed
    totals = smoother.totals
    alike = totals(counted)

    def spread(weights: Beliefs) -> Beliefs:
        return counted * totals(ratio(weights, alike))

    def both(values: PerCell) -> PerCell:
        return both_sides(values, game.mirror, game.rule)

    expected = LinkCounts(observed[:, 0] * sigma, observed[:, 0])
    through_statistics = game.pull_back(sigma if average else link_frequencies(game, smoother, expected))

    def to_links(in_beliefs: Beliefs) -> PerCell:
        if average:
            by_cell = through_statistics(spread(observed * in_beliefs))
        else:
            by_frequency = share_of_link(game.rule) * both(through_statistics(observed * in_beliefs))
            by_cell = spread(by_frequency[:, None])[:, 0]
        return both(by_cell) / observed[:, 0].clip(1)

    return to_links


def correlated_meat(
    game: Game, smoother: Smoother, sample: Sample, parameters: Coef, beliefs: Beliefs
) -> Matrix:
    """`exact_meat` where the two shocks of a pair have a correlation, which is the last of the `parameters`."""
    coef, rho = parameters[:-1], parameters[-1]
    design = game.design(beliefs)
    odds, slope = correlated_slopes(game.index(coef, beliefs), design, game.mirror, game.rule, rho)
    return exact_meat(game, smoother, sample, expansion(game, coef, design, odds)._replace(slope=slope))
