"""The highest peak of the likelihood at given beliefs."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnet.games.kernels.game import Game
from jaxnet.links.rules import LinkCounts, fit_links, linear_index, link_likelihood
from jaxnet.numerics.diagnosis import is_identified
from jaxnet.numerics.sandwich import solve_information
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise
from jaxnet.runtime.precision import matmul

_COVARIATES, _ALL, _SWAPPED = range(3)


def second_stage(game: Game, design: Float[Array, "cells p"], counts: LinkCounts) -> Maximum:
    """Maximise the likelihood, given the regressors.

    A directed likelihood is concave. An undirected one is not: it cannot tell whose index was high, so alter's
    statistics can stand in for ego's attributes at a lower peak. Hence three climbs: on the covariates alone,
    from there on all terms, and from the best imitation of that fit with ego and alter swapped.
    """
    if game.rule == "directed":
        return fit_links(design, counts, game.mirror, game.rule, game.shocks, offset=game.offset)
    weighted = counts.observed[:, None] * design
    swap = solve_information(matmul(weighted.T, design), matmul(weighted.T, design[game.mirror]))

    def climb(stage: Array, best: Maximum) -> Maximum:
        free = (stage != _COVARIATES) | (jnp.array(game.feature_of) < 0)

        def evaluate(coef: Float[Array, " p"]) -> Evaluation:
            value = link_likelihood(
                linear_index(design, coef, game.offset), design, counts, game.mirror, game.rule, game.shocks
            )
            return Evaluation(value.loglik, value.score * free, value.information * jnp.outer(free, free))

        start = jnp.where(stage == _SWAPPED, matmul(swap, best.coef), best.coef)
        tolerance = jnp.where(stage == _COVARIATES, 1.0, 0.0).astype(design.dtype)
        found = maximise(evaluate, start, max_steps=jnp.where(stage == _ALL, 500, 100), tolerance=tolerance)
        rounding = 1e3 * jnp.finfo(design.dtype).eps * jnp.abs(best.loglik)
        sound = found.converged & is_identified(found.information, design * (counts.observed > 0)[:, None])
        keep = (stage != _SWAPPED) | (sound & (found.loglik > best.loglik + rounding))
        return jax.tree.map(lambda new, old: jnp.where(keep, new, old), found, best)

    zeros = jnp.zeros(design.shape[1], design.dtype)
    origin = Maximum(zeros, zeros[0], jnp.diag(zeros), jnp.array(False), jnp.array(0))
    return jax.lax.fori_loop(_COVARIATES, _SWAPPED + 1, climb, origin)
