"""Likelihoods of binary outcomes, one at a time or counted in cells."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxnet.numerics.scoring import Evaluation, Maximum, maximise
from jaxnet.numerics.shocks import Shocks, log_pdf, log_tails
from jaxnet.runtime.precision import matmul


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
    p, q, failures = jnp.exp(log_p), jnp.exp(log_q), trials - successes
    return Evaluation(
        loglik=jnp.sum(successes * log_p + failures * log_q),
        score=matmul(successes * q - failures * p, slope),
        information=matmul(slope.T, (trials * p * q)[:, None] * slope),
    )


def log_odds_slope(index: Float[Array, "*shape"], shocks: Shocks) -> Float[Array, "*shape"]:
    """The derivative f / (F (1 - F)) of log(F / (1 - F)) in the index."""
    log_p, log_q = log_tails(index, shocks)
    return jnp.exp(log_pdf(index, shocks) - log_p - log_q)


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


@functools.partial(jax.jit, static_argnames="shocks")
def fit_binary(
    design: Float[ArrayLike, "cells p"],
    successes: Float[ArrayLike, " cells"],
    trials: Float[ArrayLike, " cells"],
    shocks: Shocks,
    start: Float[ArrayLike, " p"] | None = None,
) -> Maximum:
    """Probit (normal shocks) or logit (logistic) by maximum likelihood. Pad with cells of no trials."""
    x, y, n = jnp.asarray(design), jnp.asarray(successes), jnp.asarray(trials)
    first = jnp.zeros(x.shape[1], x.dtype) if start is None else jnp.asarray(start)
    return maximise(lambda coef: single_index(matmul(x, coef), x, y, n, shocks), first)
