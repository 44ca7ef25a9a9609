"""The record of what a network has lost on the way from its files."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Dropped:
    """Everything that was left out, in full. A network's `notes` give the counts and a few examples.

    Attributes:
        nodes: The `id` of each node that was left out, with its links, and the `reason`.
        links: The `source` and `target` of each link to an outsider or across groups, and the `reason`.
    """

    nodes: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["id", "reason"]))
    links: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["source", "target", "reason"]))

    def with_nodes(self, ids: pd.Index, reason: str) -> "Dropped":
        """This record, with more nodes."""
        return replace(self, nodes=_append(self.nodes, pd.DataFrame({"id": ids, "reason": reason})))

    def with_links(self, ends: pd.DataFrame, reason: str) -> "Dropped":
        """This record, with more links."""
        return replace(self, links=_append(self.links, ends.assign(reason=reason)))


def counted(number: int | np.integer, noun: str) -> str:
    """`1 node`, or `1,200 nodes`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _append(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([old, new], ignore_index=True) if len(old) else new.reset_index(drop=True)
