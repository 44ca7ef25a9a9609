"""The JAX settings that each thread keeps for itself, carried to other threads and processes."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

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
