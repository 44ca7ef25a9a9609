"""The tetrad logit (Graham 2017), which conditions the node effects away.

Two links i-j and k-l, with i-l and k-j absent, leave every degree as the opposite pattern would. Given that
one of the two holds, it is the first with probability Λ((x_ij + x_kl - x_il - x_kj)'β). Directed links work
the same way. These kernels add one tile of such rewirings to a running total.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxnet.dyadic.kernels.regression import pair_index
from jaxnet.numerics.scoring import Evaluation
from jaxnet.runtime.precision import matmul

# Positions in a flattened matrix of pairs: the two links, then the two gaps. Padding is four zeros.
Tile = Int[Array, "4 rewirings"]
Regressors = Float[Array, "p pairs"]


class Projection(NamedTuple):
    """The scores of the rewirings that hold each pair, summed, and the sum of each score's own square."""

    by_pair: Float[Array, "pairs p"]
    squares: Float[Array, "p p"]


@jax.jit
def add_likelihood(total: Evaluation, coef: Float[Array, " p"], x: Regressors, tile: Tile) -> Evaluation:
    """Add the conditional likelihood of these rewirings."""
    contrast, index = _contrasts(coef, x, tile)
    odds = jnp.exp(-jnp.abs(index))
    miss = jnp.where(index > 0, odds, 1) / (1 + odds)
    loglik = jnp.sum(jnp.minimum(index, 0) - jnp.log1p(odds), where=tile[0] != tile[1])
    information = matmul(contrast * (odds / (1 + odds) ** 2)[None], contrast.T)
    return jax.tree.map(jnp.add, total, Evaluation(loglik, matmul(contrast, miss), information))


@functools.partial(jax.jit, donate_argnames="total")
def add_scores(total: Projection, coef: Float[Array, " p"], x: Regressors, tile: Tile) -> Projection:
    """Credit each rewiring's score to its four pairs."""
    contrast, index = _contrasts(coef, x, tile)
    scores = contrast.T * jax.nn.sigmoid(-index)[:, None]
    return Projection(total.by_pair.at[tile].add(scores[None]), total.squares + matmul(scores.T, scores))


def _contrasts(coef: Array, x: Regressors, tile: Tile) -> tuple[Float[Array, "p rewirings"], Array]:
    contrast = jnp.stack([(row[tile[0]] - row[tile[2]]) + (row[tile[1]] - row[tile[3]]) for row in x])
    return contrast[: len(coef)], pair_index(coef, contrast)
