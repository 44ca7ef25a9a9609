"""The chain of meetings and choices, at a cost of O(n) a round.

Chains run side by side along the last axis of every array in the loop, so that a CPU's vector instructions take many
at once. `vmap` would put them on the first axis, which takes twice as long, so it is given a rule of our own.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxnet.meetings.kernels.flips import pick, simulate_flips
from jaxnet.meetings.kernels.touched import take
from jaxnet.meetings.kernels.utility import Indices
from jaxnet.runtime.precision import matmul
from jaxnet.runtime.random import short_key

_WORD = 32
# With the greatest weight at e^70, single precision holds ratios of e^150, and sums over 10^7 pairs.
_HEADROOM = 70.0
_UNROLLED = 64  # nodes, up to which a sum over them is written out term by term

_Bits = UInt32[Array, "n words chains"]
_ByNode = Float[Array, "n chains"]
_Node = Int[Array, " chains"]
_once = jax.lax.optimization_barrier  # or XLA works a value out again wherever it is used


class _Tables(NamedTuple):
    """What a chain reads. In the loop each has a first axis for the chains, of length one if they share it."""

    weights: Float[Array, "*chains 2 n n"]
    direct: Float[Array, "*chains n n"]
    mutual: Float[Array, "*chains n n"]
    indirect: Float[Array, "*chains n n"]
    popularity: Float[Array, "*chains n n"]


class _PackedNetwork(NamedTuple):
    """The network as bits, both by row and by column, and the row sums of the meeting weights."""

    sent: _Bits
    received: _Bits
    row_sums: _ByNode


def simulate(
    indices: Indices,
    links: Bool[ArrayLike, "n n"],
    key: PRNGKeyArray,
    rounds: int | Int[ArrayLike, ""],
    *,
    max_rounds: int | None = None,
) -> Bool[Array, "n n"]:
    """The network after `rounds` meetings. If `rounds` is traced, `max_rounds` is a fixed bound on it.

    A round draws who decides from the row sums of the meeting weights, and whom they meet from that row. It
    then reads one row and one column of the network. A model with closure or with terms that count links goes
    from flip to flip instead.
    """
    if indices.extended:
        return simulate_flips(indices, links, key, rounds)
    indices, links = jax.lax.stop_gradient(indices), jnp.asarray(links, bool)
    weights = indices.weights(_HEADROOM)
    if not indices.directed:
        weights = jnp.triu(weights)
    length = int(rounds) if max_rounds is None else max_rounds  # type: ignore[arg-type]
    sent = _batched_as_one(indices.directed)(
        _Tables(weights, indices.direct, indices.mutual, indices.indirect, indices.popularity),
        _PackedNetwork(_pack(links), _pack(links.T), jnp.where(links, weights[1], weights[0]).sum(axis=1)),
        1 - jax.random.uniform(short_key(key), (length, 3), weights.dtype),
        jnp.asarray(rounds),
    )
    return _unpack(sent.T, len(links)).T > 0


@functools.cache
def _batched_as_one(directed: bool) -> Any:
    """`_run` for one chain, which under `vmap` runs them all side by side."""

    def one_chain(tables: _Tables, *rest: Any) -> Array:
        tables, rest = (
            jax.tree.map(lambda table: table[None], tables),
            jax.tree.map(lambda each: each[..., None], rest),
        )
        return _run(directed, tables, *rest)[..., 0]

    def side_by_side(chains: int, batched: list, tables: _Tables, *rest: Any) -> tuple[Array, bool]:
        def last(array: Array, has_chains: bool) -> Array:
            return jnp.moveaxis(
                array if has_chains else jnp.broadcast_to(array, (chains, *array.shape)), 0, -1
            )

        if 2 * chains * tables.direct.shape[-1] ** 2 >= 2**31:  # too many entries for one index of 32 bits
            axes = jax.tree.map(lambda has_chains: 0 if has_chains else None, batched)
            return jax.vmap(one_chain, axes)(tables, *rest), True
        tables = jax.tree.map(
            lambda table, has_chains: table if has_chains else table[None], tables, batched[0]
        )
        ends = _run(directed, tables, *jax.tree.map(last, list(rest), batched[1:]))
        return jnp.moveaxis(ends, -1, 0), True

    run = jax.custom_batching.custom_vmap(one_chain)
    run.def_vmap(side_by_side)
    return run


def _run(
    directed: bool,
    tables: _Tables,
    start: _PackedNetwork,
    uniforms: Float[Array, "rounds 3 chains"],
    rounds: Array,
) -> _Bits:
    size, chains = start.row_sums.shape
    nodes, chain = jnp.arange(size, dtype=jnp.int32)[:, None], jnp.arange(chains, dtype=jnp.int32)

    def row_of(table: Array, row: Array) -> _Node:
        """Its number among the rows of all chains."""
        return row + chain * (table[0].size // size) if len(table) > 1 else row

    def entry(table: Array, row: Array, column: Array) -> Array:
        return take(table.ravel(), row_of(table, row) * size + column)

    def over_links(table: Array, row: _Node, bits: Array) -> Float[Array, "chains n"]:
        return take(table.reshape(-1, size), row_of(table, row)) * _unpack(bits, size).T

    def links_of(bits: _Bits, node: _Node) -> UInt32[Array, "words chains"]:
        width = bits[0].size
        return _once(
            take(bits.ravel(), (node * width)[None] + jnp.arange(width, dtype=jnp.int32).reshape(-1, chains))
        )

    def one_round(state: _PackedNetwork, draw: tuple[Array, Array]) -> tuple[_PackedNetwork, None]:
        number, uniform = draw
        i = _once(_pick(state.row_sums, uniform[0]))
        friends, admirers = links_of(state.sent, i), links_of(state.received, i)
        first = row_of(tables.weights, i) * size
        row = _once(take(tables.weights.ravel(), first[None] + _unpack(friends, size) * size**2 + nodes))
        j = _once(_pick(row, uniform[1]))
        theirs = links_of(state.sent, j)

        through_others = over_links(tables.indirect, i, theirs) + over_links(tables.popularity, j, admirers)
        gain = entry(tables.direct, i, j) + _bit(theirs, i) * entry(tables.mutual, i, j)
        gain += matmul(through_others, jnp.ones(size, gain.dtype))
        linked = (uniform[2] <= jax.nn.sigmoid(gain)).astype(jnp.int32)
        weight = _once(entry(tables.weights, linked * size + i, j))  # zero only if no pair can meet
        flips = _once((linked != _bit(friends, j)) & (number < rounds) & (weight > 0))

        # The row is summed afresh: an update would cancel, where one weight dwarfs the rest.
        row_sum = _once(_total(jnp.where(nodes == j[None], weight[None], row)))
        row_sums = jnp.where((nodes == i[None]) & flips[None], row_sum[None], state.row_sums)
        sent = _toggle(state.sent, i, j, flips)
        if directed:
            return _PackedNetwork(sent, _toggle(state.received, j, i, flips), row_sums), None
        sent = _toggle(sent, j, i, flips)
        return _PackedNetwork(sent, sent, row_sums), None

    return jax.lax.scan(one_round, start, (jnp.arange(len(uniforms)), uniforms))[0].sent


def _pick(weights: _ByNode, uniform: Float[Array, " chains"]) -> _Node:
    """`flips.pick` for each chain."""
    if len(weights) > _UNROLLED:
        return jax.vmap(pick, (1, 0))(weights, uniform)
    running = list(itertools.accumulate(_rows(weights)))
    target = uniform * running[-1]
    return functools.reduce(jnp.add, [(each < target).astype(jnp.int32) for each in running])


def _total(values: _ByNode) -> Float[Array, " chains"]:
    return values.sum(axis=0) if len(values) > _UNROLLED else functools.reduce(jnp.add, _rows(values))


def _rows(values: _ByNode) -> list[Array]:
    return [jax.lax.index_in_dim(values, row, keepdims=False) for row in range(len(values))]


def _mask(position: Array) -> UInt32[Array, "..."]:
    return jnp.uint32(1) << (position.astype(jnp.uint32) % _WORD)


def _pack(links: Bool[Array, "n n"]) -> UInt32[Array, "n words"]:
    bits = jnp.where(links, _mask(jnp.arange(len(links)))[None], 0)
    bits = jnp.pad(bits, ((0, 0), (0, -len(links) % _WORD)))
    return bits.reshape(len(links), -1, _WORD).sum(axis=2, dtype=jnp.uint32)


def _unpack(words: UInt32[Array, "words k"], size: int) -> Int[Array, "n k"]:
    spread = words if len(words) == 1 else jnp.repeat(words, _WORD, axis=0)[:size]
    return (spread & _mask(jnp.arange(size))[:, None] > 0).astype(jnp.int32)


def _bit(words: UInt32[Array, "words chains"], position: _Node) -> Bool[Array, " chains"]:
    return (words & _word_masks(position, len(words)) > 0).any(axis=0)


def _word_masks(position: _Node, words: int) -> UInt32[Array, "words chains"]:
    return jnp.where(jnp.arange(words)[:, None] == position[None] >> 5, _mask(position)[None], 0)


def _toggle(bits: _Bits, i: _Node, j: _Node, flips: Bool[Array, " chains"]) -> _Bits:
    here = (jnp.arange(len(bits), dtype=jnp.int32)[:, None] == i[None]) & flips[None]
    return bits ^ jnp.where(here[:, None], _word_masks(j, bits.shape[1])[None], 0)
