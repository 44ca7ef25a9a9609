"""The JAX settings that each thread keeps for itself, carried to other threads and processes."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")
Settings = tuple[tuple[str, Any], ...]

# They change what a function computes, or whether it is accepted.
_CARRIED = (
    "enable_x64",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
)


def current_settings() -> Settings:
    """The calling thread's precision and like settings."""
    values = [getattr(jax.config, f"jax_{name}") for name in _CARRIED]
    return tuple(zip(_CARRIED, (getattr(value, "value", value) for value in values), strict=True))


def chosen_device() -> Any:
    """What the calling thread gave to `jax.default_device`: a device, a platform or None."""
    return jax.config.jax_default_device


def devices() -> tuple[Any, ...]:
    """Every device of this process, or the one chosen with `jax.default_device`."""
    chosen = chosen_device()
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def thread_settings() -> Settings:
    """The settings with the chosen device, which means nothing in another process."""
    return (*current_settings(), ("default_device", chosen_device()))


@contextlib.contextmanager
def using(settings: Settings) -> Iterator[None]:
    """Adopt the settings of another thread or process."""
    with contextlib.ExitStack() as stack:
        for name, value in settings:
            stack.enter_context(getattr(jax, name)(value))
        yield


def outside_any_mesh(function: Callable[P, R]) -> Callable[P, R]:
    """For work that spreads itself over the devices, which a caller's `jax.set_mesh` would contradict."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if jax.sharding.get_abstract_mesh().empty:
            return function(*args, **kwargs)
        with jax.set_mesh(None):
            return function(*args, **kwargs)

    return call
