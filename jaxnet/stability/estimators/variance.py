"""From the options `vcov` and `cluster` to the dependence between links, and what its repair must say."""

from typing import Literal

import numpy as np
from scipy import linalg

from jaxnet.errors import Caution, FormulaError, check_choice, warn
from jaxnet.inference.clusters import Clusters
from jaxnet.runtime.padding import pad
from jaxnet.stability.kernels.dependence import LinkErrors, SharedEnds
from jaxnet.stability.specification import StabilitySpecification

Variance = Literal["dyadic", "pair"]
VARIANCES = {"dyadic": "dyadic-robust", "pair": "independent pairs"}
_NOTICEABLE = 1.01  # a rise in a standard error


def link_dependence(
    spec: StabilitySpecification, vcov: Variance, clusters: Clusters, names: list[str]
) -> SharedEnds:
    """Pairs that share a node or a cluster. Whole groups may differ too, or whole clusters if no pair spans two."""
    check_choice("vcov", vcov, VARIANCES)
    intercept, clustered = np.array(names) == "Intercept", clusters.codes is not None
    if vcov == "pair":
        if clustered:
            raise FormulaError("vcov='pair' takes links as independent, and cluster= does not. Give one.")
        return SharedEnds(None, None, None, None, intercept, (0, 0, 0), False, False)
    codes = np.arange(spec.net.n_nodes) if clusters.codes is None else clusters.codes
    unit, other = (codes[end] for end in spec.pairs)
    nested = bool((unit == other).all())
    ends, group = (
        np.unique(each, return_inverse=True)[1]
        for each in (unit * len(codes) + other, unit if nested else spec.net.group_codes[spec.pairs[0]])
    )
    sizes = int(codes.max()) + 1, int(ends.max()) + 1, int(group.max()) + 1
    unit, other, ends, group = (pad(each, spec.rows) for each in (unit, other, ends, group))
    return SharedEnds(unit, other, ends, group if sizes[2] > 1 else None, intercept, sizes, clustered, nested)


def repair_notes(errors: LinkErrors, clusters: Clusters) -> list[str]:
    """What the repair did: a warning if the estimate was no variance, and otherwise a note."""
    if np.array_equal(errors.repaired, errors.raw) or not np.isfinite(errors.repaired).all():
        return []
    name = "dyadic-robust" if clusters.column is None else "clustered"
    repair = "Where it fell below the variance for independent links, it was raised to that"
    if linalg.eigvalsh(errors.raw, errors.repaired)[0] <= 0:
        cause = "as happens with few nodes or with little dependence between pairs"
        return [
            warn(f"The {name} variance is not positive definite, {cause}. {repair}.", "variance-indefinite")
        ]
    rise = np.sqrt(np.max(np.diagonal(errors.repaired) / np.diagonal(errors.raw)))
    note = f"The {name} variance was repaired. {repair}, which adds up to {rise - 1:.0%} to a standard error."
    return [Caution(note, "variance-repaired")] if rise > _NOTICEABLE else []
