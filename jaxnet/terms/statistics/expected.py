"""Statistics as functions of link probabilities between types.

Each takes `sigma`, the probability of a link from a node of one type to a node of another, and `counts`,
the number of nodes of each type. Entry (s, t) of the result belongs to an ego of type s and an alter of type
t, with both left out of every sum exactly. When each node is a type of its own, `sigma` is an n x n matrix,
and at an adjacency matrix the mean is the realised statistic.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnet.numerics.precision import matmul

Table = Float[Array, "groups types types"]
PerType = Float[Array, "groups types"]


class Statistic(eqx.Module):
    """A statistic γ_ij of independent links. Its array fields hold one value for each type."""

    @abc.abstractmethod
    def mean(self, sigma: Table, counts: PerType) -> Table:
        """E γ_ij."""

    def variance(self, sigma: Table, counts: PerType) -> Table:
        """Var γ_ij, which the mean of a square needs. Zero where no formula is known."""
        return jnp.zeros_like(sigma)


class Degree(Statistic):
    """Σ_k G_jk w_k 1{x_k = x_i} / (n - 1), or with G_kj if `incoming`. Comola and Dekel, eq. 21."""

    weight: PerType | None = None
    same: PerType | None = None
    incoming: bool = eqx.field(static=True, default=False)

    def mean(self, sigma: Table, counts: PerType) -> Table:
        return self._total(sigma, counts, power=1) / _others(counts)

    def variance(self, sigma: Table, counts: PerType) -> Table:
        return self._total(sigma * (1 - sigma), counts, power=2) / _others(counts) ** 2

    def _total(self, links: Table, counts: PerType, power: int) -> Table:
        into_alter = links if self.incoming else links.mT
        if self.weight is not None:
            into_alter = into_alter * self.weight[:, :, None] ** power
        if self.same is None:
            return _column_sums(into_alter, counts)
        alike = (self.same[:, :, None] == self.same[:, None, :]).astype(links.dtype)
        return through_others(alike, into_alter, counts)


class EgoIndegree(Statistic):
    """Σ_{k≠j} G_ki / (n - 1)."""

    def mean(self, sigma: Table, counts: PerType) -> Table:
        return Degree(incoming=True).mean(sigma, counts).mT

    def variance(self, sigma: Table, counts: PerType) -> Table:
        return Degree(incoming=True).variance(sigma, counts).mT


class Reciprocity(Statistic):
    """G_ji."""

    def mean(self, sigma: Table, counts: PerType) -> Table:
        return sigma.mT

    def variance(self, sigma: Table, counts: PerType) -> Table:
        return (sigma * (1 - sigma)).mT


class Supported(Statistic):
    """Σ_k G_ki G_kj / (n - 1). Leung, section 5."""

    def mean(self, sigma: Table, counts: PerType) -> Table:
        return through_others(sigma.mT, sigma, counts) / _others(counts)

    def variance(self, sigma: Table, counts: PerType) -> Table:
        return (self.mean(sigma, counts) - self.mean(sigma**2, counts)) / _others(counts)


class Triangles(Statistic):
    """Σ_{k,l≠i} G_jk G_jl G_kl / ((n - 1)(n - 2)). Comola and Dekel, eq. 22."""

    def mean(self, sigma: Table, counts: PerType) -> Table:
        closed = sigma * through_others(sigma, sigma, counts)
        return (_column_sums(closed, counts) - closed) / (_others(counts) * _others(counts, 2))

    def variance(self, sigma: Table, counts: PerType) -> Table:
        scale = 2 / (_others(counts) * _others(counts, 2))
        own = scale * (self.mean(sigma, counts) - self.mean(sigma**2, counts))
        # Two triangles at j covary through the link jk that they share. The rest takes i out of the sums.
        noise, paths = sigma * (1 - sigma), through_others(sigma, sigma, counts)
        shared = (
            _column_sums(noise * (paths**2 - through_others(sigma**2, sigma**2, counts)), counts)
            - 2 * sigma * through_others(sigma, noise * paths, counts)
            + 2 * sigma**2 * through_others(sigma**2, noise, counts)
        )
        return own + scale**2 * shared


class Diffusion(Statistic):
    """Σ_{t=1..steps} q^t (walks of length t from j that avoid i) / (n - 1). Comola and Dekel, Remark 3.

    A walk that uses a link twice needs it only once. The mean allows for that exactly up to three steps, and
    beyond that for walks that turn straight back.
    """

    q: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    directed: bool = eqx.field(static=True)

    def mean(self, sigma: Table, counts: PerType) -> Table:
        noise = sigma * (1 - sigma)
        there_and_back = 0 if self.directed else _column_sums(noise, counts)
        same_link_thrice = _column_sums(noise.mT * (sigma if self.directed else 1 - sigma), counts)
        earlier, walks = jnp.ones_like(sigma), _column_sums(sigma.mT, counts)
        total = self.q * walks
        for length in range(2, self.steps + 1):
            earlier, walks = walks, through_others(walks, sigma.mT, counts) + there_and_back * earlier
            if length == 3:
                walks += same_link_thrice
            total += self.q**length * walks
        return total / _others(counts)


class Custom(Statistic):
    """A user's function of one group's adjacency matrix and node columns. Each node must be its own type."""

    columns: tuple[PerType, ...]
    function: Callable[..., Array] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    flat: bool = eqx.field(static=True, default=False)  # no derivative, as with a threshold

    def mean(self, sigma: Table, counts: PerType) -> Table:
        table = jnp.zeros_like(sigma)
        for size in sorted(set(self.sizes)):  # the function must not see the padding
            groups = jnp.array([group for group, length in enumerate(self.sizes) if length == size])
            columns = [column[groups, :size] for column in self.columns]
            with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
                values = jax.vmap(self.function)(sigma[groups, :size, :size], *columns)
            table = table.at[groups, :size, :size].set(values)
        return table


def through_others(first: Table, second: Table, counts: PerType) -> Table:
    """Σ_k first_ik second_kj over all nodes k other than i and j."""
    everyone = matmul(first * counts[:, None, :], second)
    return everyone - _diagonal(first)[:, :, None] * second - first * _diagonal(second)[:, None, :]


def _column_sums(table: Table, counts: PerType) -> Table:
    """Σ_k table_kj over all nodes k other than i and j."""
    return (jnp.sum(counts[:, :, None] * table, axis=1) - _diagonal(table))[:, None, :] - table


def _diagonal(table: Table) -> PerType:
    return table.reshape(len(table), -1)[:, :: table.shape[1] + 1]


def _others(counts: PerType, left_out: int = 1) -> Float[Array, "groups 1 1"]:
    """n - 1 or n - 2. In a group too small for it to be positive, the sums are empty anyway."""
    return jnp.maximum(jnp.sum(counts, axis=1) - left_out, 1)[:, None, None]
