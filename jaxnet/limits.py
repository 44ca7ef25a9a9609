"""The memory budget behind every size limit."""

import os

from jaxnet.errors import DataError

_GIGABYTE = 1e9


def memory_budget() -> float:
    """Bytes that one computation may take: `$JAXNET_MEMORY_GB`, or three quarters of the machine."""
    if setting := os.environ.get("JAXNET_MEMORY_GB"):
        try:
            return float(setting) * _GIGABYTE
        except ValueError:
            raise DataError(f"JAXNET_MEMORY_GB is {setting!r}. Set it to a number of gigabytes.") from None
    if not hasattr(os, "sysconf"):  # Windows
        return 8 * _GIGABYTE
    return 0.75 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def require_memory(needed_bytes: float, task: str, remedy: str) -> None:
    """Refuse a task that would pass the budget. Call it before allocating anything."""
    budget = memory_budget()
    if needed_bytes > budget:
        raise DataError(
            f"{task} needs about {needed_bytes / _GIGABYTE:,.1f} GB of memory, and the limit is "
            f"{budget / _GIGABYTE:,.1f} GB. {remedy} On a larger machine, raise JAXNET_MEMORY_GB."
        )
