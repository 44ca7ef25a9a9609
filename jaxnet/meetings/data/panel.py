"""Waves of one network, checked against each other and lined up group by group."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxnet.errors import DataError, FormulaError, listing
from jaxnet.meetings.data import groups
from jaxnet.meetings.data.gaps import fill_gaps
from jaxnet.meetings.kernels.paths import Waves
from jaxnet.meetings.kernels.utility import Regressors
from jaxnet.meetings.specification import ModelDesign, require_all_possible
from jaxnet.network import Network
from jaxnet.network.blocks import paired_groups
from jaxnet.network.selection import chosen

LaterWaves = Network | Sequence[Network]


@dataclass(frozen=True, eq=False)
class Panel:
    """The waves as given, and on the first wave's nodes: as networks, and as each group's links.

    An unobserved link is NaN, and one with an absent member is zero. A period is played by those who are present
    at both of its ends. `build_design` evaluates the model's formulas on the first wave.
    """

    networks: tuple[Network, ...]
    aligned: tuple[Network, ...]
    links: list[Float[np.ndarray, "waves n n"]]
    present: Bool[np.ndarray, "waves nodes"]
    build_design: Callable[[Network], ModelDesign]

    @property
    def first(self) -> Network:
        """The first wave, which supplies the groups and the covariates."""
        return self.networks[0]

    @property
    def periods(self) -> int:
        """The number of gaps between waves."""
        return len(self.networks) - 1

    @cached_property
    def design(self) -> ModelDesign:
        """The model's terms."""
        return self.build_design(self.first)

    @cached_property
    def changes(self) -> Int[np.ndarray, "groups periods"]:
        """How many links are seen to change."""
        return self._count(lambda links: np.abs(np.diff(links, axis=0)) == 1)

    @cached_property
    def comparable(self) -> Int[np.ndarray, "groups periods"]:
        """How many possible links are observed at both ends of a period."""
        return self._count(lambda links: ~np.isnan(np.diff(links, axis=0)))

    @property
    def differs(self) -> bool:
        """Whether some link is seen in two states, however many waves apart."""
        return any((np.fmax.reduce(links) > np.fmin.reduce(links)).any() for links in self.links)

    @property
    def nobs(self) -> int:
        """The number of possible links, there or not, that are observed after the first wave."""
        return int(self._count(lambda links: ~np.isnan(links[1:])).sum())

    @property
    def notes(self) -> tuple[str, ...]:
        """What reading the waves left out, and the groups that cannot be used."""
        notes = list(dict.fromkeys(note for net in self.networks for note in (*net.notes, *net.cap_notes)))
        if len(alone := self.first.group_labels[self.first.group_sizes == 1]):
            notes.append(f"Left out the groups with one node: {listing(alone)}.")
        if not self.present.all():
            moves = np.diff(self.present.astype(int), axis=0)
            notes.append(
                f"There are {np.sum(moves > 0):,} arrivals and {np.sum(moves < 0):,} departures. Each period is "
                "played by those who are present at both of its ends."
            )
        return tuple(notes)

    def cuts(self, group: int) -> list[int]:
        """The waves at which a group's history starts afresh: all its links are observed, or its players change."""
        playing = self.playing[group]
        inner = [
            wave
            for wave, (before, after) in enumerate(pairwise(playing), 1)
            if (before != after).any() or not np.isnan(self.links[group][wave]).any()
        ]
        return [0, *inner, self.periods]

    def stretch(
        self, group: int, first: int, last: int, *, poisson: bool = False
    ) -> tuple[Regressors, Waves]:
        """The kernels' arrays for one group between two waves, with no change of players between."""
        possible, kept = self.playing[group][first], slice(first, last + 1)
        regressors = dataclasses.replace(self.design.regressors[group], possible=possible)
        observed = ~(np.isnan(self.links[group][kept]) & possible)
        return regressors, Waves(self._filled[group][kept] * possible, observed, self.first.directed, poisson)

    def period(self, group: int, period: int) -> tuple[Regressors, np.ndarray, np.ndarray]:
        """For one group and period: the terms, the chance of each link at the start, and the links at both ends."""
        regressors, waves = self.stretch(group, period, period + 1)
        return regressors, np.asarray(waves.links)[0], np.where(waves.observed, waves.links, np.nan)

    @cached_property
    def _possible(self) -> list[Bool[np.ndarray, "waves n n"]]:
        return [_among(self.present[:, nodes]) for nodes in paired_groups(self.first)]

    @cached_property
    def playing(self) -> list[Bool[np.ndarray, "periods n n"]]:
        """The pairs of each group that are present at both ends of each period."""
        return [possible[:-1] & possible[1:] for possible in self._possible]

    @cached_property
    def _filled(self) -> list[Float[np.ndarray, "waves n n"]]:
        waves: list = []
        for wave in range(self.periods + 1):
            links, possible = ([each[wave] for each in arrays] for arrays in (self.links, self._possible))
            waves.append(fill_gaps(self.design, links, possible, waves[-1] if waves else None))
        return [np.stack(each) for each in zip(*waves, strict=True)]

    def _count(self, mark: Callable[[np.ndarray], np.ndarray]) -> Int[np.ndarray, "groups periods"]:
        marked = [mark(links) & playing for links, playing in zip(self.links, self.playing, strict=True)]
        return np.array([each.sum(axis=(1, 2)) for each in marked]) // (1 if self.first.directed else 2)


