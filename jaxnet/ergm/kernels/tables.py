"""What a statistic declares to the chains: tables of worth, by a count that one link changes by one."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

Over = Literal["links", "pairs", "nodes", "returns"]
OVER: tuple[Over, ...] = ("links", "pairs", "nodes", "returns")

# For the pair i → j, whether the shared partner k is among those whom i and j name (0) or are named by (1).
PARTNER_SIDES = {"OTP": (0, 1), "ITP": (1, 0), "OSP": (0, 0), "ISP": (1, 1)}
DEGREES = ("out", "in", "all")

# The link a → b and a third node k make a triangle of one of four shapes: 2 * (a's side of k) + (b's side of k).
# A role says who gains a partner in it: the link itself, the pair of a and k, or the pair of b and k.
OWN, EGOS, ALTERS = 1, 2, 4
ROLES = {
    "OTP": (EGOS, OWN, 0, ALTERS),
    "ITP": (0, 0, OWN | EGOS | ALTERS, 0),
    "OSP": (OWN, EGOS, 0, EGOS),
    "ISP": (ALTERS, ALTERS, 0, OWN),
    "undirected": (OWN | EGOS | ALTERS, 0, 0, 0),
}


class Table(NamedTuple):
    """One part of a statistic: Σ worth(count), over links, pairs or nodes.

    Attributes:
        over: Links and pairs count their shared partners, and nodes their degree. `"returns"` is over pairs, and
            counts 1 for a pair that links both ways.
        kind: A key of `ROLES` for partners, or one of `DEGREES`.
    """

    over: Over
    kind: str
    worth: Callable[[np.ndarray], np.ndarray]


class Tables(eqx.Module):
    """A model's tables, each with the `column` of the statistic that it adds to, and its `worth` at each count."""

    over: tuple[Over, ...] = eqx.field(static=True)
    kind: tuple[str, ...] = eqx.field(static=True)
    column: tuple[int, ...] = eqx.field(static=True)
    worth: Float[np.ndarray, "tables counts"]

    @classmethod
    def of(cls, tables: list[tuple[int, Table]], nodes: int) -> "Tables":
        """From tables with their columns, for groups of up to so many nodes. Those over links come first."""
        tables = sorted(tables, key=lambda each: OVER.index(each[1].over))
        counts = np.arange(2 * nodes + 1.0)
        return cls(
            tuple(table.over for _, table in tables),
            tuple(table.kind for _, table in tables),
            tuple(column for column, _ in tables),
            np.array([table.worth(counts) for _, table in tables], float).reshape(len(tables), len(counts)),
        )
