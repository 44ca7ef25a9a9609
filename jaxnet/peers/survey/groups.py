"""Groups that cannot carry an effect, and regressors that the effects absorb."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnet.errors import DataError, IdentificationError, listing
from jaxnet.numerics.diagnosis import check_rank
from jaxnet.numerics.grouped import sum_by, within
from jaxnet.peers.specification import System


def check_answers(system: System, known: Bool[np.ndarray, "n r"]) -> None:
    """Refuse a group or a community that has coefficients of its own, and no outcome to fit them to."""
    if known.all():
        return
    net = system.net
    parts = (
        (net.group, system.group(net), system.groups),
        (system.by, system.community(net), system.communities),
    )
    for column, codes, labels in parts:
        if codes is not None:
            for name, counts in zip(system.outcomes, sum_by(codes, 1.0 * known, len(labels)).T, strict=True):
                if not counts.all():
                    raise DataError(
                        f"Nobody has a value of {name!r} among the members of {listing(labels[counts == 0])} of "
                        f"{column!r}, so their coefficients do not exist. Leave them out with net.subset(...)."
                    )


def check_regressors(
    regressors: Float[np.ndarray, "n p"],
    names: Sequence[str],
    group: Int[np.ndarray, " n"] | None,
    remedy: str = "",
) -> None:
    """Refuse regressors that are collinear, or that the effects of `group` absorb."""
    deviations = within(regressors, group)
    for name, column in zip(names, regressors.T, strict=True):
        if (
            name.endswith("peers(1)")
            and np.allclose(column, 1)
            and (group is not None or "Intercept" in str(names))
        ):
            raise IdentificationError(
                f"Every node that is fitted has a peer, so {name!r} is constant. Remove it: only isolates need it."
            )
    if group is not None and (absorbed := regressors.any(axis=0) & ~deviations.any(axis=0)).any():
        raise IdentificationError(
            f"The terms {listing(np.asarray(names)[absorbed])} do not vary within groups, so the group effects "
            "absorb them. Remove them, or fit without group effects."
        )
    check_rank(deviations, names, remedy)
