"""The variance of an estimate from each link's influence on it, with dependence between links."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxnet.errors import FormulaError, check_choice, warn
from jaxnet.inference.clusters import Clusters, Square, shared_node_meat
from jaxnet.network.cells import combined_codes
from jaxnet.numerics.grouped import sum_by
from jaxnet.stability.specification import Specification

Variance = Literal["dyadic", "pair"]
_VARIANCES = {"dyadic": "dyadic-robust", "pair": "independent pairs"}
_NOTICEABLE = 1.01  # a rise in a standard error


@dataclass(frozen=True, eq=False)
class Dependence:
    """Which links may be correlated: none, those that share a node, or those whose nodes share a cluster."""

    spec: Specification
    kind: Variance
    clusters: Clusters

    @classmethod
    def of(cls, spec: Specification, vcov: Variance, cluster: bool | str) -> "Dependence":
        """From the options of `fit`."""
        check_choice("vcov", vcov, _VARIANCES)
        if cluster is not False and vcov == "pair":
            raise FormulaError("vcov='pair' takes links as independent, and cluster= does not. Give one.")
        return cls(spec, vcov, Clusters.of(spec.net, cluster))

    @property
    def description(self) -> str:
        """For a summary."""
        return _VARIANCES[self.kind] if self.clusters.column is None else self.clusters.description

    def variance(
        self, influence: Float[np.ndarray, "pairs p"], floor: Square | None = None
    ) -> tuple[Square, Square]:
        """The variance to report, and its estimate before any repair.

        `floor` is the variance if shocks are independent: by default, the sum of squared influences. What
        dependence adds is itself a variance, so no direction is left below the floor.
        """
        ego, alter = self.spec.pairs
        once = np.flatnonzero(ego < alter)
        scores, ego, alter = influence[once], ego[once], alter[once]
        floor = scores.T @ scores if floor is None else floor
        if self.kind == "pair":
            return floor, floor
        codes = self.clusters.codes
        if codes is None:
            raw = shared_node_meat(scores, ego, alter)
        else:
            raw = self._shared_cluster_meat(scores, codes[ego], codes[alter])
            if np.array_equal(
                codes[ego], codes[alter]
            ):  # a sum of squares, which t and F tests presume as it is
                return raw, raw
        ratios, directions = linalg.eigh(raw, floor)
        root = floor @ directions
        return root * np.maximum(ratios, 1) @ root.T, raw

    def notes(self, variance: Square, raw: Square) -> list[str]:
        """What the repair did: a warning if the estimate was no variance, and otherwise a note."""
        if np.array_equal(variance, raw):
            return []
        name = "dyadic-robust" if self.clusters.column is None else "clustered"
        repair = "Where it fell below the variance for independent links, it was raised to that"
        if linalg.eigvalsh(raw, variance)[0] <= 0:
            cause = "as happens with few nodes or with little dependence between pairs"
            return [warn(f"The {name} variance is not positive definite, {cause}. {repair}.")]
        rise = np.sqrt(np.max(np.diagonal(variance) / np.diagonal(raw)))
        note = f"The {name} variance was repaired. {repair}, which adds up to {rise - 1:.0%} to a standard error."
        return [note] if rise > _NOTICEABLE else []

    def _shared_cluster_meat(self, scores: np.ndarray, first: np.ndarray, second: np.ndarray) -> Square:
        """Σ s s' over all two pairs that touch one cluster. Those between the same two would count twice."""
        size, across = self.clusters.size, first != second
        totals = sum_by(first, scores, size) + sum_by(second, scores * across[:, None], size)
        ends = combined_codes([np.minimum(first, second), np.maximum(first, second)])
        twice = sum_by(ends, scores * across[:, None], ends.max() + 1)
        return (totals.T @ totals - twice.T @ twice) * size / (size - 1)
