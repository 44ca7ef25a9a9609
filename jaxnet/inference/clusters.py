"""The units that standard errors take as independent: one policy for `cluster=` in every family.

A fit reads the option by `Clusters.of`, and passes on `description`, `notes` and, as its `reference_df`, `df`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxnet.errors import DataError, FormulaError, warn
from jaxnet.network import Network
from jaxnet.network.cells import combined_codes
from jaxnet.network.pairs import Positions
from jaxnet.numerics.grouped import sum_by, within
from jaxnet.numerics.sandwich import sandwich

FEW_CLUSTERS = 20  # below this, clustered errors tend to be too small


class Clusters(NamedTuple):
    """The units that count as independent: the categories of `column`, or the nodes if that is None."""

    column: str | None = None
    codes: Int[np.ndarray, " n"] | None = None
    size: int = 0

    @classmethod
    def of(cls, net: Network, cluster: bool | str) -> "Clusters":
        """From the option `cluster`: False, True for the network's groups, or a node column."""
        if cluster is False:
            return cls()
        column = net.group if cluster is True else cluster
        if not isinstance(column, str):
            raise FormulaError(
                f"cluster={cluster!r} names no clusters. Give a node column, or read the network with group=."
            )
        codes, labels = pd.factorize(net.attribute(column))
        if len(labels) < 2:
            raise DataError(f"{column!r} makes one cluster, which has no variance. Give cluster=False.")
        return cls(column, codes, len(labels))

    def among(self, rows: Bool[np.ndarray, " n"]) -> "Clusters":
        """The clusters of these rows alone."""
        if self.codes is None or rows.all():
            return self
        codes, labels = pd.factorize(self.codes[rows])
        if len(labels) < 2:
            raise DataError(
                f"The rows that are fitted lie in one cluster of {self.column!r}. Give cluster=False."
            )
        return Clusters(self.column, codes, len(labels))

    def of_groups(self, net: Network) -> Int[np.ndarray, " groups"] | None:
        """The cluster of each group. Refuses clusters that cut through one, whose links would join them."""
        if self.codes is None:
            return None
        by_group = self.codes[[members[0] for members in net.group_members]]
        if (by_group[net.group_codes] != self.codes).any():
            raise DataError(
                f"Nodes that can link are in different clusters of {self.column!r}, so those are not independent. "
                "Cluster on whole networks, or leave out cluster=."
            )
        return by_group

    def meat(self, scores: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "p p"]:
        """The variance of the scores' sum. C clusters carry the factor C / (C - 1)."""
        if self.codes is None:
            return scores.T @ scores
        return cluster_meat(sum_by(self.codes, scores, self.size))

    def variance(self, bread: Float[np.ndarray, "p p"], scores: Float[np.ndarray, "n p"]) -> np.ndarray:
        """The sandwich variance of an estimator with this bread and these scores."""
        return sandwich(np.asarray(bread), self.meat(scores))

    def correction(self, n: int, p: int, group: Int[np.ndarray, " n"] | None) -> float:
        """The usual factor for least squares on n rows, p regressors and the effects of `group`."""
        effects = 0 if group is None else group.max() + 1
        if self.codes is None:
            return n / (n - p - effects)
        if group is not None and not within(1.0 + self.codes[:, None], group).any():
            effects = 1  # groups that lie within clusters cost no more than an intercept
        return (n - 1) / (n - p - effects)

    @property
    def description(self) -> str:
        """For a summary."""
        return "robust" if self.column is None else f"clustered by {self.column!r} ({self.size:,} clusters)"

    @property
    def df(self) -> int | None:
        """The degrees of freedom of t and F tests, C - 1 (Bester, Conley and Hansen 2011). None without clusters."""
        return self.size - 1 if self.size else None

    @property
    def notes(self) -> list[str]:
        """A caution if the clusters are few. Reading it warns, so a fit reads it once."""
        if not 0 < self.size < FEW_CLUSTERS:
            return []
        return [
            warn(
                f"With only {self.size} clusters of {self.column!r}, the standard errors are themselves noisy, and "
                f"tend to be too small. Tests and intervals use t({self.df}) to allow for that, and can still "
                "mislead if the clusters differ much. Compare a fit with finer clusters, or none.",
                "few-clusters",
            )
        ]


Square = Float[np.ndarray, "p p"]


def shared_end_meat(scores: Float[np.ndarray, "pairs p"], first: Positions, second: Positions) -> Square:
    """Σ s s' over all two pairs that share an end, which is a node or its cluster (Fafchamps and Gubert 2007)."""
    size, across = max(first.max(), second.max()) + 1, scores * (first != second)[:, None]
    totals = sum_by(first, scores, size) + sum_by(second, across, size)
    ends = combined_codes([np.minimum(first, second), np.maximum(first, second)])
    twice = sum_by(ends, across, ends.max() + 1)  # two pairs that share both ends are in the totals of each
    return totals.T @ totals - twice.T @ twice


def cluster_meat(totals: Float[np.ndarray, "clusters p"]) -> Float[np.ndarray, "p p"]:
    """The variance of a sum of scores, from the totals of C independent clusters, with the factor C / (C - 1)."""
    return totals.T @ totals * len(totals) / (len(totals) - 1)
