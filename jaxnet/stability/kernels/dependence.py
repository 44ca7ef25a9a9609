"""The variance of an estimate from each link's influence on it, in NumPy or JAX.

Both rows of a pair hold the same value, and padding holds zeros.
"""

from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
from jaxtyping import Bool, Float, Int

from jaxnet.inference.between import GroupShifts, allow_for_groups
from jaxnet.numerics.arrays import add_by, dot, library
from jaxnet.numerics.sandwich import inverse_root

Square: TypeAlias = Float[Any, "p p"]
Rows: TypeAlias = Float[Any, "pairs p"]


class LinkErrors(NamedTuple):
    """The variance to report with its degrees of freedom; and that over pairs alone, before and after its repair."""

    vcov: Square
    df: Float[Any, " p"]
    raw: Square
    repaired: Square


class ShiftTerms(NamedTuple):
    """Each row's part in the sums that `GroupShifts.of` takes, and the whole `bread`."""

    bread: Square
    cross: Rows
    score: Float[Any, " pairs"]
    weight: Float[Any, " pairs"]
    slope: Rows

    @classmethod
    def of(cls, instruments: Rows, level: Any, residual: Any, gradient: Rows, rise: Any) -> "ShiftTerms":
        """For the equations Σ instruments × residual = 0, in which an intercept would have the instrument `level`.

        A link's probability has this `gradient` in the coefficients, and this `rise` with a shift in its index.
        """
        cross, slope = instruments * rise[:, None], level[:, None] * gradient
        return cls(dot(instruments.T, gradient), cross, level * residual, level * rise, slope)


class SharedEnds(eqx.Module):
    """Which links may be correlated: those whose ends share a unit, which is a node or a cluster.

    Attributes:
        unit, other: The unit at each end of a row, or None if links are independent.
        ends: A code for those two together.
        group: Each row's group, if groups may differ by more than the formula says.
        intercept: Marks that coefficient.
        sizes: The numbers of units, of codes and of groups.
        clustered, nested: Whether the units are clusters, and whether no pair spans two.
    """

    unit: Int[Any, " pairs"] | None
    other: Int[Any, " pairs"] | None
    ends: Int[Any, " pairs"] | None
    group: Int[Any, " pairs"] | None
    intercept: Bool[Any, " p"]
    sizes: tuple[int, int, int] = eqx.field(static=True)
    clustered: bool = eqx.field(static=True)
    nested: bool = eqx.field(static=True)

    def variance(self, influence: Rows, floor: Square | None = None) -> tuple[Square, Square]:
        """The sum over dependent pairs (Fafchamps and Gubert 2007), as it comes and repaired.

        `floor` is the variance if shocks are independent: by default, the sum of squared influences. What
        dependence adds is itself a variance, so no direction is left below the floor.
        """
        floor = dot(influence.T, influence) / 2 if floor is None else floor
        if self.unit is None:
            return floor, floor
        xp, (units, codes, _) = library(influence), self.sizes
        across = influence * xp.asarray(self.unit != self.other)[:, None]
        totals, twice = add_by((influence + across) / 2, self.unit, units), add_by(across, self.ends, codes)
        raw = (dot(totals.T, totals) - dot(twice.T, twice) / 2) * units / (units - self.clustered)
        if self.nested:  # a sum of squares, which t and F tests presume as it is
            return raw, raw
        whiten = inverse_root(floor)
        ratios, directions = xp.linalg.eigh(dot(dot(whiten.T, raw), whiten))
        root = dot(dot(floor, whiten), directions)
        return raw, dot(root * xp.maximum(ratios, 1)[None], root.T)

    def errors(self, influence: Rows, terms: ShiftTerms, floor: Square | None = None) -> LinkErrors:
        """That variance, and what traits of whole groups add to it."""
        xp, (raw, repaired) = library(influence), self.variance(influence, floor)
        if self.group is None:
            return LinkErrors(repaired, xp.full(len(raw), xp.inf, raw.dtype), raw, repaired)
        cross, score, weight, slope = (add_by(each, self.group, self.sizes[2]) for each in terms[1:])
        naive = None if floor is None else floor.diagonal()
        shifts = GroupShifts.of(terms.bread, cross, score, weight, slope=slope, naive=naive)
        return LinkErrors(
            *allow_for_groups(repaired, shifts, self.intercept, clustered=self.nested), raw, repaired
        )
