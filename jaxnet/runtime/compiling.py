"""Compile with less optimisation, where that is most of a call's time."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from jaxnet.runtime.settings import thread_settings, using

Function = TypeVar("Function", bound=Callable)
_STARTED: set[tuple] = set()


# A lower optimisation level is not among them: with it, jaxlib 0.12.1 aborts the process on some programs.
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}


@functools.cache
def quick_options() -> dict[str, Any]:
    """Those options for a shorter compile on a CPU that this XLA knows. A tight loop can run half as long again."""
    return {name: value for name, value in _QUICK.items() if _is_known(name, value)}


def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled(function: Function, *, quick: bool) -> Function:
    """`function` under `filter_jit`, for a front to call: JAX takes options only on the outermost `jit`."""
    return cast(Function, interruptible(_jitted(function, quick)))


def compile_ahead(function: Callable, *arguments: Any, quick: bool) -> None:
    """Start compiling for arguments like these on another core. XLA compiles one program on one core."""
    leaves, structure = jax.tree.flatten(arguments)
    key = function, quick, structure, tuple(map(jax.typeof, leaves))
    if key not in _STARTED:
        _STARTED.add(key)
        lowered, settings = _jitted(function, quick).lower(*arguments), thread_settings()

        def work() -> None:
            with using(settings):
                lowered.compile()

        threading.Thread(target=work).start()


@functools.cache
def _jitted(function: Callable, quick: bool) -> Any:
    hurried = quick and jax.default_backend() == "cpu"
    options: dict[str, Any] = {"compiler_options": quick_options()} if hurried else {}
    return eqx.filter_jit(function, **options)


def interruptible(kernel: Callable) -> Callable:
    """The kernel, waited for in the one way that heeds Ctrl-C. Converting its results to NumPy does not."""
    return lambda *arguments, **options: jax.block_until_ready(kernel(*arguments, **options))
