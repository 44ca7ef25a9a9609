"""Package attributes that load on first use, so that a script pays only for the family that it calls."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def lazy_attributes(package: str, homes: Mapping[str, str | None]) -> Callable[[str], Any]:
    """A module's `__getattr__`. Each name maps to the submodule that defines it, or None if it is one."""

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(f"{package}.{homes[name] or name}")
        return getattr(module, name) if homes[name] else module

    return load
