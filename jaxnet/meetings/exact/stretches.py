"""A panel as batches of independent stretches, each with a first latent path.

A wave in which all of a group's links are observed cuts its history in two, as does one at which people join or
leave. The pieces are its stretches.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxnet.errors import DataError, listing
from jaxnet.meetings.data import groups
from jaxnet.meetings.data.panel import Panel
from jaxnet.meetings.kernels.moves import LARGE
from jaxnet.meetings.kernels.paths import Path, Waves
from jaxnet.meetings.kernels.utility import Regressors
from jaxnet.meetings.specification import ModelDesign
from jaxnet.network.blocks import each_link
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.padding import bucket, round_up


class Stretches(NamedTuple):
    """Stretches of one padded shape along a leading axis. Those that only pad the batch have no weight."""

    regressors: Regressors
    waves: Waves
    group: Int[ArrayLike, " batch"]
    periods: Int[ArrayLike, "batch periods"]
    weight: Float[ArrayLike, " batch"]


def batch_stretches(
    design: ModelDesign, panel: Panel, rounds: Int[np.ndarray, "groups periods"] | None, room: float = 1.0
) -> tuple[tuple[Stretches, ...], tuple[Path, ...]]:
    """The batches, and paths with no needless flips. `room` multiplies the usual allowance of slots."""
    by_length: dict[int, list] = {}
    for group in range(len(panel.links)):
        for first, last in pairwise(panel.cuts(group)):
            arrays = panel.stretch(group, first, last, poisson=rounds is None)
            if np.any(arrays[0].possible):
                by_length.setdefault(last - first, []).append((group, np.arange(first, last), *arrays))

    batches, paths = [], []
    for pieces in by_length.values():
        for size, chosen in groups.size_classes([len(panel.links[piece[0]][0]) for piece in pieces]):
            rows, flips, slots = [], [], 0
            for position, number in enumerate(
                np.resize(chosen, min(round_up(len(chosen)), -(-len(chosen) // 8) * 8))
            ):
                group, periods, regressors, waves = pieces[number]
                limit = np.full(len(periods), np.inf) if rounds is None else rounds[group, periods]
                flips.append(_shortest_path(waves, limit, size, groups.labels(panel.first)[[group]]))
                open_ends = np.sum(~waves.observed[[0, -1]])
                needed = len(flips[-1][0])
                wanted = bucket(int(room * (1.25 * needed + open_ends / 2 + 16)))
                if (
                    size > LARGE
                ):  # it nearly always has flips that were undone, and more room means compiling again
                    wanted = round_up(int(room * (1.75 * needed + open_ends / 8 + 80)))
                # With known rounds no path can outgrow them.
                enough = round_up(min(limit.sum() + open_ends + 2, 2**30))
                slots = max(slots, min(wanted, enough))
                regressors, waves = groups.pad_nodes((regressors, waves), size)
                rows.append(Stretches(regressors, waves, group, periods, float(position < len(chosen))))
            _require_room(len(rows), slots, size, len(design.names), 4 if design.extended else 1)
            batches.append(groups.stack(rows))
            paths.append(groups.stack([with_slots(path, slots) for path in flips]))
    return tuple(batches), tuple(paths)


def with_slots(path: Path, slots: int) -> Path:
    """The same flips, on the host, with spare slots added up to this number."""
    widths = [(0, 0)] * (path.time.ndim - 1) + [(0, slots - path.time.shape[-1])]
    cell, time = np.asarray(path.cell), np.asarray(path.time)
    return Path(np.pad(cell, widths, constant_values=1), np.pad(time, widths, constant_values=np.inf))  # type: ignore[arg-type]


def _shortest_path(waves: Waves, rounds: np.ndarray, padded: int, label: np.ndarray) -> Path:
    """One flip for each observed change, in a period that has a round to spare."""
    observed, links = np.asarray(waves.observed), np.asarray(waves.links)
    state, last_seen = np.zeros(links.shape[1:]), np.full(links.shape[1:], -1)
    once, spare = each_link(len(state), waves.directed), rounds.astype(float)
    cells, zones = [], []
    for wave in range(len(links)):
        changed = once & observed[wave] & (links[wave] != state) & (wave > 0)
        # Changes come in order of their deadlines, so the earliest free round is never a wrong choice.
        for i, j in np.argwhere(changed):
            zone = seen = last_seen[i, j]
            if seen >= 0:
                if not len(free := np.flatnonzero(spare[seen:wave] > 0)):
                    raise DataError(
                        f"More links changed in group {listing(label)} than its rounds allow, counting those "
                        "that changed while unobserved. Give more rounds, or rounds=None to infer them."
                    )
                zone = seen + free[0]
                spare[zone] -= 1
            cells.append(i * padded + j)
            zones.append(zone)
        state = np.where(observed[wave], links[wave], state)
        last_seen = np.where(observed[wave], wave, last_seen)
    golden = (np.arange(1, len(cells) + 1) * (5**0.5 - 1) / 2) % 1
    return Path(np.array(cells, dtype=np.int32), np.array(zones) + golden)  # type: ignore[arg-type]


def _require_room(networks: int, slots: int, size: int, terms: int, lines: int) -> None:
    needed = 8.0 * networks * (60 * slots * size * lines + (4 * terms + 40) * size**2)
    require_memory(needed, "Sampling latent paths", "Fit fewer or smaller groups.")
