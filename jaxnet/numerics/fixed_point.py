"""Fixed points x = f(x), differentiated implicitly."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Bool, Float, Int

Map = Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]
_State = tuple[Array, Array, Array]


class FixedPoint(NamedTuple):
    """A solution, and whether to trust it. `residual` is the largest |f(x) - x|."""

    value: Float[Array, "*shape"]
    converged: Bool[Array, ""]
    residual: Float[Array, ""]


def fixed_point(
    update: Map,
    start: Float[Array, "*shape"],
    *,
    iterations: int | Int[Array, ""] = 1000,
    newton_steps: int = 0,
) -> FixedPoint:
    """Solve x = update(x), for entries of order one, to nearly full precision.

    Plain iteration runs first, and finds only stable points. Newton's method, if given steps, goes on from
    wherever that left off, and also finds unstable ones. Derivatives in whatever `update` closes over come
    from the implicit function theorem, in any mode and order. Traceable, with no host callback.
    """
    start = jax.lax.stop_gradient(jnp.asarray(start))

    def solve(gap: Map, x: Array) -> tuple[Array, Array]:
        x, residual = _repeat(lambda x: _iterate(gap, x), x, iterations)
        if newton_steps:
            x, residual = _repeat(lambda x: _newton(gap, x), x, newton_steps, residual)
        return x, residual

    value, residual = jax.lax.custom_root(lambda x: update(x) - x, start, solve, solve_linear, has_aux=True)
    residual = jax.lax.stop_gradient(residual)
    return FixedPoint(value, residual <= _tolerance(start), residual)


def solve_linear(operator: Map, right: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Solve operator(x) = right by GMRES, without forming the matrix. NaN where it cannot be solved."""

    def solve(matvec: Map, b: Array) -> Array:
        x, error = _gmres(matvec, b)
        return jnp.where(error < jnp.finfo(b.dtype).eps ** 0.4, x, jnp.nan)

    return jax.lax.custom_linear_solve(operator, right, solve, transpose_solve=solve)


def spectral_radius(update: Map, point: Float[Array, "*shape"], steps: int = 100) -> Float[Array, ""]:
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


def _tolerance(x: Array) -> float:
    return 1e-13 if x.dtype == jnp.float64 else 2e-6


def _repeat(
    step: Callable[[Array], tuple[Array, Array]],
    x: Array,
    most: int | Array,
    residual: Array | float = jnp.inf,
) -> tuple[Array, Array]:
    """Apply `step`, which returns the next point and the residual of the last, until that is small."""

    def unfinished(state: _State) -> Array:
        return (state[1] > _tolerance(x)) & (state[2] < most)

    x, residual, _ = jax.lax.while_loop(
        unfinished,
        lambda state: (*step(state[0]), state[2] + 1),
        (x, jnp.asarray(residual, x.dtype), jnp.array(0)),
    )
    return x, residual


def _iterate(gap: Map, x: Array) -> tuple[Array, Array]:
    change = gap(x)
    return x + change, jnp.max(jnp.abs(change))


def _newton(gap: Map, x: Array) -> tuple[Array, Array]:
    change, derivative = jax.linearize(gap, x)
    direction, _ = _gmres(derivative, -change, restarts=2)

    def too_long(length: Array) -> Array:
        return ~(jnp.sum(gap(x + length * direction) ** 2) < jnp.sum(change**2)) & (length > 1e-3)

    length = jax.lax.while_loop(too_long, lambda length: length / 2, jnp.ones((), x.dtype))
    residual = jnp.max(jnp.abs(change))
    return jnp.where(residual > _tolerance(x), x + length * direction, x), residual


def _gmres(operator: Map, right: Array, restarts: int = 25) -> tuple[Array, Array]:
    """The solution and its relative residual. JAX's GMRES takes tiny vectors for zero, hence the scaling."""
    size = jnp.max(jnp.abs(right))
    unit = right / jnp.where(size > 0, size, 1)
    tolerance = float(jnp.finfo(right.dtype).eps) ** 0.75
    x, _ = gmres(operator, unit, tol=tolerance, restart=20, maxiter=restarts, solve_method="incremental")
    return size * x, jnp.max(jnp.abs(operator(x) - unit))
