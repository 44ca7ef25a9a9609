"""The estimators of a link game that maximise a likelihood. They report failure by a flag."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxnet.games.kernels.equilibrium_path import equilibrium_likelihood, equilibrium_near
from jaxnet.games.kernels.first_stage import Sample, first_stage
from jaxnet.games.kernels.game import Beliefs, Coef, Game, solve
from jaxnet.games.kernels.second_stage import second_stage
from jaxnet.games.kernels.smoothers import Smoother, Unsmoothed
from jaxnet.games.kernels.variance import (
    Matrix,
    comola_dekel_meat,
    exact_meat,
    expand,
    leung_first_stage_meat,
    link_sum,
)
from jaxnet.links.rules import PerCell, fit_links, link_likelihood
from jaxnet.numerics.diagnosis import is_identified
from jaxnet.numerics.fixed_point import FixedPoint, fixed_point
from jaxnet.numerics.sandwich import sandwich, solve_information
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise
from jaxnet.runtime.precision import matmul

Method = Literal["instrumented", "two-step", "npl", "nested"]


class FittedGame(NamedTuple):
    """Coefficients with their variance. `converged` is false if they were not found or are not identified.

    `maximum` has the likelihood and the information, and `beliefs` the expected features at the estimate.
    """

    coef: Coef
    vcov: Matrix
    converged: Bool[Array, ""]
    beliefs: Beliefs
    maximum: Maximum


@eqx.filter_jit
def two_step(
    game: Game, sample: Sample, smoother: Smoother | None = None, *, naive: bool = False
) -> FittedGame:
    """Estimate beliefs, then maximise the likelihood at them (Leung, section 4; Comola and Dekel, section 3).

    The variance is H⁻¹ [Σ ψψ' p (1 - p)] H⁻¹, with ψ the total derivative of the score in each link; or
    with `naive`, H⁻¹, which takes the beliefs as known. Without a `smoother`, first-stage cells are the
    game's own.
    """
    smoother = Unsmoothed() if smoother is None else smoother
    beliefs = first_stage(game, smoother, sample)
    maximum = second_stage(game, game.design(beliefs), sample.counts)
    meat = maximum.information
    if game.features and not naive:
        meat = exact_meat(game, smoother, sample, expand(game, maximum.coef, beliefs))
    return _estimate(game, sample, maximum, beliefs, sandwich(maximum.information, meat))


@eqx.filter_jit
def nested(game: Game, sample: Sample, first: FittedGame) -> FittedGame:
    """Full maximum likelihood through the equilibrium (Comola and Dekel, Remark 2).

    It starts from the two-step estimate `first`, and follows the equilibrium nearest its beliefs. The
    variance is the inverse of the information, whose gradients go through the fixed point.
    """

    def settled(coef: Coef) -> FixedPoint:
        return equilibrium_near(game, coef, fitted_probability(game, first._replace(coef=coef)))[0]

    def evaluate(coef: Coef) -> Evaluation:
        found = settled(coef)
        value = equilibrium_likelihood(game, sample.counts, coef, found.value).value
        return value._replace(loglik=jnp.where(found.converged, value.loglik, jnp.nan))

    # A biased start can lie where the data's equilibrium does not exist. Weaker network effects lead back.
    weaken = _without_network_effects(game, first.maximum.information, first.coef)

    def attempt(state: tuple[Maximum, Array]) -> tuple[Maximum, Array]:
        return maximise(evaluate, first.coef + state[1] / 2 * weaken, max_steps=60), state[1] + 1

    untried = first.maximum._replace(converged=jnp.array(False))
    maximum, _ = jax.lax.while_loop(
        lambda state: ~state[0].converged & (state[1] < 3), attempt, (untried, jnp.array(0))
    )
    beliefs = game.beliefs(settled(maximum.coef).value)
    return _estimate(game, sample, maximum, beliefs, sandwich(maximum.information, maximum.information))


@eqx.filter_jit
def npl(game: Game, sample: Sample, first: FittedGame) -> FittedGame:
    """Nested pseudo-likelihood: alternate the second stage and a best response, from the estimate `first`.

    At its fixed point the beliefs are an equilibrium. The variance is the sandwich of Aguirregabiria and Mira
    (2007), whose bread lets that equilibrium move with the coefficients.
    """
    counts, rule, shocks, p = sample.counts, game.rule, game.shocks, len(first.coef)

    def full_round(_: int, state: tuple[Coef, Beliefs]) -> tuple[Coef, Beliefs]:
        beliefs = game.beliefs(game.link_probability(game.index(*state)))
        return fit_links(
            game.design(beliefs), counts, game.mirror, rule, shocks, state[0], game.offset
        ).coef, beliefs

    def pseudo_likelihood(coef: Coef, beliefs: Beliefs) -> Evaluation:
        return link_likelihood(
            game.index(coef, beliefs), game.design(beliefs), counts, game.mirror, rule, shocks
        )

    # Once close, one scoring step a round has the same fixed point, and Newton's method can finish the job.
    coef, beliefs = jax.lax.fori_loop(0, 3, full_round, (first.coef, first.beliefs))
    sigma = game.link_probability(game.index(coef, beliefs)) * (game.pairs > 0)
    units = jnp.concatenate(
        [1 / jnp.max(jnp.abs(game.design(beliefs)), axis=0), jnp.full_like(sigma, sigma.max())]
    )

    def short_round(scaled: Array) -> Array:
        coef, sigma = jnp.split(scaled * units, [p])
        value = pseudo_likelihood(coef, game.beliefs(sigma))
        coef += solve_information(value.information, value.score)
        return jnp.concatenate([coef, game.respond(coef, sigma)]) / units

    start, tolerance = jnp.concatenate([coef, sigma]) / units, float(jnp.finfo(coef.dtype).eps) ** 0.65
    solution = fixed_point(short_round, start, iterations=100, newton_steps=20, tolerance=tolerance)
    coef, sigma = jnp.split(solution.value * units, [p])
    beliefs = game.beliefs(sigma)

    value, fitted = pseudo_likelihood(coef, beliefs), expand(game, coef, beliefs)
    total_slope = equilibrium_likelihood(game, counts, coef, sigma).slopes
    bread = link_sum(game, counts.observed * fitted.noise, fitted.slope, total_slope)
    maximum = Maximum(coef, value.loglik, value.information, solution.converged, jnp.array(120))
    return _estimate(game, sample, maximum, beliefs, sandwich(bread, value.information))


def estimate(game: Game, sample: Sample, method: Method) -> FittedGame:
    """The estimator of that name, from the sample alone."""
    first = two_step(game, sample, naive=method != "two-step")
    if method == "two-step":
        return first
    return (nested if method == "nested" else npl)(game, sample, first)


@eqx.filter_jit
def fitted_probability(game: Game, estimate: FittedGame) -> PerCell:
    """The link probabilities at the estimate's coefficients and beliefs."""
    return game.link_probability(game.index(estimate.coef, estimate.beliefs)) * (game.pairs > 0)


@eqx.filter_jit
def nearest_equilibrium(game: Game, coef: Coef, beliefs: Beliefs) -> FixedPoint:
    """The equilibrium that Newton's method reaches from the best response to `beliefs`."""
    return solve(game, coef, game.link_probability(game.index(coef, beliefs)), nearest=True)


def _without_network_effects(game: Game, information: Matrix, coef: Coef) -> Coef:
    """The change that sets the network terms to zero, while the others make up for them as best they can."""
    plain = jnp.asarray(~game.is_network)
    removed = jnp.where(plain, 0, coef)
    among_plain = information * jnp.outer(plain, plain)
    return plain * solve_information(among_plain, plain * matmul(information, removed)) - removed


def _estimate(game: Game, sample: Sample, maximum: Maximum, beliefs: Beliefs, vcov: Matrix) -> FittedGame:
    design = game.design(beliefs) * (sample.counts.observed > 0)[:, None]
    sound = maximum.converged & is_identified(maximum.information, design) & (vcov.diagonal() > 0).all()
    return FittedGame(maximum.coef, vcov, sound, beliefs, maximum)


def published_meat(
    game: Game, smoother: Smoother, sample: Sample, first: FittedGame, kernel: bool
) -> jax.Array:
    """The variance of the two-step score as the papers give it. `kernel`: a column is continuous."""
    fitted = expand(game, first.coef, first.beliefs)
    if sample.sums is not None:
        return comola_dekel_meat(game, sample, first.beliefs, fitted)
    part = leung_first_stage_meat(game, smoother, sample, fitted)
    return part if kernel else first.maximum.information + part  # Theorem 4 keeps only the slower term
