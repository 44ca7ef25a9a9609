"""What can be wrong with a one-wave model before any chain runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnet.errors import DataError, FormulaError, check_choice, check_count, listing
from jaxnet.network import Network
from jaxnet.network.cells import Cells
from jaxnet.network.measures import degrees
from jaxnet.numerics.grouped import sum_by

_MOST_ROUNDS = 2000
_NOTHING_LEFT = 1e-7  # of a covariate's range


def check_options(net: Network, sociability: str, max_degree: int | None) -> tuple[Any, int | None]:
    """The treatment of sociability and the cap, with the defaults chosen."""
    check_choice("sociability", sociability, ("auto", "fixed", "random", "none"))
    net.require_whole_links("A one-wave model")
    gaps = len(net.unobserved_links.value) - len(net.impossible_keys)
    if gaps and sociability == "fixed":
        raise DataError(
            f"sociability='fixed' conditions on each node's degree, and with {gaps:,} pairs unobserved those are not "
            "known. Give sociability='random', or leave out the nodes that did not answer with net.drop_unobserved()."
        )
    cap = net.cap if max_degree is None and net.directed else max_degree
    if cap is not None:
        check_count("max_degree", cap)
        if (over := degrees(net) > cap).any():
            raise DataError(
                f"The nodes {listing(net.nodes.index[over])} have more than max_degree={cap} links. Raise it."
            )
    return ("random" if gaps else "fixed") if sociability == "auto" else sociability, cap


def require_symmetric(
    values: Float[np.ndarray, "cells c"], mirror: Int[np.ndarray, " cells"], names: Sequence[str]
) -> None:
    """An undirected link has one index, so each covariate must be the same from both ends."""
    differs = np.abs(values - values[mirror]).max(axis=0) > 1e-9 * np.abs(values).max(axis=0)
    if differs.any():
        raise FormulaError(
            f"The terms {listing(np.array(names)[differs])} differ between the two ends of a pair, and an undirected "
            "link has one index. Use both ends, as in ends(x) or absdiff(x)."
        )


def without_node_parts(
    values: Float[np.ndarray, "cells c"], cells: Cells, possible: Bool[np.ndarray, " cells"]
) -> tuple[Float[np.ndarray, "cells c"], Float[np.ndarray, "2 n c"]]:
    """Each column less its least-squares fit by an effect of ego and one of alter, and those effects.

    A column that they explain wholly becomes exact zeros. Nodes of one type share their effects.
    """
    types, weight = cells.types, cells.pairs * possible
    ends, size = (types.flat[cells.ego], types.flat[cells.alter]), types.counts.size
    totals = [np.maximum(np.bincount(end, weight, size), 1)[:, None] for end in ends]
    rest, parts = values * possible[:, None], np.zeros((2, size, values.shape[1]))
    reach = np.abs(rest - rest[np.argmax(possible)] * possible[:, None]).max(axis=0) + 1e-6 * np.abs(
        rest
    ).max(axis=0)
    for _ in range(_MOST_ROUNDS):
        for end, total, part in zip(ends, totals, parts, strict=True):
            part += (means := sum_by(end, rest * weight[:, None], size) / total)
            rest -= means[end] * possible[:, None]
        if (np.abs(means).max(axis=0) <= 1e-3 * _NOTHING_LEFT * reach).all():
            break
    return rest * (np.abs(rest).max(axis=0) > _NOTHING_LEFT * reach), parts[:, types.flat]