def line_up(
    before: Network, after: LaterWaves, build_design: Any = None, present: Sequence[Any] | None = None
) -> Panel:
    """Check that the waves hold the same people in the same groups, and join them by id."""
    networks: tuple = (before, *after) if isinstance(after, list | tuple) else (before, after)
    if len(networks) < 2 or not all(isinstance(net, Network) for net in networks):
        raise DataError(
            "The meetings model needs a Network as `before`, and a Network or a list of them as `after`. "
            "Build each wave with read_network()."
        )
    for net in networks:
        require_all_possible(net)
    there = np.ones((len(networks), before.n_nodes), dtype=bool)
    if present is not None:
        if not isinstance(present, list | tuple) or len(present) != len(networks):
            raise FormulaError(
                f"present= needs a list with one entry for each of the {len(networks)} waves, such as node "
                "columns of ones and zeros, or each wave's ids."
            )
        there = np.array([chosen(before, each) for each in present])
    aligned = [before, *(_on_nodes_of(before, networks[k], k + 1, there[k]) for k in range(1, len(networks)))]
    for number, (net, here) in enumerate(zip(aligned, there, strict=True), 1):
        source, target = net.present_links.source, net.present_links.target
        if (wrong := ~(here[source] & here[target])).any():
            raise DataError(
                f"Wave {number} has links of people whom present= calls absent: "
                f"{net.name_pairs(source[wrong], target[wrong])}. Remove those links, or count them as present."
            )
    by_group = zip(paired_groups(before), *map(groups.matrices, aligned), strict=True)
    links = [np.where(_among(there[:, nodes]), waves, 0) for nodes, *waves in by_group]
    return Panel(networks, tuple(aligned), links, there, build_design)


def _among(present: Bool[np.ndarray, "waves n"]) -> Bool[np.ndarray, "waves n n"]:
    return present[:, :, None] & present[:, None] & ~np.eye(present.shape[1], dtype=bool)


def positions_in(first: Network, other: Network, name: str, needed: Any = True) -> Int[np.ndarray, " n"]:
    """Where each node of `other` stands in `first`. Refuses networks of different people or kinds.

    `needed` marks the nodes of `first` that `other` must have.
    """
    if other.directed != first.directed:
        raise DataError(f"Only one of the first wave and {name} is directed. Read both the same way.")
    position = first.nodes.index.get_indexer(other.nodes.index)
    gone, new = (
        first.nodes.index[needed & ~first.nodes.index.isin(other.nodes.index)],
        other.nodes.index[position < 0],
    )
    if len(gone) or len(new):
        absent = [f"{listing(gone)} only in the first wave"] * bool(len(gone))
        absent += [f"{listing(new)} only in {name}"] * bool(len(new))
        raise DataError(
            f"The waves hold different people: {', and '.join(absent)}. Read every wave with the same nodes "
            "table. Then say who had left or not yet joined with fit(present=), and mark the links of those who "
            "did not answer with net.mark_surveyed()."
        )
    return position


def _on_nodes_of(first: Network, wave: Network, number: int, present: np.ndarray) -> Network:
    """The wave's links between the first wave's nodes."""
    position, group = positions_in(first, wave, f"wave {number}", present), first.group_codes
    source, target = position[wave.links.source], position[wave.links.target]
    if (across := group[source] != group[target]).any():
        raise DataError(
            f"Wave {number} links nodes of different groups: {first.name_pairs(source[across], target[across])}. "
            "The model keeps groups apart and fixed. Leave out those who moved, with net.subset()."
        )
    if wave.group is not None:
        pairs = pd.DataFrame({"old": group[position], "new": wave.group_codes})
        commonest = pairs.value_counts().reset_index().drop_duplicates("old").set_index("old")["new"]
        if len(moved := wave.nodes.index[pairs["new"] != pairs["old"].map(commonest)]):
            raise DataError(
                f"The nodes {listing(moved)} are not with their first group in wave {number}. The model keeps "
                "groups fixed. Read every wave with the same group column, or leave them out with net.subset()."
            )
    return first.with_links(source, target, wave.links.value, notes=first.notes)
