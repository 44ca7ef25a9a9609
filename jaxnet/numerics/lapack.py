"""Keep batched linear algebra from deadlocking on a CPU.

Given a large stack of matrices, jaxlib's LAPACK calls hand parts of it to XLA's thread pool and wait, from a
thread of that very pool. Once every thread is waiting so, none is left to do the work (seen with jaxlib
0.10.2). A small stack is done on the spot, so each large one is turned into a loop over small ones.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

_HANDED_OVER_AT = 200_000  # operations in one call, by jaxlib's own count
# Generous bounds on that count for one matrix, in units of rows x columns x the larger of the two.
_OPERATIONS = {
    **dict.fromkeys(["cholesky", "lu", "triangular_solve", "tridiagonal_solve"], 2),
    **dict.fromkeys(["geqp3", "geqrf", "householder_product", "ormqr", "qr"], 10),
    **dict.fromkeys(["eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"], 50),
}


def in_small_stacks(function: Callable) -> Callable:
    """The same function of arrays, with no LAPACK call large enough to wait for other threads."""

    def rewritten(*arguments: Any) -> Any:
        closed, output = jax.make_jaxpr(function, return_shape=True)(*arguments)
        leaves = core.jaxpr_as_fun(_rewrite(closed, {}))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(output), leaves)

    return rewritten


def _rewrite(value: Any, known: dict) -> Any:
    """A program, or a parameter that may hold some. It is the same object if nothing had to change."""
    if isinstance(value, core.ClosedJaxpr):
        jaxpr = _rewrite(value.jaxpr, known)
        return value if jaxpr is value.jaxpr else core.ClosedJaxpr(jaxpr, value.consts)
    if isinstance(value, core.Jaxpr):
        if value not in known:
            eqns = [_rewrite_equation(eqn, known) for eqn in value.eqns]
            known[value] = value if _identical(eqns, value.eqns) else value.replace(eqns=eqns)
        return known[value]
    if isinstance(value, tuple):
        parts = [_rewrite(part, known) for part in value]
        return value if _identical(parts, value) else getattr(value, "_make", tuple)(parts)
    return value


def _rewrite_equation(eqn: Any, known: dict) -> Any:
    if eqn.primitive.name not in _OPERATIONS:
        params = {name: _rewrite(value, known) for name, value in eqn.params.items()}
        return eqn if _identical(params.values(), eqn.params.values()) else eqn.replace(params=params)
    operands = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in eqn.invars]
    matrices = [operand.shape for operand in operands if operand.ndim == max(each.ndim for each in operands)]
    stack = matrices[0][:-2]
    operations = _OPERATIONS[eqn.primitive.name] * (4 if operands[0].dtype.kind == "c" else 1)
    operations *= max(math.prod(shape[-2:]) * max(shape[-2:]) for shape in matrices)
    count, most = math.prod(stack), max(_HANDED_OVER_AT // max(operations, 1), 1)
    if count <= most:
        return eqn
    size = next(size for size in range(most, 0, -1) if count % size == 0)
    loop = jax.jit(functools.partial(_in_a_loop, eqn, stack, size))
    [call] = jax.make_jaxpr(loop)(*operands).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def _in_a_loop(eqn: Any, stack: tuple[int, ...], size: int, *operands: jax.Array) -> Any:
    """The equation's results, computed for `size` matrices at a time."""
    steps = math.prod(stack) // size
    parts = [operand.reshape(steps, size, *operand.shape[len(stack) :]) for operand in operands]
    results = jax.lax.map(lambda part: eqn.primitive.bind(*part, **eqn.params), parts)
    return jax.tree.map(lambda result: result.reshape(*stack, *result.shape[2:]), results)


def _identical(some: Any, others: Any) -> bool:
    return all(one is other for one, other in zip(some, others, strict=True))
