"""Options for the compiler: less optimisation, where that is most of a call's time, and fewer threads."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

Function = TypeVar("Function", bound=Callable)


# A lower optimisation level is not among them: with it, jaxlib 0.12.1 aborts the process on some programs.
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}


@functools.cache
def quick_options() -> dict[str, Any]:
    """Those options for a shorter compile on a CPU that this XLA knows. A tight loop can run half as long again."""
    return {name: value for name, value in _QUICK.items() if _is_known(name, value)}


@functools.cache
def one_thread_options() -> dict[str, Any]:
    """The option, if this XLA knows it, that keeps each loop on one core of a CPU."""
    name, value = "xla_disable_hlo_passes", "cpu-parallel-task-assigner"
    return {name: value} if _is_known(name, value) else {}


def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled(function: Function, *, quick: bool) -> Function:
    """`function` under `filter_jit`, for a front to call: JAX takes options only on the outermost `jit`."""
    return _compiled(function, quick and jax.default_backend() == "cpu")


@functools.cache
def _compiled(function: Callable, quick: bool) -> Any:
    options: dict[str, Any] = {"compiler_options": quick_options()} if quick else {}
    return interruptible(eqx.filter_jit(function, **options))


def interruptible(kernel: Callable) -> Callable:
    """The kernel, waited for in the one way that heeds Ctrl-C. Converting its results to NumPy does not."""
    return lambda *arguments, **options: jax.block_until_ready(kernel(*arguments, **options))
