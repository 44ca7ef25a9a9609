"""What one flip does to the other pairs. It reaches only a few rows and columns, so it costs O(n).

The pairs that a flip of a → b touches are listed as cells i n + j: the lines k → a and b → k, in a wide list
also a → k and k → b, and last its own. An undirected pair has its cell above the diagonal, and needs only the
first two lines. A cell that is listed twice is shifted at most once.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxnet.meetings.kernels.utility import Indices

IN_BOUNDS: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

Node = Int[Array, ""]


def take(array: Array, positions: Array) -> Array:
    """`array[positions]`, without the checks of bounds."""
    return array.at[positions].get(**IN_BOUNDS)


def touched(a: Node, b: Node, size: int, directed: bool, wide: bool) -> Int[Array, " touched"]:
    """The cells that a flip touches."""
    k = jnp.arange(size, dtype=a.dtype)

    def cell(source: Array, target: Array) -> Array:
        if directed:
            return source * size + target
        return jnp.minimum(source, target) * size + jnp.maximum(source, target)

    further = [cell(a, k), cell(k, b)] if wide else []
    return jnp.concatenate([cell(k, a), cell(b, k), *further, cell(a, b)[None]])


def influence(
    indices: Indices, a: Node, b: Node, linked: Bool[Array, " touched"]
) -> tuple[Float[Array, " touched"], dict[str, Float[Array, " touched"]]]:
    """What a new link a → b adds to each touched pair's `linear_gain`, and to its counts."""
    size, dtype = len(indices.direct), indices.direct.dtype
    k = jnp.arange(size, dtype=a.dtype)
    third, zero = ((k != a) & (k != b)).astype(dtype), jnp.zeros(size, dtype)
    g = linked[:-1].reshape(-1, size) * third[None]

    returned = take(indices.mutual.ravel(), b * size + a)
    gains = [jnp.where(k == b, returned, take(indices.indirect.T, b)), take(indices.popularity.T, a)]
    gains += [zero, zero] * indices.wide
    if (c := indices.closure) is not None:
        c_ak, c_kb, c_ab = take(c, a), take(c.T, b), take(c.ravel(), a * size + b)
        if indices.directed:
            gains = [gains[0] + g[3] * c_kb, gains[1], g[1] * c_ak + g[3] * c_ab, g[0] * c_kb]
        else:
            triangle = (c_ak + c_kb + c_ab) / 3
            gains = [gains[0] + g[1] * triangle, gains[1] + g[0] * triangle]

    def steps(name: str) -> list[Array]:
        if not indices.directed:
            lower = [third * (a < k), third * (b < k)]
            by_end = {"ego_degree": lower, "alter_degree": [third - each for each in lower]}
            return by_end.get(name, [g[1], g[0]])
        if name == "two_paths":
            return [zero, zero, g[1], g[0]]
        if name == "common_friends":
            return [g[3], zero, g[3], zero]
        lines = ("alter_outdegree", "ego_indegree", "ego_outdegree", "alter_indegree")
        return [third if name == line else zero for line in lines]

    def joined(lines: list[Array]) -> Array:
        return jnp.concatenate([*lines, zero[:1]])

    return joined(gains), {name: joined(steps(name)) for name in indices.counts}
