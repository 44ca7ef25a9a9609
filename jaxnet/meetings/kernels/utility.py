"""Preferences and meeting chances in one network (Alvarez, Pinto and Ponczek, eqs. 6 and 7)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxnet.meetings.kernels.counts import Counts, Term, count_links
from jaxnet.runtime.precision import einsum, matmul

COMPONENTS = ("direct", "mutual", "indirect", "popularity", "closure")


class Indices(eqx.Module):
    """Each block's regressors times its coefficients, for the ordered pairs of one network.

    `meeting[g]` is the log meeting weight of a pair whose link is g. `possible` marks the pairs of distinct,
    real nodes; the other entries are padding, and are zero. In an undirected network all are symmetric,
    `mutual` is zero, and `popularity` equals `indirect`.

    Terms that count links stand apart: each of `meeting_terms` adds its value times its `meeting_slopes` to
    the log meeting weight, and each of `degree_terms` its value times its `degree_slopes` to a link's worth.
    """

    meeting: Float[Array, "2 n n"]
    direct: Float[Array, "n n"]
    mutual: Float[Array, "n n"]
    indirect: Float[Array, "n n"]
    popularity: Float[Array, "n n"]
    possible: Bool[Array, "n n"]
    directed: bool = eqx.field(static=True)
    closure: Float[Array, "n n"] | None = None
    meeting_terms: tuple[Term, ...] = eqx.field(static=True, default=())
    meeting_slopes: tuple[Float[Array, "n n"], ...] = ()
    degree_terms: tuple[Term, ...] = eqx.field(static=True, default=())
    degree_slopes: tuple[Float[Array, ""], ...] = ()

    @property
    def counts(self) -> list[str]:
        """The names of the counts that the terms read."""
        return sorted({name for term in (*self.meeting_terms, *self.degree_terms) for name in term.reads})

    @property
    def extended(self) -> bool:
        """Whether the model goes beyond the paper's, by closure or by terms that count links."""
        return self.closure is not None or bool(self.counts)

    @property
    def wide(self) -> bool:
        """Whether a flip reaches two rows and two columns, and not just one of each."""
        return self.extended and self.directed

    def opportunity(self, linked: Array, counts: Counts, cells: Array | None = None) -> Any:
        """What the counts add to the log meeting weights: of all pairs, or of those in `cells`."""
        total: Any = 0.0
        for term, slopes in zip(self.meeting_terms, self.meeting_slopes, strict=True):
            here = slopes if cells is None else slopes.ravel().at[cells].get(mode="promise_in_bounds")
            total += here * term(linked.astype(slopes.dtype), counts)
        return total

    def with_degrees(self, gain: Array, counts: Counts) -> Array:
        """The gain of the pairs with these counts, plus what the tastes for degrees add to it."""
        for term, slope in zip(self.degree_terms, self.degree_slopes, strict=True):
            gain += slope * term(0, counts)
        return gain

    @property
    def counted(self) -> Bool[Array, "n n"]:
        """The possible links, each once."""
        return self.possible if self.directed else jnp.triu(self.possible)

    def weights(self, headroom: float = 0.0) -> Float[Array, "2 n n"]:
        """Meeting weights without and with a link, before `opportunity`. The greatest is exp(headroom)."""
        possible = self.possible[None]
        greatest = jax.lax.stop_gradient(jnp.max(jnp.where(possible, self.meeting, -jnp.inf)))
        greatest = jax.lax.optimization_barrier(greatest)  # fused with what follows, it is slow on a CPU
        # No weight may round to zero: every pair can meet.
        least = 0.95 * float(np.log(jnp.finfo(self.meeting.dtype).tiny))
        return jnp.where(possible, jnp.exp(jnp.clip(self.meeting - greatest + headroom, least, 80)), 0)


class Regressors(eqx.Module):
    """The model's terms on the ordered pairs of one network. `Model.regressors` builds them.

    A block may have no terms. With `popularity=None`, that block shares the indirect block's coefficients.
    `meeting_terms` and `direct_terms` are empty, or give for each term the function of counts that multiplies
    it, if any.
    """

    meeting: Float[ArrayLike, "k 2 n n"]
    direct: Float[ArrayLike, "d n n"]
    mutual: Float[ArrayLike, "m n n"]
    indirect: Float[ArrayLike, "v n n"]
    popularity: Float[ArrayLike, "w n n"] | None
    possible: Bool[ArrayLike, "n n"]
    directed: bool = eqx.field(static=True)
    closure: Float[ArrayLike, "c n n"] | None = None
    meeting_terms: tuple[Term | None, ...] = eqx.field(static=True, default=())
    direct_terms: tuple[Term | None, ...] = eqx.field(static=True, default=())

    def indices(self, coef: Float[ArrayLike, " p"]) -> Indices:
        """The indices at these coefficients, which follow the order of the blocks."""
        coef, start = jnp.asarray(coef), 0
        values: dict[str, Any] = {}
        apart: dict[str, list] = {"meeting": [], "direct": []}
        for name in ("meeting", *COMPONENTS):
            if (block := getattr(self, name)) is None:
                values[name] = values["indirect"] if name == "popularity" else None
                continue
            columns = jnp.asarray(block, coef.dtype)
            own = coef[start : (start := start + len(columns))]
            if terms := {"meeting": self.meeting_terms, "direct": self.direct_terms}.get(name):
                apart[name] = [(term, own[k], columns[k]) for k, term in enumerate(terms) if term]
                own = jnp.where(np.array([term is None for term in terms]), own, 0)
            values[name] = einsum("k,k...->...", own, columns)
        return Indices(
            **values,
            possible=jnp.asarray(self.possible),
            directed=self.directed,
            meeting_terms=tuple(term for term, _, _ in apart["meeting"]),
            meeting_slopes=tuple(slope * column[0] for _, slope, column in apart["meeting"]),
            degree_terms=tuple(term for term, _, _ in apart["direct"]),
            degree_slopes=tuple(slope for _, slope, _ in apart["direct"]),
        )


