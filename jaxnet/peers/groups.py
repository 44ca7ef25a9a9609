"""Sums within groups and clusters, on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jaxnet.errors import DataError, FormulaError, IdentificationError, listing
from jaxnet.network import Network
from jaxnet.numerics.diagnosis import check_rank
from jaxnet.numerics.sandwich import sandwich

_FEW_CLUSTERS = 30
_sandwich = jax.jit(sandwich)


def group_sums(group: Int[np.ndarray, " n"], values: np.ndarray, groups: int) -> np.ndarray:
    """Sum the first axis of `values` within each of these many groups."""
    n = len(group)
    membership = sparse.csc_array((np.ones(n), group, np.arange(n + 1)), shape=(groups, n))
    return (membership @ values.reshape(n, -1)).reshape(groups, *values.shape[1:])


def within(values: Float[np.ndarray, "n k"], group: Int[np.ndarray, " n"] | None) -> Float[np.ndarray, "n k"]:
    """Deviations from the groups' means, with exact zeros for a column that they absorb."""
    if group is None:
        return values
    sizes = np.maximum(np.bincount(group), 1)
    deviations = values - (group_sums(group, values, len(sizes)) / sizes[:, None])[group]
    return deviations * (np.linalg.norm(deviations, axis=0) > 1e-11 * np.linalg.norm(values, axis=0))


def check_regressors(
    regressors: Float[np.ndarray, "n p"],
    names: Sequence[str],
    group: Int[np.ndarray, " n"] | None,
    remedy: str = "",
) -> None:
    """Refuse regressors that are collinear, or that the effects of `group` absorb."""
    deviations = within(regressors, group)
    if group is not None and (absorbed := regressors.any(axis=0) & ~deviations.any(axis=0)).any():
        raise IdentificationError(
            f"The terms {listing(np.asarray(names)[absorbed])} do not vary within groups, so the group effects "
            "absorb them. Remove them, or fit without group effects."
        )
    check_rank(deviations, names, remedy)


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
        codes, labels = pd.factorize(net._attribute(column))
        if len(labels) < 2:
            raise DataError(f"{column!r} makes one cluster, which has no variance. Give cluster=False.")
        return cls(column, codes, len(labels))

    def meat(self, scores: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "p p"]:
        """The variance of the scores' sum. C clusters carry the factor C / (C - 1)."""
        if self.codes is None:
            return scores.T @ scores
        totals = group_sums(self.codes, scores, self.size)
        return totals.T @ totals * self.size / (self.size - 1)

    def variance(self, bread: Float[np.ndarray, "p p"], scores: Float[np.ndarray, "n p"]) -> np.ndarray:
        """The sandwich variance of an estimator with this bread and these scores."""
        return np.asarray(_sandwich(bread, self.meat(scores)))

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
    def notes(self) -> list[str]:
        """A caution, if the clusters are few."""
        if not 0 < self.size < _FEW_CLUSTERS:
            return []
        return [f"With only {self.size} clusters the intervals tend to be too short. Compare cluster=False."]
