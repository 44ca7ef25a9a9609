"""Likelihoods of binary outcomes, one at a time or counted in cells."""

from jaxtyping import Array, Float

from jaxnet.numerics.arrays import dot, library
from jaxnet.numerics.scoring import Evaluation
from jaxnet.numerics.shocks import Shocks, log_pdf, log_tails


def binomial(
    log_p: Float[Array, " cells"],
    log_q: Float[Array, " cells"],
    slope: Float[Array, "cells p"],
    successes: Float[Array, " cells"],
    trials: Float[Array, " cells"],
) -> Evaluation:
    """The likelihood of `successes` in `trials`, each with probability p = 1 - q.

    `slope` is the gradient of log(p / q) in the coefficients. Cells with no trials count for nothing.
    """
    xp = library(log_p)
    p, q, failures = xp.exp(log_p), xp.exp(log_q), trials - successes
    return Evaluation(
        loglik=xp.sum(successes * log_p + failures * log_q),
        score=dot(successes * q - failures * p, slope),
        information=dot(slope.T, (trials * p * q)[:, None] * slope),
    )


def log_odds_slope(index: Float[Array, "*shape"], shocks: Shocks) -> Float[Array, "*shape"]:
    """The derivative f / (F (1 - F)) of log(F / (1 - F)) in the index."""
    log_p, log_q = log_tails(index, shocks)
    return library(index).exp(log_pdf(index, shocks) - log_p - log_q)


def single_index(
    index: Float[Array, " cells"],
    gradient: Float[Array, "cells p"],
    successes: Float[Array, " cells"],
    trials: Float[Array, " cells"],
    shocks: Shocks,
) -> Evaluation:
    """The probit or logit likelihood at `index`, whose gradient in the coefficients is `gradient`."""
    slope = log_odds_slope(index, shocks)[:, None] * gradient
    return binomial(*log_tails(index, shocks), slope, successes, trials)