def marginal_utility(indices: Indices, links: Float[ArrayLike, "n n"]) -> Float[Array, "n n"]:
    """What i gains from a link to j: d_ij + g_ji m_ij + Σ_{l≠i,j} (g_jl v_il + g_li p_jl).

    Closure adds Σ_l g_il (g_lj c_ij + g_jl c_il), or if undirected Σ_l g_il g_jl (c_ij + c_il + c_jl) / 3.
    The tastes for degrees are part of d.
    """
    g = jnp.asarray(links, indices.direct.dtype)
    return indices.with_degrees(linear_gain(indices, g), count_links(indices.counts, g))


def linear_gain(indices: Indices, g: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The marginal utility without the tastes for degrees. It is linear in each link."""
    reverse = g.T
    through_others = matmul(indices.indirect, reverse) + matmul(reverse, indices.popularity.T)
    gain = indices.direct + reverse * indices.mutual + through_others
    return gain if indices.closure is None else gain + _closing(indices.closure, g, indices.directed)


def meeting_index(
    indices: Indices, linked: Bool[Array, "n n"], links: Float[ArrayLike, "n n"]
) -> Float[Array, "n n"]:
    """The log meeting weights of pairs that are `linked` or not, with the counts taken in `links`."""
    counts = count_links(indices.counts, jnp.asarray(links, indices.direct.dtype))
    return jnp.where(linked, indices.meeting[1], indices.meeting[0]) + indices.opportunity(linked, counts)


def utilities(indices: Indices, links: Float[ArrayLike, "n n"]) -> Float[Array, "n components"]:
    """Each node's utility from direct, mutual and indirect links and from popularity (eq. 6).

    A model with closure has a fifth column for it. A taste f for one's own degree is worth f(0) + ... +
    f(degree - 1), and a taste for the partner's is worth f(the partner's other links) on each link.
    """
    g = jnp.asarray(links, indices.direct.dtype)
    # In an undirected network the sum meets each pair of a node's friends twice.
    bridging = matmul(g.T, indices.popularity.T) / (1 if indices.directed else 2)
    degrees = count_links(["alter_indegree"], g) | {"ego_outdegree": jnp.cumsum(g, axis=1) - g}
    direct = indices.with_degrees(indices.direct, degrees)
    per_link = [direct, g.T * indices.mutual, matmul(indices.indirect, g.T), bridging]
    if (c := indices.closure) is not None:
        per_link.append(c * matmul(g, g) if indices.directed else _closing(c, g, False) / 2)
    return jnp.sum(g[None] * jnp.stack(per_link), axis=2).T


def potential(indices: Indices, links: Float[ArrayLike, "n n"]) -> Float[Array, ""]:
    """Q(g), whose change when a link is added is that link's marginal utility (Assumption 3.8).

    It has this property if the mutual and indirect indices are symmetric, popularity equals the latter, and
    there is no closure of directed links.
    """
    g = jnp.asarray(links, indices.direct.dtype)
    _, mutual, indirect, _, *closure = utilities(indices, g).sum(axis=0)
    earlier = {"ego_outdegree": jnp.cumsum(g, axis=1) - g, "alter_indegree": jnp.cumsum(g, axis=0) - g}
    direct = jnp.sum(g * indices.with_degrees(indices.direct, earlier))
    return (direct + mutual / 2 + indirect) / (1 if indices.directed else 2) + sum(closure) / 3


def flip_probabilities(indices: Indices, links: Bool[ArrayLike, "n n"]) -> Float[Array, "n n"]:
    """The chance that the next round changes each link: the pair meets, and chooses the other state.

    An undirected link has its entry above the diagonal.
    """
    links = jnp.asarray(links, bool)
    meets = jax.nn.softmax(meeting_index(indices, links, links), axis=(0, 1), where=indices.counted)
    return meets * flip_chance(marginal_utility(indices, links), links)


def _closing(c: Array, g: Array, directed: bool) -> Float[Array, "n n"]:
    """The worth of the triplets, or triangles, that each link would complete."""
    closed, opened = c * matmul(g, g), matmul(g * c, g.T)
    return closed + opened if directed else (closed + opened + opened.T) / 3


def flip_chance(gain: Float[Array, "*pairs"], linked: Bool[Array, "*pairs"]) -> Float[Array, "*pairs"]:
    """The chance that a pair that meets changes its link, under logistic shocks."""
    return jax.nn.sigmoid(jnp.where(linked, -gain, gain))
