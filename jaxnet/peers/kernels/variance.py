"""From the linearised equations of the binary model to its coefficients' variance. For NumPy and JAX alike."""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float

from jaxnet.inference.between import GroupShifts, allow_for_groups
from jaxnet.numerics.arrays import dot, library, needs_jax
from jaxnet.numerics.sandwich import inverse, sandwich, solve_information
from jaxnet.peers.kernels.dependence import Dependence
from jaxnet.peers.kernels.equations import GroupSums, Linearisation
from jaxnet.peers.kernels.structure import Structural, Structure, amemiya_gls

_amemiya_gls = needs_jax(amemiya_gls)


class Estimated(NamedTuple):
    """Estimates with their variance, and each one's own degrees of freedom."""

    coef: Float[Any, " p"]
    vcov: Float[Any, "p p"]
    df: Float[Any, " p"]


class TwoSteps(NamedTuple):
    """The reduced form and the structure, which are one if no equation holds an intention.

    `weighting` is the reduced form's plain sandwich, and `gls` the second step that it weights.
    """

    reduced: Estimated
    structural: Estimated
    weighting: Float[Any, "c c"]
    gls: Structural | None


def two_steps(
    estimate: Float[Any, " c"],
    kept: Bool[Any, " c"],
    linear: Linearisation,
    sums: GroupSums | None,
    dependence: Dependence,
    structure: Structure | None,
    intercepts: tuple[Bool[Any, " c"], Bool[Any, " s"]],
) -> TwoSteps:
    """The sandwich, Amemiya's GLS, and the allowance for terms that compare the groups of `sums`.

    A correlation that is not `kept` stands apart from the rest, with a variance of 1.
    """
    xp = library(linear.bread, kept)
    both, apart = kept[:, None] & kept[None], xp.diag(~kept).astype(linear.bread.dtype)
    bread, scores = xp.where(both, linear.bread, apart), xp.where(kept[None], linear.scores, 0)
    weighting = sandwich(bread, dependence.variance(scores) + apart)

    def allowed(coef: Any, vcov: Any, onward: Any, back: Any, intercept: Any) -> Estimated:
        """For coefficients that move by `onward` times the reduced form, which moves by `back` times them."""
        if sums is None:
            return Estimated(coef, vcov, xp.full_like(coef, xp.inf))
        weights = dot(onward, inverse(bread)).T
        shifts = GroupShifts.of(
            xp.eye(len(coef), dtype=coef.dtype),
            dot(xp.where(kept[None], sums.cross, 0), weights),
            sums.score,
            sums.weight,
            slope=dot(sums.slope, back),
            naive=xp.sum(dot(dot(scores.T, scores), weights) * weights, axis=0),
        )
        return Estimated(
            coef, *allow_for_groups(vcov, shifts, intercept, clustered=not dependence.independent)
        )

    same = xp.eye(len(estimate), dtype=estimate.dtype)
    reduced = allowed(estimate, weighting, same, same, intercepts[0])
    if structure is None:
        return TwoSteps(reduced, reduced, weighting, None)
    gls = _amemiya_gls(structure, estimate, weighting)
    weighted = solve_information(weighting, gls.jacobian)
    onward = solve_information(dot(gls.jacobian.T, weighted), weighted.T)
    return TwoSteps(reduced, allowed(gls.coef, gls.vcov, onward, gls.jacobian, intercepts[1]), weighting, gls)
