"""The units that a peer model's standard errors take as independent."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnet.errors import DataError, FormulaError
from jaxnet.network import Network
from jaxnet.numerics.sandwich import FEW_CLUSTERS, cluster_meat, sandwich
from jaxnet.peers.groups import within
from jaxnet.terms.cells import sum_by

_sandwich = jax.jit(sandwich)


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
        return cluster_meat(sum_by(self.codes, scores, self.size))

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
        if not 0 < self.size < FEW_CLUSTERS:
            return []
        return [f"With only {self.size} clusters the intervals tend to be too short. Compare cluster=False."]
