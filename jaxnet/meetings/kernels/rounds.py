"""The chain of meetings and choices, at a cost of O(n) a round."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxnet.meetings.kernels.flips import pick, simulate_flips
from jaxnet.meetings.kernels.utility import Indices
from jaxnet.runtime.precision import matmul
from jaxnet.runtime.random import short_key

_WORD = 32
# With the greatest weight at e^70, single precision holds ratios of e^150, and sums over 10^7 pairs.
_HEADROOM = 70.0

_Bits = UInt32[Array, "n words"]
_State = tuple[_Bits, _Bits, Float[Array, " n"]]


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
    then reads one row and one column of the network, which is held as bits, both by row and by column.
    A model with closure or with terms that count links goes from flip to flip instead.
    """
    if indices.extended:
        return simulate_flips(indices, links, key, rounds)
    links = jnp.asarray(links, bool)
    nodes = jnp.arange(len(links), dtype=jnp.int32)
    weights = indices.weights(_HEADROOM)
    if not indices.directed:
        weights = jnp.triu(weights)

    def one_round(state: _State, draw: tuple[Array, Array]) -> tuple[_State, None]:
        (sent, received, row_sums), (number, uniform) = state, draw
        i = pick(row_sums, uniform[0])
        friends = _at(sent, i)
        either = _at(weights, slice(None), i)
        row = jnp.where(_unpack(friends, nodes), either[1], either[0])
        j = pick(row, uniform[1])
        theirs = _at(sent, j)
        through_others = jnp.where(_unpack(theirs, nodes), _at(indices.indirect, i), 0)
        through_others += jnp.where(_unpack(_at(received, i), nodes), _at(indices.popularity, j), 0)
        gain = _at(indices.direct, i, j) + _bit(theirs, i) * _at(indices.mutual, i, j) + _sum(through_others)
        linked = uniform[2] <= jax.nn.sigmoid(gain)
        flips = (linked != _bit(friends, j)) & (number < rounds) & (_at(row_sums, i) > 0)

        # The row is summed afresh: an update would cancel, where one weight dwarfs the rest.
        row_sum = _sum(jnp.where(nodes == j, _at(weights, linked.astype(jnp.int32), i, j), row))
        row_sums = jnp.where(flips & (nodes == i), row_sum, row_sums)
        sent = _toggle(sent, i, j, flips)
        if indices.directed:
            return (sent, _toggle(received, j, i, flips), row_sums), None
        sent = _toggle(sent, j, i, flips)
        return (sent, sent, row_sums), None

    length = int(rounds) if max_rounds is None else max_rounds  # type: ignore[arg-type]
    start = _pack(links), _pack(links.T), jnp.where(links, weights[1], weights[0]).sum(axis=1)
    draws = jnp.arange(length), 1 - jax.random.uniform(short_key(key), (length, 3), weights.dtype)
    (sent, _, _), _ = jax.lax.scan(one_round, start, draws)
    return jax.vmap(_unpack, (0, None))(sent, nodes)


def _sum(values: Float[Array, " n"]) -> Float[Array, ""]:
    return matmul(jnp.ones_like(values), values)


def _at(array: Array, *position: Array | slice) -> Array:
    return array.at[position].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _mask(position: Array) -> UInt32[Array, "..."]:
    return jnp.uint32(1) << (position.astype(jnp.uint32) % _WORD)


def _pack(links: Bool[Array, "n n"]) -> _Bits:
    bits = jnp.where(links, _mask(jnp.arange(len(links)))[None], 0)
    bits = jnp.pad(bits, ((0, 0), (0, -len(links) % _WORD)))
    return bits.reshape(len(links), -1, _WORD).sum(axis=2, dtype=jnp.uint32)


def _unpack(row: UInt32[Array, " words"], nodes: Int[Array, " n"]) -> Bool[Array, " n"]:
    return jnp.repeat(row, _WORD)[: len(nodes)] & _mask(nodes) > 0


def _bit(row: UInt32[Array, " words"], position: Int[Array, ""]) -> Bool[Array, ""]:
    return _at(row, position >> 5) & _mask(position) > 0


def _toggle(bits: _Bits, i: Int[Array, ""], j: Int[Array, ""], flips: Bool[Array, ""]) -> _Bits:
    rows, words = jnp.indices(bits.shape, jnp.int32)
    return bits ^ jnp.where(flips & (rows == i) & (words == j >> 5), _mask(j), 0)
