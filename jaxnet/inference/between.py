"""Errors that hold for a trait of whole groups, however few and unequal the groups are.

Such a trait is compared across groups alone, so a village's thousands of pairs are one observation of it. To first
order every estimate moves by Σ_g C_g ε_g, where ε_g is a shift in the whole index of group g. That part's variance
is estimated from the groups' own residuals, with the correction for leverage and the degrees of freedom of Bell and
McCaffrey (2002). Written for NumPy and JAX alike.
"""

from typing import Any, NamedTuple

from jaxtyping import ArrayLike, Bool, Float

from jaxnet.numerics.arrays import dot, library, ratio
from jaxnet.numerics.sandwich import inverse

NO_DEGREES = 0.25  # stands for none: below one degree of freedom, a table shows the whole line
_MOSTLY = 0.5  # of a term's variation lies between groups
_MATTERS = 0.2  # of its variance is added
_SATURATED = 1e-6  # of a group's shift is left in its residual


class GroupShifts(NamedTuple):
    """How an estimator answers a shift in the index of each group. A padded group is all zeros.

    Attributes:
        response: The estimates' derivative in each shift, C.
        loading: The derivative of each group's mean index in the coefficients.
        residual: The shift that each group's own data still ask for.
        share: The part of each estimate's variance that comes from comparing groups, if none is shifted.
    """

    response: Float[Any, "groups p"]
    loading: Float[Any, "groups p"]
    residual: Float[Any, " groups"]
    share: Float[Any, " p"]

    @classmethod
    def of(
        cls,
        bread: Float[Any, "p p"],
        cross: Float[Any, "groups p"],
        score: Float[Any, " groups"],
        weight: Float[Any, " groups"],
        *,
        slope: Float[Any, "groups p"] | None = None,
        naive: Float[Any, " p"] | None = None,
    ) -> "GroupShifts":
        """From the equations Σ z e = 0, where a residual e falls by w x'dθ and rises by w dε.

        `bread` is Σ w z x'. By group, `cross` is Σ w z, `score` Σ e and `weight` Σ w. With instruments, so that z is
        not x, give also `slope`, Σ w x by group, and `naive`, the estimates' variances if each e had the variance w.
        """
        undo = inverse(bread)
        response = dot(cross, undo.T)
        between = ratio(response**2, weight[:, None]).sum(axis=0)
        share = ratio(between, undo.diagonal() if naive is None else naive)
        loading = ratio(cross if slope is None else slope, weight[:, None])
        return cls(response, loading, ratio(score, weight), library(share).minimum(share, 1))


def allow_for_groups(
    vcov: Float[Any, "p p"],
    shifts: GroupShifts,
    intercept: Bool[ArrayLike, " p"],
    *,
    clustered: bool = False,
    basis: Float[Any, "p p"] | None = None,
) -> tuple[Float[Any, "p p"], Float[Any, " p"]]:
    """The variance, and each coefficient's degrees of freedom: infinite if the term is left as it was.

    A term changes if it varies mostly between groups, or if their shifts add a fifth to its variance. The `intercept`
    describes the groups at hand, and changes only beside another term. `clustered` says that `vcov` already holds the
    groups' shifts, with no correction for leverage. With a `basis`, `response` and `loading` are those of the
    regressors times it, which may be far better conditioned.
    """
    xp = library(vcov, *shifts)
    response, loading, residual, share = shifts
    present = xp.any(loading != 0, axis=1) * 1.0
    # The residuals are (I - loading response') ε, so their variance is I + sides core sides'.
    sides, unit = xp.concatenate([loading, response], axis=1), xp.eye(len(share), dtype=vcov.dtype)
    core = xp.block([[dot(response.T, response), -unit], [-unit, 0 * unit]])
    left = present + xp.sum(dot(sides, core) * sides, axis=1)
    left = xp.where(left > _SATURATED, left, 0)
    response = response if basis is None else dot(response, basis.T)
    # A group that has a term to itself leaves no residual, and takes the others' mean square.
    alone = response * (left == 0)[:, None]
    scaled = response * xp.sqrt(ratio(1.0, left))[:, None]
    pooled = ratio(xp.sum(residual**2 * (left > 0)), left.sum())
    between = dot(scaled.T * residual[None] ** 2, scaled) + pooled * dot(alone.T, alone)
    weights = scaled**2 + ratio(xp.sum(alone**2, axis=0)[None] * (left > 0)[:, None], left.sum())

    spread = dot(core[None], dot(sides.T[None] * weights.T[:, None, :], sides[None]))
    squares = dot(2 * left - present, weights**2) + xp.sum(spread * spread.mT, axis=(1, 2))
    own_df = ratio(dot(left, weights) ** 2, squares)

    own, found, groups = vcov.diagonal(), between.diagonal(), present.sum()
    counted = dot(residual**2, response**2) * ratio(groups, groups - 1) if clustered else share * own
    added = xp.maximum(found - counted, 0)
    changes = (share > _MOSTLY) | (added > _MATTERS * own)
    changes &= ~xp.asarray(intercept) | xp.any(changes & ~xp.asarray(intercept))
    scale = xp.sqrt(ratio(added * changes, found))
    part = xp.minimum(ratio(counted + added, own + added), 1)
    df = xp.where(own_df > 0.5, ratio(xp.maximum(own_df, 1), part**2), NO_DEGREES)
    return vcov + between * xp.outer(scale, scale), xp.where(changes & (df > 0), df, xp.inf)
