"""The chain as a JAX kernel, for `vmap` and accelerators, and what any chain offers to the estimator.

A step takes one node's link away, weighs all its possible partners at once by a few matrix products, and draws among
them. Nothing is rejected, and nothing branches. Groups run side by side.
"""

from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxnet.ergm.kernels.own import OwnStatistic
from jaxnet.ergm.kernels.tables import ALTERS, EGOS, PARTNER_SIDES, ROLES, Tables
from jaxnet.runtime.precision import einsum, matmul
from jaxnet.runtime.random import quick_key

Links = Float[Array, "w w"]
Coef = Float[Any, " k"]
Effects = Float[Any, "sides n"]  # of each node as sender and, if directed, as receiver
_LONGEST_WORM = 20  # steps for each link


class Chain(Protocol):
    """A Markov chain whose long run is the model. A state is the chain's own affair, and is used up when it is run."""

    @property
    def has_gaps(self) -> bool:
        """Whether some links are unobserved."""

    def run(
        self, state: Any, coef: Coef, effects: Effects | None, count: int, thin: Any, gaps: bool = False
    ) -> tuple[Any, Float[Any, "count groups k"]]:
        """The statistics after every `thin` sweeps. With `gaps`, only the unobserved pairs move."""

    def statistics(self, state: Any) -> Float[Any, "groups k"]:
        """Those of the present network."""

    def degrees(self, state: Any) -> Effects:
        """The links that each node sends and, if directed, receives."""

    def fork(self, state: Any, stream: Any) -> Any:
        """The same network, with random numbers of its own."""

    def normal(self, state: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
        """Standard normal draws."""

    def tuned(self, state: Any, coef: Coef, effects: Effects | None, adapt: bool) -> Any:
        """The state, with proposals that suit these values. They may go on to `adapt`, which a final run must not."""


class DenseState(NamedTuple):
    """The adjacency matrix of each group, and a key."""

    links: Float[Array, "groups w w"]
    key: PRNGKeyArray


class _Group(NamedTuple):
    covariates: Float[Array, "w w c"]
    offset: Links
    gaps: Bool[Array, "w w"]
    members: Int[Array, " w"]


class DenseChain(eqx.Module):
    """A `Chain` on matrices that are padded to the largest group.

    Attributes:
        covariates, offset: Of each pair. The offset is -∞ for a pair that cannot link.
        gaps: The unobserved pairs.
        members: Each group's nodes, padded with n.
        conditional: Whether the degrees stay as they are.
        steps: In a sweep that toggles links.
    """

    covariates: Float[ArrayLike, "groups w w c"]
    offset: Float[ArrayLike, "groups w w"]
    gaps: Bool[ArrayLike, "groups w w"]
    members: Int[ArrayLike, "groups w"]
    tables: Tables
    own: tuple[OwnStatistic, ...]
    n: int = eqx.field(static=True)
    columns: int = eqx.field(static=True)
    directed: bool = eqx.field(static=True)
    conditional: bool = eqx.field(static=True)
    has_gaps: bool = eqx.field(static=True)
    cap: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def run(
        self,
        state: DenseState,
        coef: Coef,
        effects: Effects | None,
        count: int,
        thin: Any,
        gaps: bool = False,
    ) -> tuple[DenseState, Float[Array, "count groups k"]]:
        """See `Chain.run`."""
        coef, groups = jnp.asarray(coef), self._groups
        index = groups.offset + matmul(groups.covariates, coef[: groups.covariates.shape[-1]])
        if effects is not None:
            own = jnp.take(effects, groups.members, axis=1, mode="fill", fill_value=0)
            index += own[0, :, :, None] + own[-1, :, None, :]

        def advance(links: Links, key: PRNGKeyArray, group: _Group, index: Links) -> Links:
            key = quick_key(key)
            if self.conditional:
                return self._worms(links, key, group, index, coef, thin)
            return self._toggles(links, key, group, index, coef, thin, gaps)

        def record(state: DenseState, _: None) -> tuple[DenseState, Array]:
            keys = jax.random.split(state.key, 1 + len(state.links))
            state = DenseState(jax.vmap(advance)(state.links, keys[1:], groups, index), keys[0])
            return state, self.statistics(state)

        return jax.lax.scan(record, state, length=count)

    def statistics(self, state: DenseState) -> Float[Array, "groups k"]:
        """See `Chain.statistics`."""
        return jax.vmap(self._statistics)(state.links, self._groups)

    def changes(
        self,
        state: DenseState,
        group: Int[Array, " pairs"],
        ego: Int[Array, " pairs"],
        alter: Int[Array, " pairs"],
    ) -> Float[Array, "pairs k"]:
        """What the link of each pair, given by its places in its group, adds to each statistic."""

        def of_pair(pair: tuple[Array, Array, Array]) -> Array:
            links, own = jax.tree.map(lambda each: each[pair[0]], (state.links, self._groups))
            without, with_it = (self._set(links, *pair[1:], value) for value in (0.0, 1.0))
            return self._statistics(with_it, own) - self._statistics(without, own)

        return jax.lax.map(of_pair, (group, ego, alter))

    def degrees(self, state: DenseState) -> Effects:
        """See `Chain.degrees`."""
        sums = jnp.stack([state.links.sum(axis=axis) for axis in (2, 1)[: 1 + self.directed]])
        return jnp.zeros((len(sums), self.n), sums.dtype).at[:, self.members].set(sums, mode="drop")

    def fork(self, state: DenseState, stream: Any) -> DenseState:
        """See `Chain.fork`."""
        return DenseState(state.links, jax.random.fold_in(jax.random.fold_in(state.key, 2**31), stream))

    def normal(self, state: DenseState, shape: tuple[int, ...]) -> tuple[DenseState, Array]:
        """See `Chain.normal`."""
        key, used = jax.random.split(state.key)
        return DenseState(state.links, key), jax.random.normal(used, shape, state.links.dtype)

    def tuned(self, state: DenseState, coef: Coef, effects: Effects | None, adapt: bool) -> DenseState:
        """There is nothing to tune: each draw is from the exact conditional."""
        return state

    @property
    def _groups(self) -> _Group:
        return _Group(*map(jnp.asarray, (self.covariates, self.offset, self.gaps, self.members)))

    def _toggles(
        self, links: Links, key: PRNGKeyArray, group: _Group, index: Links, coef: Array, thin: Any, gaps: bool
    ) -> Links:
        """Half the time a node gives up one of its links. It then draws whether to add one, and which."""
        movable = jnp.isfinite(index) & (group.gaps | (not gaps))
        active = movable.any(axis=1) * 1.0

        def step(turn: Array, links: Links) -> Links:
            u = jax.random.uniform(jax.random.fold_in(key, turn), (5,), links.dtype)
            a, drops = _pick(u[0], active), u[1] < 0.5
            held = links[a] * movable[a]
            rest = jnp.where(drops, self._set(links, a, _pick(u[2], held), 0.0), links)
            odds = jnp.where(movable[a], self._odds(rest, a, index, coef), -jnp.inf) - jnp.log1p(
                held.sum() - drops
            )
            b = _pick(u[3], jax.nn.softmax(jnp.append(odds, 0.0)))
            new = self._set(rest, a, b, 1.0)  # past the last node, it sets nothing
            return jnp.where((held.any() | ~drops) & self._accepts(u[4], links, new, group, coef), new, links)

        return jax.lax.fori_loop(0, thin * self.steps, step, links)

    def _worms(
        self, links: Links, key: PRNGKeyArray, group: _Group, index: Links, coef: Array, thin: Any
    ) -> Links:
        """The worms of `host.moves.move_links`, with each new head drawn from its exact conditional."""
        received = links.sum(axis=0)
        pull, total = jnp.log(received), received.sum()
        worms = thin * jnp.ceil(total / jnp.maximum(jnp.sum(received > 0), 1))

        def step(carry: tuple) -> tuple:
            closed, links, tail, head, length, done, turn = carry
            u = jax.random.uniform(jax.random.fold_in(key, turn), (4,), links.dtype)
            tail = jnp.where(length == 0, _pick(u[0], received), tail)
            head = jnp.where(length == 0, tail, head)
            a = _pick(u[1], links[:, head])
            rest = self._set(links, a, head, 0.0)
            b = _pick(u[2], jax.nn.softmax(self._odds(rest, a, index, coef) + pull))
            new = self._set(rest, a, b, 1.0)
            moves = self._accepts(u[3], links, new, group, coef)
            links, head = jnp.where(moves, new, links), jnp.where(moves, b, head)
            ends = (head == tail) | (length > _LONGEST_WORM * total)
            closed = jnp.where(head == tail, links, closed)
            return (
                closed,
                jnp.where(ends, closed, links),
                tail,
                head,
                jnp.where(ends, 0, length + 1),
                done + ends,
                turn + 1,
            )

        zero = jnp.zeros((), int)
        return jax.lax.while_loop(lambda carry: carry[5] < worms, step, (links, links, *[zero] * 5))[0]

    def _set(self, links: Links, a: Array, b: Array, value: float) -> Links:
        nodes = jnp.arange(len(links))
        pair = (nodes[:, None] == a) & (nodes[None] == b)
        return jnp.where(pair if self.directed else pair | pair.T, value, links)

    def _accepts(self, u: Array, old: Links, new: Links, group: _Group, coef: Array) -> Any:
        """The user's statistics enter by a second test, so that each is computed twice a step and not n times."""
        gain = sum(
            coef[each.column] * (each(new, group.members) - each(old, group.members)) for each in self.own
        )
        return jnp.log(u) < gain if self.own else True

    def _odds(self, links: Links, a: Array, index: Links, coef: Array) -> Float[Array, " w"]:
        """What a new link from a to each node adds to the potential: -∞ if there can be none."""
        tables, sent = self.tables, links.sum(axis=1)
        odds = index[a]
        for over, kind, column, worth in zip(
            tables.over, tables.kind, tables.column, tables.worth, strict=True
        ):
            odds += coef[column] * self._gains(links, a, over, kind, jnp.asarray(worth))
        room = (sent[a] < self.cap) & (self.directed | (sent < self.cap))
        return jnp.where(room & (links[a] == 0), odds, -jnp.inf)

    def _gains(self, links: Links, a: Array, over: str, kind: str, worth: Array) -> Float[Array, " w"]:
        if over == "returns":
            return links[:, a]
        counts = self._counts(links, over, kind)
        rise = jnp.diff(worth)[counts]
        if over == "nodes":
            return rise[a] * (kind != "in") + rise * (kind != "out")
        # A link's worth rises only if it exists, and a pair's whether or not.
        rise *= links if over == "links" else 1 - jnp.eye(len(links))
        gains = worth[counts[a]] * (over == "links")
        for shape, role in enumerate(ROLES[kind]):
            egos, alters = (links.T if side else links for side in divmod(shape, 2))
            if role & EGOS:
                gains += matmul(alters, (rise.T if shape // 2 else rise)[a])
            if role & ALTERS:
                gains += matmul(rise.T if shape % 2 else rise, egos[a])
        return gains

    def _counts(self, links: Links, over: str, kind: str) -> Int[Array, "..."]:
        if over == "nodes":
            sent, received = links.sum(axis=1), links.sum(axis=0)
            return {"out": sent, "in": received, "all": sent + received * self.directed}[kind].astype(int)
        first, second = (links.T if side else links for side in PARTNER_SIDES.get(kind, (0, 0)))
        return (links * links.T if over == "returns" else matmul(first, second.T)).astype(int)

    def _statistics(self, links: Links, group: _Group) -> Float[Array, " k"]:
        tables, once = self.tables, 1 if self.directed else 0.5
        found = jnp.zeros(self.columns, links.dtype)
        found = found.at[: group.covariates.shape[-1]].set(
            once * einsum("ab,abc->c", links, group.covariates)
        )
        weights: dict[str, Any] = {
            "links": once * links,
            "pairs": once * (1 - jnp.eye(len(links))),
            "nodes": group.members < self.n,
            "returns": 0.5,
        }
        for over, kind, column, worth in zip(
            tables.over, tables.kind, tables.column, tables.worth, strict=True
        ):
            found = found.at[column].add(
                jnp.sum(weights[over] * jnp.asarray(worth)[self._counts(links, over, kind)])
            )
        for each in self.own:
            found = found.at[each.column].set(each(links, group.members))
        return found


def _pick(u: Float[Array, ""], weights: Float[Array, " w"]) -> Int[Array, ""]:
    """A place, with chances in proportion to the weights, from one uniform number."""
    totals = jnp.cumsum(weights)
    return jnp.argmax((weights > 0) & (totals >= u * totals[-1]))
