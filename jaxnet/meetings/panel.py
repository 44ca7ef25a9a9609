"""Waves of one network, checked against each other and lined up group by group."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnet.errors import DataError, listing
from jaxnet.meetings import groups
from jaxnet.meetings.kernels.paths import Waves
from jaxnet.network import Network

LaterWaves = Network | Sequence[Network]


@dataclass(frozen=True, eq=False)
class Panel:
    """The waves as given, and each group's links in the first wave's order of nodes, NaN where unobserved."""

    networks: tuple[Network, ...]
    links: list[Float[np.ndarray, "waves n n"]]

    @property
    def first(self) -> Network:
        """The first wave, which supplies the groups and the covariates."""
        return self.networks[0]

    @property
    def periods(self) -> int:
        """The number of gaps between waves."""
        return len(self.networks) - 1

    @cached_property
    def changes(self) -> Int[np.ndarray, "groups periods"]:
        """How many links are seen to change."""
        changed = [np.sum(np.abs(np.diff(links, axis=0)) == 1, axis=(1, 2)) for links in self.links]
        return np.array(changed) // (1 if self.first.directed else 2)

    @property
    def nobs(self) -> int:
        """The number of links, present or absent, that are observed after the first wave."""
        unobserved = sum(len(net.unobserved_links.value) for net in self.networks[1:])
        return self.periods * self.first.n_pairs - unobserved

    @property
    def notes(self) -> tuple[str, ...]:
        """What reading the waves left out, and the groups that cannot be used."""
        notes = list(dict.fromkeys(note for net in self.networks for note in net.notes))
        if len(alone := self.first.group_labels[self.first.group_sizes == 1]):
            notes.append(f"Left out the groups with one node: {listing(alone)}.")
        return tuple(notes)

    def waves(self, group: int, *, poisson: bool = False) -> Waves:
        """One group's waves for the kernels."""
        links = self.links[group]
        guess = np.stack([with_density(wave) for wave in links])
        return Waves(guess, ~np.isnan(links), self.first.directed, poisson)


def with_density(links: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """Unobserved links as the share of the observed ones that are present, kept off 0 and 1."""
    unobserved = np.isnan(links)
    density = (np.nansum(links) + 0.5) / (links.size - len(links) - unobserved.sum() + 1)
    return np.where(unobserved, density, links)


def line_up(before: Network, after: LaterWaves) -> Panel:
    """Check that the waves hold the same people in the same groups, and join them by id."""
    networks: tuple = (before, *after) if isinstance(after, list | tuple) else (before, after)
    if len(networks) < 2 or not all(isinstance(net, Network) for net in networks):
        raise DataError(
            "The meetings model needs a Network as `before`, and a Network or a list of them as `after`. "
            "Build each wave with read_network()."
        )
    later = [_on_nodes_of(before, net, number) for number, net in enumerate(networks[1:], 2)]
    by_wave = [groups.matrices(net) for net in (before, *later)]
    return Panel(networks, [np.stack(waves) for waves in zip(*by_wave, strict=True)])


def positions_in(first: Network, other: Network, name: str) -> Int[np.ndarray, " n"]:
    """Where each node of `other` stands in `first`. Refuses networks of different people or kinds."""
    if other.directed != first.directed:
        raise DataError(f"Only one of the first wave and {name} is directed. Read both the same way.")
    position = first.nodes.index.get_indexer(other.nodes.index)
    gone, new = first.nodes.index[~first.nodes.index.isin(other.nodes.index)], other.nodes.index[position < 0]
    if len(gone) or len(new):
        absent = [f"{listing(gone)} only in the first wave"] * bool(len(gone))
        absent += [f"{listing(new)} only in {name}"] * bool(len(new))
        raise DataError(
            f"The waves hold different people: {', and '.join(absent)}. Read every wave with the same nodes "
            "table, and mark the links of the absent as unobserved with net.mark_surveyed(); or keep those "
            "present throughout with net.subset()."
        )
    return position


def _on_nodes_of(first: Network, wave: Network, number: int) -> Network:
    """The wave's links between the first wave's nodes."""
    position, group = positions_in(first, wave, f"wave {number}"), first.group_codes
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
