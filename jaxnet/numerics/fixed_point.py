"""Fixed points x = f(x), differentiated implicitly."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxnet.runtime.precision import matmul

Map = Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]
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
    goal = tolerance or (1e-13 if start.dtype == jnp.float64 else 4e-6)

    def solve(gap: Map, first: Array) -> tuple[Array, Array]:
        x, residual = first, jnp.full((), jnp.inf, first.dtype)
        if nearest:
            x, residual = _repeat(partial(_newton, gap, goal), x, residual, newton_steps, goal)
            x, residual = jnp.where(residual <= goal, x, first), jnp.nan_to_num(residual, nan=jnp.inf)
        x, residual = _repeat(partial(_iterate, gap), x, residual, iterations, goal)
        if newton_steps and not nearest:
            x, residual = _repeat(partial(_newton, gap, goal), x, residual, newton_steps, goal)
        return x, residual

    update = jax.jit(update)  # traced once, however often the solvers call it
    value, residual = jax.lax.custom_root(lambda x: update(x) - x, start, solve, solve_linear, has_aux=True)
    residual = jax.lax.stop_gradient(residual)
    return FixedPoint(value, residual <= goal, residual)


def solve_linear(operator: Map, right: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Solve operator(x) = right without forming the matrix. NaN where it cannot be solved."""

    def solve(matvec: Map, b: Array) -> Array:
        eps = float(jnp.finfo(b.dtype).eps)
        x, error = _krylov(matvec, b, tolerance=eps**0.75, most=500)
        return jnp.where(error < eps**0.4, x, jnp.nan)

    return jax.lax.custom_linear_solve(operator, right, solve, transpose_solve=solve)


def magnification(update: Map, point: Float[Array, "*shape"], steps: int = 100) -> Float[Array, ""]:
    """The rate at which `update` magnifies a small disturbance of `point`; below one, the point is stable."""
    _, derivative = jax.linearize(update, point)

    def magnify(vector: Array, _: None) -> tuple[Array, Array]:
        image = derivative(vector)
        growth = jnp.linalg.norm(image.ravel())
        return image / jnp.where(growth > 0, growth, 1), jnp.log(growth)

    generic = 1.5 + jnp.sin(jnp.arange(point.size, dtype=point.dtype)).reshape(point.shape)
    _, log_growth = jax.lax.scan(magnify, generic, length=steps)
    # The mean over many steps also serves for complex eigenvalues, whose growth oscillates.
    return jnp.exp(jnp.mean(log_growth[steps // 2 :]))


def _repeat(
    step: Callable[[Array], tuple[Array, Array]], x: Array, residual: Array, most: int | Array, goal: float
) -> tuple[Array, Array]:
    """Apply `step`, which returns the next point and the residual of the last, until that is small."""

    def unfinished(state: _State) -> Array:
        return (state[1] > goal) & (state[2] < most)

    first = (x, residual, jnp.array(0))
    return jax.lax.while_loop(unfinished, lambda state: (*step(state[0]), state[2] + 1), first)[:2]


def _residual(x: Array, change: Array) -> Array:
    return jnp.max(jnp.abs(change)) / jnp.maximum(jnp.max(jnp.abs(x)), 1e-12)


def _iterate(gap: Map, x: Array) -> tuple[Array, Array]:
    change = gap(x)
    return x + change, _residual(x, change)


def _newton(gap: Map, goal: float, x: Array) -> tuple[Array, Array]:
    change, derivative = jax.linearize(gap, x)
    direction, _ = _krylov(derivative, -change, tolerance=1e-4, most=40)

    def too_long(length: Array) -> Array:
        return ~(jnp.sum(gap(x + length * direction) ** 2) < jnp.sum(change**2)) & (length > 1e-3)

    length = jax.lax.while_loop(too_long, lambda length: length / 2, jnp.ones((), x.dtype))
    residual = _residual(x, change)
    return jnp.where(residual > goal, x + length * direction, x), residual


def _krylov(operator: Map, right: Array, tolerance: float, most: int) -> tuple[Array, Array]:
    """The solution and its relative residual, by generalised conjugate residuals.

    It takes the steps of GMRES over the last few directions. The GMRES of JAX and of Lineax repeat the
    operator in the compiled program, where it is most of a small fit's compile time; here it stands once.
    """
    memory = min(right.size, 24 if right.size < 2**18 else 10)
    size = jnp.max(jnp.abs(right))
    first = (right / jnp.where(size > 0, size, 1)).ravel()
    scale = jnp.maximum(jnp.linalg.norm(first), 1)

    def unfinished(state: _Search) -> Array:
        return (jnp.linalg.norm(state[1]) > tolerance * scale) & (state[4] < most)

    def extend(state: _Search) -> _Search:
        x, residual, directions, images, step = state
        image = operator(residual.reshape(right.shape)).ravel()
        overlap = matmul(images, image)
        direction, image = residual - matmul(overlap, directions), image - matmul(overlap, images)
        direction, image = (vector / jnp.linalg.norm(image) for vector in (direction, image))
        length, slot = jnp.sum(image * residual), step % memory
        directions, images = directions.at[slot].set(direction), images.at[slot].set(image)
        return x + length * direction, residual - length * image, directions, images, step + 1

    nothing = jnp.zeros((memory, right.size), right.dtype)
    x, residual, *_ = jax.lax.while_loop(
        unfinished, extend, (0 * first, first, nothing, nothing, jnp.array(0))
    )
    return size * x.reshape(right.shape), jnp.linalg.norm(residual) / scale
