"""The memory budget behind every size limit."""

import functools
import os
from pathlib import Path
from typing import Any

from jaxnet.errors import DataError
from jaxnet.runtime.settings import devices

_GIGABYTE = 1e9


def memory_budget() -> float:
    """Bytes that one computation may take: `$JAXNET_MEMORY_GB`, or three quarters of what there is.

    With an accelerator it is also no more than that holds.
    """
    if setting := os.environ.get("JAXNET_MEMORY_GB"):
        try:
            return float(setting) * _GIGABYTE
        except ValueError:
            raise DataError(f"JAXNET_MEMORY_GB is {setting!r}. Set it to a number of gigabytes.") from None
    host = 8 * _GIGABYTE  # on Windows
    if hasattr(os, "sysconf"):
        host = 0.75 * min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), container_limit())
    return min(host, device_limit(devices()[0]))


def device_limit(device: Any) -> float:
    """The bytes that JAX may use on an accelerator. A CPU has no limit but the host's."""
    return (
        float("inf")
        if device.platform == "cpu"
        else (device.memory_stats() or {}).get("bytes_limit", float("inf"))
    )


@functools.cache
def container_limit(root: Path = Path("/")) -> float:
    """The least memory limit of this process's control groups, as Docker, Kubernetes and Slurm set them."""
    limits = []
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        limits += [_read(root / "sys/fs/cgroup" / mount / each / file) for each in (own, *own.parents)]
    return min((float(limit) for limit in limits if limit.isdigit()), default=float("inf"))


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8").strip()
    except OSError:
        return ""


def require_memory(needed_bytes: float, task: str, remedy: str) -> None:
    """Refuse a task that would pass the budget. Call it before allocating anything."""
    budget = memory_budget()
    if needed_bytes > budget:
        raise DataError(
            f"{task} needs about {needed_bytes / _GIGABYTE:,.1f} GB of memory, and the limit is "
            f"{budget / _GIGABYTE:,.1f} GB. {remedy} On a larger machine, raise JAXNET_MEMORY_GB."
        )
