"""The highest peak of the likelihood at given beliefs."""

from jaxtyping import Array, Float

from jaxnet.games.kernels.game import Game
from jaxnet.links.rules import LinkCounts, fit_links, linear_index, link_likelihood
from jaxnet.numerics.arrays import choose, dot, fori_loop, library
from jaxnet.numerics.diagnosis import is_identified
from jaxnet.numerics.sandwich import solve_information
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise

_COVARIATES, _ALL, _SWAPPED = range(3)


def second_stage(game: Game, design: Float[Array, "cells p"], counts: LinkCounts) -> Maximum:
    """Maximise the likelihood, given the regressors.

    A directed likelihood is concave. An undirected one is not: it cannot tell whose index was high, so alter's
    statistics can stand in for ego's attributes at a lower peak. Hence three climbs: on the covariates alone,
    from there on all terms, and from the best imitation of that fit with ego and alter swapped.
    """
    if game.rule == "directed":
        return fit_links(design, counts, game.mirror, game.rule, game.shocks, offset=game.offset)
    xp, weighted = library(design), counts.observed[:, None] * design
    swap = solve_information(dot(weighted.T, design), dot(weighted.T, design[game.mirror]))

    def climb(stage: Array, best: Maximum) -> Maximum:
        free = (stage != _COVARIATES) | ~game.is_network

        def evaluate(coef: Float[Array, " p"]) -> Evaluation:
            value = link_likelihood(
                linear_index(design, coef, game.offset), design, counts, game.mirror, game.rule, game.shocks
            )
            return Evaluation(value.loglik, value.score * free, value.information * xp.outer(free, free))

        start = xp.where(stage == _SWAPPED, dot(swap, best.coef), best.coef)
        tolerance = xp.where(stage == _COVARIATES, 1.0, 0.0).astype(design.dtype)
        found = maximise(evaluate, start, max_steps=xp.where(stage == _ALL, 500, 100), tolerance=tolerance)
        rounding = 1e3 * xp.finfo(design.dtype).eps * xp.abs(best.loglik)
        sound = found.converged & is_identified(found.information, design * (counts.observed > 0)[:, None])
        keep = (stage != _SWAPPED) | (sound & (found.loglik > best.loglik + rounding))
        return choose(keep, found, best)

    zeros = xp.zeros(design.shape[1], design.dtype)
    origin = Maximum(zeros, zeros[0], xp.diag(zeros), xp.array(False), xp.array(0))
    return fori_loop(_SWAPPED + 1, climb, origin)
