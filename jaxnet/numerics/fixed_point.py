"""Fixed points x = f(x), differentiated implicitly."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxnet.numerics.arrays import dot, fori_loop, library, while_loop

Map = Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]
Linearised = Callable[[Array], tuple[Array, Map]]  # a map's value at a point, and its derivative there
_State = tuple[Array, Array, Array]
_Search = tuple[Array, Array, Array, Array, Array]


class FixedPoint(NamedTuple):
    """A solution, and whether to trust it. `residual` is the largest |f(x) - x| over the largest |x|."""

    value: Float[Array, "*shape"]
    converged: Bool[Array, ""]
    residual: Float[Array, ""]


def fixed_point(
    update: Map,
    start: Float[Array, "*shape"],
    *,
    iterations: int | Int[Array, ""] = 1000,
    newton_steps: int = 0,
    nearest: bool = False,
    tolerance: float | None = None,
) -> FixedPoint:
    """Solve x = update(x), by default to nearly full precision relative to the largest entry.

    Plain iteration finds only stable points; Newton's method also finds unstable ones. Iteration runs first,
    and Newton's method, if given steps, goes on from where it failed. With `nearest`, Newton's method runs
    first, so as to stay by the start, and iteration starts afresh if it fails.

    Derivatives in whatever `update` closes over come from the implicit function theorem, in any mode and
    order. Traceable, with no host callback.
    """
    start = jax.lax.stop_gradient(jnp.asarray(start))
    goal = tolerance or _full_precision(start)

    def solve(gap: Map, first: Array) -> tuple[Array, Array]:
        return _root(gap, partial(jax.linearize, gap), first, iterations, newton_steps, nearest, goal)

    update = jax.jit(update)  # traced once, however often the solvers call it
    value, residual = jax.lax.custom_root(lambda x: update(x) - x, start, solve, solve_linear, has_aux=True)
    residual = jax.lax.stop_gradient(residual)
    return FixedPoint(value, residual <= goal, residual)


def fixed_point_near(
    update: Map, linearised: Linearised, start: Float[Array, "*shape"], iterations: int, newton_steps: int
) -> FixedPoint:
    """The `nearest` fixed point, in NumPy or JAX, from a derivative that the caller knows. Not differentiable."""

    def linearised_gap(x: Array) -> tuple[Array, Map]:
        value, derivative = linearised(x)
        return value - x, lambda change: derivative(change) - change

    goal = _full_precision(start)
    value, residual = _root(
        lambda x: update(x) - x, linearised_gap, start, iterations, newton_steps, True, goal
    )
    return FixedPoint(value, residual <= goal, residual)


def solve_linear(operator: Map, right: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Solve operator(x) = right without forming the matrix, in NumPy or JAX. NaN where it cannot be solved."""

    def solve(matvec: Map, b: Array) -> Array:
        eps = float(jnp.finfo(b.dtype).eps)
        x, error = _krylov(matvec, b, tolerance=eps**0.75, most=500)
        return library(x).where(error < eps**0.4, x, np.nan)

    if library(right) is np:
        return solve(operator, right)
    return jax.lax.custom_linear_solve(operator, right, solve, transpose_solve=solve)


