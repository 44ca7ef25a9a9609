"""Keep batched linear algebra from deadlocking on a CPU.

Given a large stack of matrices, jaxlib's LAPACK calls hand parts of it to XLA's thread pool and wait, from a
thread of that very pool. Once every thread is waiting so, none is left to do the work. A small stack is done
on the spot, so the way round is to vmap few items at a time.
"""

import re

import jaxlib

# Seen with jaxlib 0.10.2 and 0.11.0, and not with 0.12.1.
CAN_DEADLOCK = tuple(map(int, re.findall(r"\d+", jaxlib.__version__)[:3])) < (0, 12, 1)

_HANDED_OVER_AT = 200_000  # operations in one call, by jaxlib's own count
_CHEAP_ROUTINES = ("potrf", "getrf", "trsm")  # Cholesky, LU and triangular solves


def items_at_once(side: int, routine: str = "dgetrf") -> int:
    """How many matrices of this size a routine does on the spot, by a generous bound on its operations."""
    operations = (2 if routine.endswith(_CHEAP_ROUTINES) else 50) * (4 if routine[0] in "cz" else 1)
    return max(_HANDED_OVER_AT // (operations * max(side, 1) ** 3), 1)
