"""Counts of the links around a pair, and the terms of a formula that are functions of them.

No count includes the pair's own two links, so a flip never moves the counts of the pair that made it.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp

from jaxnet.formula.expression import Feature
from jaxnet.runtime.precision import matmul

LINK_STATES = ("linked", "unlinked")
FRIENDS = ("two_paths", "common_friends")
DEGREES = {
    True: ("ego_outdegree", "ego_indegree", "alter_outdegree", "alter_indegree"),
    False: ("ego_degree", "alter_degree"),
}
_OTHER_END = {"ego_degree": "alter_degree", "alter_degree": "ego_degree"}

Counts = Mapping[str, Any]


@dataclass(frozen=True)
class Term:
    """A function of a pair's link and counts. `statistics` names what the feature's numbers stand for."""

    feature: Feature
    statistics: tuple[str, ...]

    @property
    def reads(self) -> set[str]:
        """The counts that it needs."""
        names = {self.statistics[number] for number in self.feature.inputs} - set(LINK_STATES)
        return names | {_OTHER_END[name] for name in names & _OTHER_END.keys()}

    def __call__(self, linked: Any, counts: Counts, xp: ModuleType = jnp) -> Any:
        """Its value. With undirected degrees, the mean over which end is ego."""
        known = {"linked": linked, "unlinked": 1 - linked, **counts}

        def value(names: Iterable[str]) -> Any:
            return self.feature.evaluate([known.get(name) for name in names], xp)

        if not self.reads & _OTHER_END.keys():
            return value(self.statistics)
        return (value(self.statistics) + value(_OTHER_END.get(name, name) for name in self.statistics)) / 2


def count_links(names: Iterable[str], g: Any, product: Callable = matmul) -> dict[str, Any]:
    """The named counts for every ordered pair of the adjacency matrix `g`."""
    forms = {
        "two_paths": lambda: product(g, g),
        "common_friends": lambda: product(g, g.T),
        "ego_outdegree": lambda: g.sum(axis=1)[:, None] - g,
        "ego_indegree": lambda: g.sum(axis=0)[:, None] - g.T,
        "alter_outdegree": lambda: g.sum(axis=1)[None] - g.T,
        "alter_indegree": lambda: g.sum(axis=0)[None] - g,
    }
    forms |= {"ego_degree": forms["ego_outdegree"], "alter_degree": forms["alter_indegree"]}
    return {name: forms[name]() for name in names}