def magnification(derivative: Map, like: Float[Array, "*shape"], steps: int = 100) -> Float[Array, ""]:
    """The rate at which a linear map magnifies a vector. If it is a fixed point's derivative, below one is stable."""
    xp, counted = library(like), steps - steps // 2

    def magnify(step: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        image = derivative(state[0])
        growth = xp.linalg.norm(image.ravel())
        # The mean over many steps also serves for complex eigenvalues, whose growth oscillates.
        return image / xp.where(growth > 0, growth, 1), state[1] + xp.where(
            step < steps // 2, 0, xp.log(growth)
        )

    generic = 1.5 + xp.sin(xp.arange(like.size, dtype=like.dtype)).reshape(like.shape)
    return xp.exp(fori_loop(steps, magnify, (generic, xp.zeros((), like.dtype)))[1] / counted)


def _full_precision(x: Array) -> float:
    return 1e-13 if x.dtype == np.float64 else 4e-6


def _root(
    gap: Map,
    linearised: Linearised,
    first: Array,
    iterations: int | Array,
    newton_steps: int,
    nearest: bool,
    goal: float,
) -> tuple[Array, Array]:
    """See `fixed_point`. Returns the last point and its residual."""
    xp, newton = library(first), partial(_newton, gap, linearised, goal)
    x, residual = first, xp.full((), np.inf, first.dtype)
    if nearest:
        x, residual = _repeat(newton, x, residual, newton_steps, goal)
        x, residual = xp.where(residual <= goal, x, first), xp.nan_to_num(residual, nan=np.inf)
    x, residual = _repeat(partial(_iterate, gap), x, residual, iterations, goal)
    if newton_steps and not nearest:
        x, residual = _repeat(newton, x, residual, newton_steps, goal)
    return x, residual


def _repeat(
    step: Callable[[Array], tuple[Array, Array]], x: Array, residual: Array, most: int | Array, goal: float
) -> tuple[Array, Array]:
    """Apply `step`, which returns the next point and the residual of the last, until that is small."""

    def unfinished(state: _State) -> Array:
        return (state[1] > goal) & (state[2] < most)

    first = (x, residual, library(x).array(0))
    return while_loop(unfinished, lambda state: (*step(state[0]), state[2] + 1), first)[:2]


def _residual(x: Array, change: Array) -> Array:
    sizes = abs(change).ravel(), abs(x).ravel()
    if library(x) is np:
        most, largest = (each.max() for each in sizes)
    else:  # one pass for both, which a CPU does far sooner than two reductions
        zeros = (np.zeros((), x.dtype),) * 2
        most, largest = jax.lax.reduce(sizes, zeros, lambda *pairs: jax.tree.map(jnp.maximum, *pairs), (0,))
    return most / largest.clip(1e-12)


def _iterate(gap: Map, x: Array) -> tuple[Array, Array]:
    change = gap(x)
    return x + change, _residual(x, change)


def _newton(gap: Map, linearised: Linearised, goal: float, x: Array) -> tuple[Array, Array]:
    xp, (change, derivative) = library(x), linearised(x)
    residual = _residual(x, change)
    if xp is np and not residual > goal:
        return x, residual
    direction, _ = _krylov(derivative, -change, tolerance=1e-4, most=40)

    def too_long(length: Array) -> Array:
        return ~(xp.sum(gap(x + length * direction) ** 2) < xp.sum(change**2)) & (length > 1e-3)

    length = while_loop(too_long, lambda length: length / 2, xp.ones((), x.dtype))
    return xp.where(residual > goal, x + length * direction, x), residual


def _krylov(operator: Map, right: Array, tolerance: float, most: int) -> tuple[Array, Array]:
    """The solution and its relative residual, by generalised conjugate residuals.

    It takes the steps of GMRES over the last few directions. The GMRES of JAX and of Lineax repeat the
    operator in the compiled program, where it is most of a small fit's compile time; here it stands once.
    """
    xp, memory = library(right), min(right.size, 24 if right.size < 2**18 else 10)
    size = abs(right).max()
    first = (right / xp.where(size > 0, size, 1)).ravel()
    scale = xp.maximum(xp.linalg.norm(first), 1)

    def unfinished(state: _Search) -> Array:
        return (xp.linalg.norm(state[1]) > tolerance * scale) & (state[4] < most)

    def extend(state: _Search) -> _Search:
        x, residual, directions, images, step = state
        image = operator(residual.reshape(right.shape)).ravel()
        known = slice(step if xp is np else None)  # the other rows are zero
        overlap = dot(images[known], image)
        direction, image = residual - dot(overlap, directions[known]), image - dot(overlap, images[known])
        direction, image = (vector / xp.linalg.norm(image) for vector in (direction, image))
        length, slot = xp.sum(image * residual), step % memory
        directions, images = _with_row(directions, slot, direction), _with_row(images, slot, image)
        return x + length * direction, residual - length * image, directions, images, step + 1

    directions, images = xp.zeros((2, memory, right.size), right.dtype)
    x, residual, *_ = while_loop(unfinished, extend, (0 * first, first, directions, images, xp.array(0)))
    return size * x.reshape(right.shape), xp.linalg.norm(residual) / scale


def _with_row(rows: Any, slot: Any, row: Any) -> Any:
    if library(rows) is not np:
        return rows.at[slot].set(row)
    rows[slot] = row
    return rows
