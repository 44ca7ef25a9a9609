"""The tetrad logit (Graham 2017), which conditions the node effects away.

Two links i-j and k-l, with i-l and k-j absent, leave every degree as the opposite pattern would. Given that
one of the two holds, it is the first with probability Λ((x_ij + x_kl - x_il - x_kj)'β). So only pairs of links
matter, and they are visited in tiles: O(links²) time and O(n²) memory. Directed links work the same way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxnet.dyadic.kernels.effects import Pairs
from jaxnet.dyadic.kernels.response import newton_terms, pair_likelihood
from jaxnet.numerics.sandwich import sandwich
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise
from jaxnet.runtime.padding import bucket, pad
from jaxnet.runtime.precision import einsum

_TILE = 2**15


class LinkLists(NamedTuple):
    """Each link as (block, i, j) in `first`, by tiles, and each block's links as (k, l) in `second`.

    An undirected link is in `first` once and in `second` both ways round. Either way, each pattern is met
    twice, once from each of its links. Padding joins node 0 to itself.
    """

    first: Int[Array, "tiles tile 3"]
    second: Int[Array, "blocks links 2"]


class TetradLogit(NamedTuple):
    """The maximum of the conditional likelihood, its variance, and the number of patterns behind it."""

    maximum: Maximum
    vcov: Float[Array, "p p"]
    patterns: Float[Array, ""]


def list_links(links: Bool[np.ndarray, "blocks n n"], directed: bool) -> LinkLists:
    """The lists for `fit_tetrads`, padded to a few lengths. Runs on the host."""
    by_block = [np.argwhere(block) for block in np.asarray(links)]
    longest = bucket(max(map(len, by_block)))
    listed = np.argwhere(links if directed else np.triu(links))
    tile = 2 ** (max(_TILE // longest, 1).bit_length() - 1)
    first = pad(listed, tile * bucket(-(-len(listed) // tile), least=1)).reshape(-1, tile, 3)
    return LinkLists(*jax.device_put((first, np.stack([pad(each, longest) for each in by_block]))))


@jax.jit
def fit_tetrads(pairs: Pairs, lists: LinkLists) -> TetradLogit:
    """Maximise the conditional likelihood. `pairs` has one leading axis of blocks.

    Patterns that share a pair of nodes are correlated, so the variance sums the scores of all the patterns
    that each pair is in: the projection on pairs.
    """
    regressors, p = pairs.regressors, len(pairs.regressors)
    absent = pairs.used & (pairs.links == 0)
    senders, receivers = lists.second[..., 0], lists.second[..., 1]
    on_second = regressors[:, jnp.arange(len(senders))[:, None], senders, receivers]

    def contrasts(link: Int[Array, " 3"]) -> tuple[Float[Array, "p links"], Bool[Array, " links"]]:
        block, i, j = link
        k, l, own = senders[block], receivers[block], regressors[:, block, i, j]  # noqa: E741
        swapped = regressors[:, block, i, l] + regressors[:, block, k, j]
        valid = absent[block, i, l] & absent[block, k, j] & (i != j) & (k != l)
        return own[:, None] + on_second[:, block] - swapped, valid

    def over_tiles(add: Callable[[Any, Array, Array, Array], Any], total: Any) -> Any:
        def step(number: Array, total: Any) -> Any:
            tile = lists.first[number]
            return add(total, tile, *jax.vmap(contrasts, out_axes=(1, 0))(tile))

        # Tiles of padding come last, and are skipped.
        tiles = jnp.sum(lists.first[:, 0, 1] != lists.first[:, 0, 2])
        return jax.lax.fori_loop(0, tiles, step, total)

    def evaluate(coef: Float[Array, " p"]) -> Evaluation:
        def add(total: Evaluation, _: Array, contrast: Array, valid: Array) -> Evaluation:
            half = valid.ravel().astype(coef.dtype) / 2
            part = pair_likelihood(coef, contrast.reshape(p, -1), jnp.ones_like(half), half, "logit")
            return jax.tree.map(jnp.add, total, part)

        return over_tiles(add, Evaluation(*(jnp.zeros((p,) * rank, coef.dtype) for rank in range(3))))

    maximum = maximise(evaluate, jnp.zeros(p, regressors.dtype), max_steps=100)

    def project(
        total: tuple[Array, Array], tile: Array, contrast: Array, valid: Array
    ) -> tuple[Array, Array]:
        index = einsum("p,ptl->tl", maximum.coef, contrast)
        score = newton_terms(index, jnp.ones_like(index), valid, "logit")[1][None] * contrast
        block, i, j = tile.T
        # Each pattern is met from each of its links, and then credits that link and half of each gap.
        by_pair = total[0].at[:, block, i, j].add(score.sum(axis=-1))
        by_pair = by_pair.at[:, block[:, None], i[:, None], receivers[block]].add(score / 2)
        by_pair = by_pair.at[:, block[:, None], senders[block], j[:, None]].add(score / 2)
        return by_pair, total[1] + valid.sum(dtype=index.dtype) / 2

    by_pair, patterns = over_tiles(project, (jnp.zeros_like(regressors), jnp.zeros((), regressors.dtype)))
    meat = einsum("pbij,qbij->pq", by_pair, by_pair + by_pair.mT)
    return TetradLogit(maximum, sandwich(maximum.information, meat), patterns)
