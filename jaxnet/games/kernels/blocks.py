"""Whole networks as one adjacency matrix for each group, and what the estimators need of them, in JAX."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxnet.games.kernels.first_stage import Sample, expected_sample, raw_frequencies
from jaxnet.games.kernels.game import Game
from jaxnet.games.kernels.robust import GameDependence
from jaxnet.links.rules import LinkCounts, PerCell
from jaxnet.numerics.arrays import add_by, ratio
from jaxnet.runtime.precision import matmul
from jaxnet.runtime.random import quick_key

Adjacency = Float[
    Array, "groups size size"
]  # in float32 whatever the caller's precision: counts are exact there


class NodeBlocks(eqx.Module):
    """The nodes of each group, for a game whose cells are pairs of types.

    Attributes:
        kind: Each node's type, and -1 for padding.
        own_types: Whether each node is the type of its own number, so that a block is the game's table.
    """

    kind: Int[Array, "groups size"]
    own_types: bool = eqx.field(static=True, default=False)

    @property
    def pairs(self) -> Bool[Array, "groups size size"]:
        """Marks two distinct nodes."""
        present = self.kind >= 0
        return present[:, :, None] & present[:, None, :] & ~jnp.eye(self.kind.shape[1], dtype=bool)[None]

    def spread(self, game: Game, values: PerCell) -> Adjacency:
        """Each pair's value, from its cell's."""
        table = game.table(values).astype(jnp.float32)
        return table if self.own_types else matmul(matmul(self._members(game), table), self._members(game).mT)

    def cell_sums(self, game: Game, values: Adjacency) -> PerCell:
        """Sums over each cell's pairs, of values that are zero off the `pairs`."""
        if not self.own_types:
            values = matmul(self._members(game).mT, matmul(values, self._members(game)))
        return values.ravel()[game.slot] * (game.pairs > 0).astype(game.pairs.dtype)

    def draw(self, key: PRNGKeyArray, game: Game, chance: Adjacency, side: int = 0) -> Adjacency:
        """Independent links. The random numbers come from a square of at least this `side`."""
        (groups, size), position = self.kind.shape, jnp.arange(self.kind.shape[1])
        row, column, side = position[None, :, None], position[None, None, :], max(size, side)
        linked = (
            jax.random.uniform(quick_key(key), (groups, side, side), jnp.float32)[:, :size, :size] < chance
        )
        links = (linked & (row != column if game.rule == "directed" else row < column)).astype(jnp.float32)
        links = jax.lax.optimization_barrier(links)  # or XLA draws it again wherever it is used
        return links if game.rule == "directed" else links + links.mT

    def sample(self, game: Game, like: Sample, links: Adjacency) -> Sample:
        """The sample of these links, with the first stage and the observed pairs of `like`."""
        counts = LinkCounts(self.cell_sums(game, links), like.counts.observed)
        if like.sums is None or game.is_linear:
            return Sample(counts, expected_sample(game, like, raw_frequencies(counts)).sums)
        if self.own_types:
            return Sample(counts, game.beliefs(counts.links, realised=True) * game.pairs[:, None])
        statistics = jax.tree.map(lambda values: self._by_node(values).astype(jnp.float32), game.statistics)
        realised = [each.mean(links, (self.kind >= 0).astype(jnp.float32)) for each in statistics]
        features = [jnp.where(self.pairs, each.evaluate(realised, jnp), 0) for each in game.features]
        return Sample(counts, jnp.stack([self.cell_sums(game, each) for each in features], axis=1))

    def dependence(
        self, game: Game, like: GameDependence, links: Adjacency, filled: Adjacency
    ) -> GameDependence:
        """`like`, with the parts that depend on the links. `filled` has probabilities for the unobserved ones."""
        directed, cells, dtype = game.rule == "directed", len(game.pairs), game.pairs.dtype
        if directed:
            like = replace(like, mutual=self.cell_sums(game, links * (links.mT > 0)))
        if self.own_types:  # nothing varies within a type
            return like
        member, groups = self._members(game), len(game.counts)
        entry = jnp.stack([matmul(each, member) for each in (filled, filled.mT)[: 1 + directed]]).astype(
            dtype
        )
        cell = self._cell_table(game)[jnp.arange(groups)[:, None], self.kind]
        column = (cell[None] + cells * jnp.arange(len(entry))[:, None, None, None]).ravel()
        row = jnp.broadcast_to(jnp.arange(self.kind.size).reshape(1, groups, -1, 1), entry.shape).ravel()
        degree = entry.sum(axis=-1)
        by_type = matmul(degree[:, :, None, :], member.astype(dtype)[None])[:, :, 0]
        return replace(
            like,
            row=row,
            column=column,
            entry=entry.ravel(),
            totals=add_by(entry.ravel(), column, len(entry) * cells).reshape(-1, cells),
            degree_squares=(degree**2).sum(axis=(1, 2))
            - ratio(by_type**2, game.counts[None]).sum(axis=(1, 2)),
        )

    def cells(self, game: Game) -> Int[Array, "groups size size"]:
        """The cell of each of the `pairs`."""
        group = jnp.arange(len(self.kind))[:, None, None]
        return self._cell_table(game)[group, self.kind[:, :, None], self.kind[:, None, :]]

    def by_pair(self, game: Game) -> Game:
        """The same game with each node its own type, and a cell for each entry of the blocks."""
        groups, size = self.kind.shape
        cell, slot = self.cells(game).ravel(), jnp.arange(groups * size * size)
        possible = self.pairs.ravel() & (self.spread(game, game.pairs).ravel() > 0)
        return replace(
            game,
            counts=(self.kind >= 0).astype(game.pairs.dtype),
            slot=slot,
            mirror=slot.reshape(groups, size, size).mT.ravel(),
            pairs=possible.astype(game.pairs.dtype),
            covariates=game.covariates[cell],
            statistics=jax.tree.map(self._by_node, game.statistics),
            offset=None if game.offset is None else game.offset[cell],
        )

    def _members(self, game: Game) -> Float[Array, "groups size types"]:
        return jax.nn.one_hot(self.kind, game.counts.shape[1], dtype=jnp.float32)

    def _by_node(self, values: Array) -> Array:
        return jnp.take_along_axis(values, self.kind, axis=1)

    def _cell_table(self, game: Game) -> Int[Array, "groups types types"]:
        """The cell of each two types, or cell 0 where there is none."""
        groups, types = game.counts.shape
        number = jnp.arange(len(game.pairs)) * (game.pairs > 0)
        return add_by(number, game.slot, groups * types * types).reshape(groups, types, types)


def with_offset(game: Game, offset: Float[ArrayLike, "*pairs"], ego: Int[Any, " cells"], alter: Any) -> Game:
    """A game whose cells are single pairs, with one number for each ego or each pair added to its index."""
    offset = jnp.asarray(offset, game.pairs.dtype)
    return game.shifted(jnp.where(game.pairs > 0, offset[ego] if offset.ndim == 1 else offset[ego, alter], 0))
