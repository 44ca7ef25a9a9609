"""The within transformation, and the regressors that it absorbs."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxnet.errors import IdentificationError, listing
from jaxnet.numerics.diagnosis import check_rank
from jaxnet.numerics.grouped import within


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
