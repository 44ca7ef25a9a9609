"""Checks that every model of undirected links needs."""

import numpy as np

from jaxnet.errors import IdentificationError, listing


def check_sides(design: np.ndarray, reverse: np.ndarray, names: tuple[str, ...]) -> None:
    """An undirected link hides who wanted it: swapping ego and alter must not give the same model."""
    scale = np.linalg.norm(design, axis=0)
    design, reverse = design / scale, reverse / scale
    one_sided = np.linalg.norm(design - reverse, axis=0) > 1e-8
    projection = design @ np.linalg.solve(design.T @ design, design.T @ reverse)
    if one_sided.any() and np.linalg.norm(reverse - projection, axis=0).max() < 1e-7:
        raise IdentificationError(
            f"The terms {listing(np.array(names)[one_sided])} are not identified: an undirected link does not "
            "show which side wanted it, and swapping ego and alter gives the same likelihood. Keep one side's "
            "terms, or use their sum, as in I(ego(x) + alter(x))."
        )
