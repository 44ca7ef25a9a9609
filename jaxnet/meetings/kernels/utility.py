"""Preferences and meeting chances in one network (Alvarez, Pinto and Ponczek, eqs. 6 and 7)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxnet.runtime.precision import einsum, matmul

COMPONENTS = ("direct", "mutual", "indirect", "popularity")


class Indices(eqx.Module):
    """Each block's regressors times its coefficients, for the ordered pairs of one network.

    `meeting[g]` is the log meeting weight of a pair whose link is g. `possible` marks the pairs of distinct,
    real nodes; the other entries are padding, and are zero. In an undirected network all are symmetric,
    `mutual` is zero, and `popularity` equals `indirect`.
    """

    meeting: Float[Array, "2 n n"]
    direct: Float[Array, "n n"]
    mutual: Float[Array, "n n"]
    indirect: Float[Array, "n n"]
    popularity: Float[Array, "n n"]
    possible: Bool[Array, "n n"]
    directed: bool = eqx.field(static=True)

    @property
    def counted(self) -> Bool[Array, "n n"]:
        """The possible links, each once."""
        return self.possible if self.directed else jnp.triu(self.possible)

    def weights(self, headroom: float = 0.0) -> Float[Array, "2 n n"]:
        """Meeting weights without and with a link, scaled so that the greatest is exp(headroom)."""
        possible = self.possible[None]
        greatest = jax.lax.stop_gradient(jnp.max(jnp.where(possible, self.meeting, -jnp.inf)))
        # No weight may round to zero: every pair can meet.
        least = 0.95 * float(np.log(jnp.finfo(self.meeting.dtype).tiny))
        return jnp.where(possible, jnp.exp(jnp.clip(self.meeting - greatest + headroom, least, 80)), 0)


class Regressors(eqx.Module):
    """The model's terms on the ordered pairs of one network. `Model.regressors` builds them.

    A block may have no terms. With `popularity=None`, that block shares the indirect block's coefficients.
    """

    meeting: Float[ArrayLike, "k 2 n n"]
    direct: Float[ArrayLike, "d n n"]
    mutual: Float[ArrayLike, "m n n"]
    indirect: Float[ArrayLike, "v n n"]
    popularity: Float[ArrayLike, "w n n"] | None
    possible: Bool[ArrayLike, "n n"]
    directed: bool = eqx.field(static=True)

    def indices(self, coef: Float[ArrayLike, " p"]) -> Indices:
        """The indices at these coefficients, which follow the order of the blocks."""
        values: list[Array] = []
        coef, start = jnp.asarray(coef), 0
        for block in (self.meeting, self.direct, self.mutual, self.indirect, self.popularity):
            if block is None:
                values.append(values[-1])
                continue
            terms = jnp.asarray(block, coef.dtype)
            values.append(einsum("k,k...->...", coef[start : start + len(terms)], terms))
            start += len(terms)
        meeting, direct, mutual, indirect, popularity = values
        return Indices(
            meeting, direct, mutual, indirect, popularity, jnp.asarray(self.possible), self.directed
        )


def marginal_utility(indices: Indices, links: Float[ArrayLike, "n n"]) -> Float[Array, "n n"]:
    """What i gains from a link to j: d_ij + g_ji m_ij + Σ_{l≠i,j} (g_jl v_il + g_li p_jl)."""
    reverse = jnp.asarray(links, indices.direct.dtype).T
    through_others = matmul(indices.indirect, reverse) + matmul(reverse, indices.popularity.T)
    return indices.direct + reverse * indices.mutual + through_others


def utilities(indices: Indices, links: Float[ArrayLike, "n n"]) -> Float[Array, "n 4"]:
    """Each node's utility from direct, mutual and indirect links and from popularity (eq. 6)."""
    g = jnp.asarray(links, indices.direct.dtype)
    # In an undirected network the sum meets each pair of a node's friends twice.
    bridging = matmul(g.T, indices.popularity.T) / (1 if indices.directed else 2)
    per_link = jnp.stack([indices.direct, g.T * indices.mutual, matmul(indices.indirect, g.T), bridging])
    return jnp.sum(g[None] * per_link, axis=2).T


def potential(indices: Indices, links: Float[ArrayLike, "n n"]) -> Float[Array, ""]:
    """Q(g), whose change when a link is added is that link's marginal utility (Assumption 3.8).

    It has this property if the mutual and indirect indices are symmetric and popularity equals the latter.
    """
    direct, mutual, indirect, _ = utilities(indices, links).sum(axis=0)
    return (direct + mutual / 2 + indirect) / (1 if indices.directed else 2)


def flip_probabilities(indices: Indices, links: Bool[ArrayLike, "n n"]) -> Float[Array, "n n"]:
    """The chance that the next round changes each link: the pair meets, and chooses the other state.

    An undirected link has its entry above the diagonal.
    """
    links = jnp.asarray(links, bool)
    log_weight = jnp.where(links, indices.meeting[1], indices.meeting[0])
    meets = jax.nn.softmax(log_weight, axis=(0, 1), where=indices.counted)
    return meets * flip_chance(marginal_utility(indices, links), links)


def flip_chance(gain: Float[Array, "*pairs"], linked: Bool[Array, "*pairs"]) -> Float[Array, "*pairs"]:
    """The chance that a pair that meets changes its link, under logistic shocks."""
    return jax.nn.sigmoid(jnp.where(linked, -gain, gain))
