"""The quadratic assignment procedure (QAP), for any model of links.

A regressor is tested by relabelling its nodes, rows and columns alike, which keeps the dependence among its
pairs and breaks its tie to the links (Comola 2016, appendix A.2). The model supplies the refits.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnet.errors import ConvergenceError, FormulaError, listing, warn
from jaxnet.inference.relabelling import PairRows
from jaxnet.network import Network
from jaxnet.network.blocks import first_rows
from jaxnet.numerics.grouped import within
from jaxnet.runtime.padding import bucket, pad

Alternative = Literal["two-sided", "greater", "less"]
ALTERNATIVES: tuple[Alternative, ...] = ("two-sided", "greater", "less")
_LEAST_WITHIN = 0.1  # of a regressor's variance


def permutation_table(
    estimate: pd.Series,
    observed: Float[np.ndarray, "*draws terms"],
    permuted: Float[np.ndarray, "*draws permutations terms"],
    alternative: Alternative = "two-sided",
) -> tuple[pd.DataFrame, list[str]]:
    """Each term's `estimate`, `p_value` and number of `permutations`, with notes on those left out.

    `permuted` holds the statistics of the refits, and NaN for any that failed. With leading axes, each is
    compared with the `observed` statistic of its own draw. A one-sided p-value is (1 + b) / (1 + m), with b
    of m refits at least as extreme; the two-sided one doubles the smaller, so the null need not be centred.
    """
    observed = np.asarray(observed)[..., None, :]
    gap = (np.asarray(permuted) - observed).reshape(-1, len(estimate))
    tie = np.broadcast_to(1e-7 * np.abs(observed), np.shape(permuted)).reshape(gap.shape)
    count = np.sum(~np.isnan(gap), axis=0)
    if not count.all():
        raise ConvergenceError(
            f"No refit with {listing(estimate.index[count == 0])} permuted converged. Simplify the formula."
        )
    greater, less = ((1 + np.sum(beyond, axis=0)) / (1 + count) for beyond in (gap >= -tie, gap <= tie))
    p_value = {"greater": greater, "less": less, "two-sided": np.minimum(2 * np.minimum(greater, less), 1)}
    table = pd.DataFrame({"estimate": estimate, "p_value": p_value[alternative], "permutations": count})
    if failed := int(np.isnan(gap).sum()):
        terms = listing(estimate.index[count < len(gap)])
        return table, [
            warn(
                f"Left out {failed:,} permutations of {terms} whose refits did not converge.", "failed-refits"
            )
        ]
    return table, []


def require_shuffled(
    names: Sequence[str], regressors: Float[np.ndarray, "pairs terms"], group: Int[np.ndarray, " pairs"]
) -> None:
    """Refuse to test traits of whole groups, which a shuffle within groups leaves as they are, or nearly."""
    spread = regressors.var(axis=0)
    if (stuck := within(regressors, group).var(axis=0) < _LEAST_WITHIN * spread).any():
        raise FormulaError(
            f"QAP shuffles nodes within their groups, so it cannot test {listing(np.asarray(names)[stuck])}: over "
            f"{1 - _LEAST_WITHIN:.0%} of the variance of such a term lies between groups. Test the other terms, and "
            "for this one use the fit's standard errors, which count groups."
        )


def padded_rows(net: Network) -> tuple[PairRows, Int[np.ndarray, " nodes"]]:
    """What relabelling needs of a network: its rows, and its groups with one more for each padded node."""
    nodes = bucket(net.n_nodes)
    rows = PairRows(pad(first_rows(net), nodes), pad(net.group_ranks, nodes))
    return rows, np.append(net.group_codes, np.arange(net.n_nodes, nodes))
