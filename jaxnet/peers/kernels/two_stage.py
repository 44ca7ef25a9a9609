"""Two-stage least squares, and the test of its own moment that weak instruments call for. For NumPy and JAX alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnet.inference.between import GroupShifts, allow_for_groups
from jaxnet.numerics.arrays import add_by, dot, fori_loop, library, ratio
from jaxnet.peers.kernels.dependence import Dependence

# Below this effective F, 2SLS may have a tenth of its worst bias (Montiel Olea and Pflueger 2013).
STRONG_F = 23.1
# First-stage errors are traced through these rounds of feedback, from an estimate capped at this size.
ECHOES, STRONGEST_ECHO = 10, 0.9


def net_of(basis: Float[Any, "n m"], values: Float[Any, "n *k"]) -> Float[Any, "n *k"]:
    """What orthonormal columns leave of `values`."""
    return values - dot(basis, dot(basis.T, values))


def influence(fitted: Float[Any, "n p"]) -> Float[Any, "n p"]:
    """The weights X̂ (X̂'X̂)⁻¹ that make the estimate from the outcome, in any units."""
    xp = library(fitted)
    scale = xp.linalg.norm(fitted, axis=0)[None]
    basis, triangle = xp.linalg.qr(fitted / scale)
    return dot(basis, xp.linalg.inv(triangle).T) / scale


def allow_for_clusters(
    vcov: Float[Any, "p p"],
    dependence: Dependence,
    weights: Float[Any, "n p"],
    x: Float[Any, "n p"],
    residual: Float[Any, " n"],
    intercept: Bool[Any, " p"],
) -> tuple[Float[Any, "p p"], Float[Any, " p"]]:
    """A clustered variance, corrected for the terms that compare whole clusters, and its degrees of freedom."""
    xp = library(vcov)

    def totals(values: Any) -> Any:
        return add_by(values, dependence.cluster, int(dependence.count))

    shifts = GroupShifts.of(
        xp.eye(len(vcov), dtype=vcov.dtype),
        totals(weights),
        totals(residual),
        totals(xp.ones_like(residual)),
        slope=totals(x),
        naive=xp.sum(weights**2, axis=0),
    )
    return allow_for_groups(vcov, shifts, intercept, clustered=True)


def echo(
    back: Callable[[Any], Any], feedback: Float[Any, " n"], weights: Float[Any, "n k"]
) -> Float[Any, "n k"]:
    """How each node's shock enters weights' Wy, which is weights' W (I - γW)⁻¹ ε. `back` applies W'."""
    return back(fori_loop(ECHOES, lambda _, total: weights + feedback[:, None] * back(total), weights))


class OwnMoment(NamedTuple):
    """The moment π'g that 2SLS sets to zero for one peer effect, when the others are solved for.

    With that effect δ above its estimate, the instruments' moments are g = `moments`' (1, -δ), and π is their first
    stage. Both are noisy.

    Attributes:
        moments: Z' residual and π = Z' regressor.
        variance: Of those two.
        covariance: Of π's noise with them, each in a constant part and a part in -δ.
        strength: The effective F of π.
    """

    moments: Float[Any, "2 k"]
    variance: Float[Any, "2 k 2 k"]
    covariance: Float[Any, "2 k 2 k"]
    strength: Float[Any, ""]

    @classmethod
    def of(
        cls,
        dependence: Dependence,
        excluded: Float[Any, "n m"],
        residual: Float[Any, " n"],
        endogenous: Float[Any, "n e"],
        term: int,
        echoed: Float[Any, "n m"] | None,
    ) -> "OwnMoment":
        """From orthonormal instruments, residuals and endogenous regressors, all net of the exogenous ones.

        If nodes count as independent, their first-stage errors are still shared, and `echoed` traces those to shocks.
        """
        xp, sides = library(residual), library(residual).column_stack([residual, endogenous[:, term]])
        others: Int[np.ndarray, " e"] = np.delete(np.arange(endogenous.shape[1]), term)
        if count := len(others):
            turn, triangle = xp.linalg.qr(dot(excluded.T, endogenous[:, others]), mode="complete")
            taken = dot(xp.linalg.pinv(triangle[:count]), dot(turn[:, :count].T, dot(excluded.T, sides)))
            sides, excluded = sides - dot(endogenous[:, others], taken), dot(excluded, turn[:, count:])
            echoed = None if echoed is None else dot(echoed, turn[:, count:])

        def products(weights: Any, pair: Any) -> Any:
            return (pair[:, :, None] * weights[:, None]).reshape(len(weights), -1)

        k, moments, scores = excluded.shape[1], dot(sides.T, excluded), products(excluded, sides)
        own = excluded * net_of(excluded, sides[:, 1])[:, None]
        noise = xp.concatenate([own, 0 * own], axis=1) if echoed is None else products(echoed, sides)
        spread = xp.maximum(*(xp.trace(dependence.variance(each)) for each in (own, noise[:, :k])))
        return cls(
            moments,
            dependence.variance(scores).reshape(2, k, 2, k),
            dependence.covariance(noise, scores).reshape(2, k, 2, k),
            ratio(xp.sum(moments[1] ** 2), spread),
        )

    def statistic(self, change: Float[Any, " m"], count: float, factor: float) -> Float[Any, " m"]:
        """|t| at each δ, for `count` clusters and a variance that `factor` corrects for the coefficients fitted.

        With one instrument it is Anderson and Rubin's. With more, π's own noise also enters π'g. So the statistic is
        scaled by its approximate root mean square given D, the part of π that is independent of g (Moreira 2003).
        """
        xp, first = library(self.moments, change), self.moments[1]
        pair = xp.stack([xp.ones_like(change), -change], axis=1)
        squares, k = (pair[:, :, None] * pair[:, None]).reshape(-1, 4), len(first)
        variance, shared = (
            dot(squares, each.transpose(0, 2, 1, 3).reshape(4, -1)).reshape(-1, k, k)
            for each in (self.variance, self.covariance)
        )

        def trace(left: Any, right: Any) -> Any:
            return xp.sum(left * right.mT, axis=(1, 2))

        def size(vector: Any) -> Any:
            return xp.sum(vector[:, :, None] * variance * vector[:, None], axis=(1, 2))

        moments, unit = dot(pair, self.moments), xp.eye(k, dtype=first.dtype)[None]
        # Fewer clusters than instruments leave the variance singular.
        ridge = (1e-6 * trace(variance, unit) + xp.finfo(first.dtype).tiny ** 0.5)[:, None, None] * unit
        slope = xp.linalg.solve(variance + ridge, shared.mT).mT
        apart = first[None] - xp.sum(slope * moments[:, None], axis=2)
        excess = xp.maximum(trace(shared, unit) ** 2 - trace(shared, shared), 0)
        inflation = 1 + ratio(excess, size(apart) + trace(dot(variance, slope), shared.mT))
        square = ratio(dot(moments, first) ** 2, size(first[None]) * inflation * factor)
        # The variance is taken about zero, and Student's about the clusters' mean.
        return xp.sqrt(square / xp.maximum(1 - square / (count - 1), 1e-6))


def fan(points: int) -> Float[np.ndarray, " points"]:
    """Distances from an estimate in standard errors, which are close near it and still reach the ends of the line."""
    return 2 * np.tan(np.linspace(-1, 1, points) * (np.pi / 2 - 1e-4))
