"""Compile with less optimisation, where that is most of a call's time."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

Function = TypeVar("Function", bound=Callable)


@functools.cache
def quick_options() -> dict[str, Any]:
    """Options that halve a CPU's compile time, if this XLA knows them. A tight loop can run half as long again."""
    options: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_llvm_disable_expensive_passes": True,
        "xla_backend_optimization_level": 1,
    }
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def compiled(function: Function, *, quick: bool) -> Function:
    """`function` under `filter_jit`, for a front to call: JAX takes options only on the outermost `jit`."""
    return _compiled(function, quick and jax.default_backend() == "cpu")


@functools.cache
def _compiled(function: Callable, quick: bool) -> Any:
    options: dict[str, Any] = {"compiler_options": quick_options()} if quick else {}
    return eqx.filter_jit(function, **options)
