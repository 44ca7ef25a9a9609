"""Beliefs estimated from the observed links."""

from typing import NamedTuple

from jaxnet.games.kernels.game import Beliefs, Game
from jaxnet.games.kernels.smoothers import Smoother
from jaxnet.links.rules import LinkCounts, PerCell, both_sides, share_of_link


class Sample(NamedTuple):
    """All that the estimators need of a network.

    `sums` holds each cell's sum of each realised feature for the cell-average first stage, and is None for
    the plug-in first stage.
    """

    counts: LinkCounts
    sums: Beliefs | None = None


def link_frequencies(game: Game, smoother: Smoother, counts: LinkCounts) -> PerCell:
    """The share of observed pairs like each cell's that are linked. Leung, eq. 9."""
    frequency = smoother.mean(counts.links[:, None], counts.observed)[:, 0]
    return share_of_link(game.rule) * both_sides(frequency, game.mirror, game.rule)


def first_stage(game: Game, smoother: Smoother, sample: Sample) -> Beliefs:
    """Each feature's mean over like pairs (Comola and Dekel, eq. 20), or its value at the link frequencies."""
    if sample.sums is None:
        return game.beliefs(link_frequencies(game, smoother, sample.counts))
    return smoother.mean(sample.sums, game.pairs)


def expected_sample(game: Game, like: Sample, sigma: PerCell) -> Sample:
    """The mean of the sample when links form with probabilities `sigma`."""
    sums = None if like.sums is None else game.pairs[:, None] * game.beliefs(sigma)
    return Sample(LinkCounts(like.counts.observed * sigma, like.counts.observed), sums)


def raw_frequencies(counts: LinkCounts) -> PerCell:
    """Links over observed pairs in each cell, and zero where none is observed."""
    return counts.links / counts.observed.clip(1)
