"""The errors of a one-wave fit, in NumPy or JAX."""

from typing import Any

from jaxtyping import Float, Int

from jaxnet.ergm.kernels.estimator import Solution, Square
from jaxnet.inference.between import GroupShifts, allow_for_groups
from jaxnet.numerics.arrays import add_by, dot, library


def variance(
    found: Solution, cluster: Int[Any, " groups"] | None, clusters: int, conditional: bool
) -> tuple[Square, Float[Any, " k"]]:
    """The inverse of the information, or the sandwich over each group's `cluster`; and the degrees of freedom.

    Unless the degrees are given, which absorbs them, the errors also allow for differences between whole groups.
    """
    xp, vcov, score, information = library(found.coef), found.vcov, found.score, found.information
    if cluster is not None:
        score, information = (add_by(each, cluster, clusters) for each in (score, information))
        moves = dot(score, vcov)
        vcov = dot(moves.T, moves) * clusters / (clusters - 1)
    if conditional or len(score) == 1:
        return vcov, xp.inf + 0 * found.coef
    k, both = len(vcov), found.free[:, None] & found.free[None]
    bread = xp.where(both, information.sum(axis=0), xp.eye(k))
    shifts = GroupShifts.of(bread, information[:, 0] * found.free[None], score[:, 0], information[:, 0, 0])
    return allow_for_groups(vcov, shifts, xp.arange(k) == 0, clustered=cluster is not None)
