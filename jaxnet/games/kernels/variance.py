"""The variance of the two-step estimator's score, with the first stage inside it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnet.games.kernels.first_stage import (
    Sample,
    expected_sample,
    first_stage,
    link_frequencies,
    raw_frequencies,
)
from jaxnet.games.kernels.game import Beliefs, Coef, Game
from jaxnet.games.kernels.smoothers import Smoother
from jaxnet.links.correlation import correlated_slopes
from jaxnet.links.rules import PerCell, both_sides, link_odds, share_of_link
from jaxnet.numerics.arrays import dot

Slopes = Float[Array, "cells p"]
Matrix = Float[Array, "p p"]


class Expansion(NamedTuple):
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


def expand(game: Game, coef: Coef, beliefs: Beliefs, index: PerCell | None = None) -> Expansion:
    """The expansion at these coefficients and beliefs. Two that are given one `index` share most of their code."""
    odds = link_odds(
        game.index(coef, beliefs) if index is None else index, game.mirror, game.rule, game.shocks
    )
    noise = jnp.exp(odds.log_p + odds.log_q)
    slope = both_sides(odds.slope[:, None] * game.design(beliefs), game.mirror, game.rule)
    density = noise * odds.slope
    return Expansion(jnp.exp(odds.log_p), noise, slope, density[:, None] * game.sensitivity(coef), density)


def exact_meat(game: Game, smoother: Smoother, sample: Sample, fitted: Expansion) -> Matrix:
    """Σ ψ ψ' p (1 - p) over independent links, where ψ is the score's total derivative in the link."""
    total = fitted.slope - through_first_stage(game, smoother, sample, fitted, fitted.probability)
    return link_sum(game, sample.counts.observed * fitted.noise, total, total)


def leung_first_stage_meat(game: Game, smoother: Smoother, sample: Sample, fitted: Expansion) -> Matrix:
    """S of Leung's Theorem 3, which under smoothing is Ω of his Theorem 4: the first stage's part alone."""
    frequency = link_frequencies(game, smoother, sample.counts)
    part = through_first_stage(game, smoother, sample, fitted, raw_frequencies(sample.counts))
    return link_sum(game, sample.counts.observed * frequency * (1 - frequency), part, part)


def comola_dekel_meat(game: Game, sample: Sample, beliefs: Beliefs, fitted: Expansion) -> Matrix:
    """Ψ of Comola and Dekel's eq. 112, for a game in which each pair is a cell."""
    assert sample.sums is not None
    surprise = jnp.sum(fitted.response * (sample.sums - beliefs), axis=1)
    residual = sample.counts.links - fitted.probability - both_sides(surprise, game.mirror, game.rule)
    return link_sum(game, sample.counts.observed * residual**2, fitted.slope, fitted.slope)


def link_sum(game: Game, weights: PerCell, left: Slopes, right: Slopes) -> Matrix:
    """Σ weights x left x right' over cells, with each link counted once."""
    return share_of_link(game.rule) * dot(left.T, weights[:, None] * right)


def through_first_stage(
    game: Game, smoother: Smoother, sample: Sample, fitted: Expansion, sigma: PerCell
) -> Slopes:
    """Minus the derivative of Σ slope (G - p) in one link of each cell, by way of the beliefs."""
    to_links = _pull_back(game, smoother, sample, sigma)
    return jax.lax.map(lambda slope: to_links(slope[:, None] * fitted.response), fitted.slope.T).T


def through_beliefs(
    game: Game,
    smoother: Smoother,
    sample: Sample,
    probability: PerCell,
    weights: Float[Array, "k cells"],
    feedback: Float[Array, "k p"],
    used: Int[ArrayLike, ""] | None = None,
) -> Float[Array, "k cells"]:
    """The same for each Σ weights x index, where beliefs enter the index with the coefficients `feedback`.

    Rows past the `used` ones are padding, and cost nothing.
    """
    to_links = _pull_back(game, smoother, sample, probability)

    def replace_row(row: Array, rows: Array) -> Array:
        return rows.at[row].set(to_links(rows[row][:, None] * game.sensitivity(feedback[row])))

    return jax.lax.fori_loop(0, len(weights) if used is None else used, replace_row, weights)


def _pull_back(
    game: Game, smoother: Smoother, sample: Sample, sigma: PerCell
) -> Callable[[Beliefs], PerCell]:
    """From a sum's derivative in each pair's beliefs, to that in each link."""
    observed = sample.counts.observed
    _, pull_back = jax.vjp(
        lambda sigma: first_stage(game, smoother, expected_sample(game, sample, sigma)), sigma
    )

    def to_links(in_beliefs: Beliefs) -> PerCell:
        (by_cell,) = pull_back(observed[:, None] * in_beliefs)
        return both_sides(by_cell, game.mirror, game.rule) / jnp.maximum(observed, 1)

    return to_links


def correlated_meat(
    game: Game, smoother: Smoother, sample: Sample, parameters: Coef, beliefs: Beliefs
) -> Matrix:
    """`exact_meat` where the two shocks of a pair have a correlation, which is the last of the `parameters`."""
    coef, rho = parameters[:-1], parameters[-1]
    odds, slope = correlated_slopes(
        game.index(coef, beliefs), game.design(beliefs), game.mirror, game.rule, rho
    )
    noise = jnp.exp(odds.log_p + odds.log_q)
    density = noise * odds.slope
    fitted = Expansion(jnp.exp(odds.log_p), noise, slope, density[:, None] * game.sensitivity(coef), density)
    return exact_meat(game, smoother, sample, fitted)
