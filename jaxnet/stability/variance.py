"""The variance of an estimate from each link's influence on it, with dependence between links."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxnet.errors import FormulaError, check_choice, warn
from jaxnet.inference.clusters import Clusters, Square, shared_end_meat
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
        codes, size = self.clusters.codes, self.clusters.size
        if codes is None:
            raw = shared_end_meat(scores, ego, alter)
        else:
            raw = shared_end_meat(scores, codes[ego], codes[alter]) * size / (size - 1)
            if (codes[ego] == codes[alter]).all():  # a sum of squares, which t and F tests presume as it is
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
