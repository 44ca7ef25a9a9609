"""The statistics of a whole panel, observed and simulated, for the method of moments."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxnet.meetings import groups
from jaxnet.meetings.kernels.changes import Period, change_statistics, one_replication
from jaxnet.meetings.simulation import in_single
from jaxnet.meetings.unknowns import Unknowns
from jaxnet.runtime.batching import batched_map
from jaxnet.runtime.random import as_generator

_BATCH = 8
_observed = jax.jit(jax.vmap(change_statistics, (0, 0, None)))


class _Batch(NamedTuple):
    periods: Period
    group: np.ndarray
    period: np.ndarray
    uncertain: bool


class Matcher:
    """`observed` holds the data's statistics, and `typical` each term's mean size on the links that changed."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns, self._batches = unknowns, []
        panel, found = unknowns.task.panel, []
        places = np.argwhere(panel.comparable > 0)
        for size, chosen in groups.size_classes([panel.links[group].shape[-1] for group, _ in places]):
            rows = []
            for group, period in places[chosen]:
                regressors, start, links = panel.period(group, period)
                rows.append(
                    groups.pad_nodes((Period(regressors, start, ~np.isnan(links)), links[1] > 0), size)
                )
            periods, ends = in_single(groups.stack(rows))
            self._batches.append(
                _Batch(periods, places[chosen, 0], places[chosen, 1], bool(np.any(periods.start % 1)))
            )
            coef = np.zeros(len(unknowns.task.design.names), np.float32)
            found.append(np.asarray(_observed(periods, ends, coef), float))
        self.observed = self._totals([each[None] for each in found])[0]
        sizes = np.abs(np.concatenate(found)).sum(axis=(0, 1))
        self.typical = sizes[:-1] / max(sizes[-1], 1)

    def simulate(
        self, points: Float[np.ndarray, "draws d"], streams: np.ndarray, key: PRNGKeyArray
    ) -> Float[np.ndarray, "draws q"]:
        """The statistics of one simulated panel at each point. Those of one stream share their random numbers."""
        coefs, rng, found = self.unknowns.coefs(points).astype(np.float32), as_generator(key), []
        for number, batch in enumerate(self._batches):
            rounds = self.unknowns.rounds(points, batch.group, batch.period, rng).astype(np.int32)
            shared = batch.periods, jax.random.fold_in(key, number), batch.uncertain
            items = coefs, rounds, streams.astype(np.int32)
            found.append(batched_map(one_replication, items, *shared, batch_size=_BATCH))
        return self._totals(found)

    def _totals(self, found: list[Float[np.ndarray, "draws periods 2 p+1"]]) -> np.ndarray:
        """Terms are summed over all periods. The changes are also counted as each unknown of the rounds weighs them."""
        each = np.concatenate(found, axis=1, dtype=float)
        totals = each.sum(axis=1)
        if (loadings := self.unknowns.loadings) is not None:
            weights = np.vstack([loadings[batch.group, batch.period] for batch in self._batches])
            totals = np.concatenate([totals, each[..., -1].mT @ weights], axis=2)
        return totals.reshape(len(totals), -1)
