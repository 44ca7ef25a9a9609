"""The method of simulated moments, with a weak penalty from the prior.

The statistics s outnumber the unknowns z, which are in units of the prior. With mean μ(z), slope D and variance Σ,
the estimate solves A (s - μ(z)) = z for A = D'Σ⁻¹, and has the variance (AD + I)⁻¹ (AΣA' + I) (AD + I)⁻ᵀ.
D comes from regressing pairs of simulations on opposite displacements of z, so no score is needed.
Where Hansen's test rejects the model, Σ is inflated until the test would just pass.
"""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray
from scipy import special

from jaxnet.errors import ConvergenceError, listing, warn
from jaxnet.meetings.matching import Matcher
from jaxnet.meetings.options import Moments
from jaxnet.meetings.results import MeetingsFit
from jaxnet.meetings.unknowns import Unknowns
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import as_generator

_MOST_SEARCHES, _MOST_CHECKS = 40, 8
# The search pools this many looks, across steps of up to this mean square in standard errors.
_POOLED_LOOKS, _POOLED_STEP = 3, 10
_CHUNK = 64  # simulations between updates of the bar
_CONVERGED, _NEAR = 0.25, 1.0  # standard errors
_DISPLACEMENT = 1.5  # standard errors
_WIDEST, _LONGEST_STEP = 1.0, 1.0  # as effects on a typical pair's log odds
_MOSTLY_PRIOR = 0.7


class _Local(NamedTuple):
    """What the simulations around one point show."""

    point: Float[np.ndarray, " d"]
    gap: Float[np.ndarray, " q"]  # observed less simulated
    variance: Float[np.ndarray, "q q"]
    slope: Float[np.ndarray, "q d"]
    draws: int

    @property
    def weights(self) -> Float[np.ndarray, "q q"]:
        """Σ⁻¹, with a ridge for the statistics that repeat each other and for the noise in Σ."""
        sd = np.sqrt(np.diagonal(self.variance))
        scale = np.outer(*[np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)] * 2)
        return np.linalg.inv(self.variance * scale + np.eye(len(sd)) / self.draws) * scale

    @property
    def misfit(self) -> tuple[float, float]:
        """Hansen's J, as it would be after the best step, and its degrees of freedom."""
        weights, identity = self.weights, np.eye(len(self.point))
        inverse = np.linalg.inv(self.slope.T @ weights @ self.slope + identity)
        left = self.gap - self.slope @ inverse @ (self.slope.T @ weights @ self.gap - self.point)
        freedom = np.trace(weights @ self.variance) - np.trace(identity - inverse)
        return float(left @ weights @ left), max(float(freedom), 1.0)

    def pooled(self, other: "_Local") -> "_Local":
        """With less noise in the slope and the variance, from the simulations around a point nearby."""
        earlier = min(other.draws, (_POOLED_LOOKS - 1) * self.draws)
        share = earlier / (earlier + self.draws)
        return self._replace(
            variance=self.variance + share * (other.variance - self.variance),
            slope=self.slope + share * (other.slope - self.slope),
            draws=self.draws + earlier,
        )

    def distance(self, weights: np.ndarray) -> float:
        """What the search makes small."""
        return float(self.gap @ weights @ self.gap + self.point @ self.point)


class _Solution(NamedTuple):
    """The estimating equations at a point. Their root is a Newton step of curvature⁻¹ force away."""

    point: Float[np.ndarray, " d"]
    curvature: Float[np.ndarray, "d d"]
    force: Float[np.ndarray, " d"]
    variance: Float[np.ndarray, "d d"]
    ratios: Float[np.ndarray, " d"]  # that step, in standard errors
    worst: float  # the largest of those, or their root mean square over independent directions
    misfit: tuple[float, float]


def _solve(anchor: _Local, near: list[_Local]) -> _Solution:
    """The equations at the last of these points, with the A of `anchor`."""
    here, inflation, identity = near[-1], _inflation(*anchor.misfit), np.eye(len(anchor.point))
    combine = anchor.slope.T @ anchor.weights / inflation
    curvature = combine @ np.mean([each.slope for each in near], axis=0) + identity
    spread = inflation * combine @ np.mean([each.variance for each in near], axis=0) @ combine.T + identity
    inverse, force = np.linalg.inv(curvature), combine @ here.gap - here.point
    variance = inverse @ spread @ inverse.T
    ratios = inverse @ force / np.sqrt(np.diagonal(variance))
    worst = max(np.abs(ratios).max(), np.sqrt(force @ np.linalg.solve(spread, force) / len(force)))
    return _Solution(here.point, curvature, force, variance, ratios, worst, anchor.misfit)


def _inflation(misfit: float, freedom: float) -> float:
    return max(misfit / special.chdtri(freedom, 0.05), 1.0)


class _Solver:
    def __init__(self, unknowns: Unknowns, key: PRNGKeyArray, progress: bool | None) -> None:
        self.matcher, self.key, self.rng, self.used = Matcher(unknowns), key, as_generator(key), 0
        design, self.size = unknowns.task.design, len(unknowns.sd)
        # The effect of one unit of each unknown on a typical pair.
        self.effect = unknowns.sd.copy()
        self.effect[: len(design.names)] *= np.maximum(design.units, self.matcher.typical)
        self.few = 16 * -(-max(12 * self.size, 80) // 16)
        self.bar = progress_bar(0, progress, desc="Matching moments")

    def look(self, point: np.ndarray, variance: np.ndarray, count: int) -> _Local:
        """Half of the simulations are at the point, and half in opposite pairs around it."""
        pairs = count // 4
        values, vectors = np.linalg.eigh(variance * np.outer(self.effect, self.effect))
        root = vectors * np.minimum(_DISPLACEMENT * np.sqrt(np.abs(values)), _WIDEST) / self.effect[:, None]
        noise = np.linalg.qr(self.rng.standard_normal((pairs, self.size)))[0] * np.sqrt(pairs)
        shifts = np.stack([noise, -noise], axis=1).reshape(-1, self.size) @ root.T
        points = point + np.vstack([shifts, np.zeros_like(shifts)])
        streams, found = np.append(np.arange(2 * pairs) // 2, pairs + np.arange(2 * pairs)), []
        self.bar.total = max(self.bar.total, self.used + len(points))
        for start in range(0, len(points), _CHUNK):
            rows, key = slice(start, start + _CHUNK), jax.random.fold_in(self.key, self.used)
            found.append(self.matcher.simulate(points[rows], streams[rows], key))
            self.used += len(found[-1])
            self.bar.update(len(found[-1]))
        around, centre = np.split(np.vstack(found), 2)
        slope = (around[::2] - around[1::2]).T @ noise @ np.linalg.inv(root) / (2 * pairs)
        return _Local(
            point, self.matcher.observed - centre.mean(axis=0), np.cov(centre.T), slope, len(centre)
        )

    def step(self, curvature: np.ndarray, force: np.ndarray, longest: float) -> np.ndarray:
        """Newton's step, damped as Levenberg and Marquardt do until no effect moves by more than `longest`."""
        for damping in (0, *np.geomspace(1e-2, 1e12, 100)):
            step = np.linalg.solve(curvature + damping * np.diag(self.effect**2), force)
            if np.abs(step * self.effect).max() <= longest:
                break
        return step

    def search(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point within a standard error or so of the estimate, and a rough variance."""
        variance, longest = np.diag((0.1 / self.effect) ** 2), _LONGEST_STEP
        here = self.look(start, variance, self.few)
        for _ in range(_MOST_SEARCHES):
            weights = here.weights
            curvature = here.slope.T @ weights @ here.slope + np.eye(self.size)
            force, variance = here.slope.T @ weights @ here.gap - here.point, np.linalg.inv(curvature)
            distance, gain = here.distance(weights), force @ variance @ force
            step = self.step(curvature, force, longest)
            # Noise in the slopes alone promises to remove a share of the distance that cannot be removed.
            if gain < self.size / 2 * (1 + min((distance - gain) / here.draws, 4)):
                return here.point + step, variance
            there = self.look(here.point + step, variance, self.few)
            if there.distance(weights) < 1.2 * distance + 1:
                here = there.pooled(here) if gain < _POOLED_STEP * self.size else there
                longest = min(1.5 * longest, _LONGEST_STEP)
            else:
                here = self.look(here.point, variance, self.few).pooled(here)
                longest = np.abs(step * self.effect).max() / 2
        return here.point, variance

    def settle(self, point: np.ndarray, variance: np.ndarray, count: int) -> _Solution:
        """Newton steps on large samples, until fresh simulations confirm the root."""
        here = anchor = self.look(point, variance, count)
        near = [here]
        for _ in range(_MOST_CHECKS):
            solution = _solve(anchor, near)
            # A is kept while the root is near: its noise would keep moving the root of a model that fits badly.
            # An A from afar may have no root at all.
            if solution.worst > _NEAR:
                anchor, near = here, [here]
                solution = _solve(anchor, near)
            if solution.worst < _CONVERGED and anchor is not here:
                return solution
            step = self.step(solution.curvature, solution.force, _LONGEST_STEP / 2)
            here = self.look(here.point + step, solution.variance, count)
            near = [here] if anchor is near[-1] else [*near[-2:], here]
        return _solve(anchor, near)


def simulated_moments(
    unknowns: Unknowns, options: Moments, key: PRNGKeyArray, progress: bool | None
) -> MeetingsFit:
    """Search with small samples of simulations, then solve and check with large ones."""
    solver, task, names = _Solver(unknowns, key, progress), unknowns.task, pd.Index(unknowns.names)
    count = max(options.simulations, 3 * solver.few)
    with solver.bar:
        solver.bar.total = 8 * solver.few + 3 * count
        solution = solver.settle(*solver.search(_start(unknowns)), count)
    point, _, _, variance, ratios, worst, (misfit, freedom) = solution
    if not worst < _CONVERGED:
        raise ConvergenceError(
            f"The simulated moments did not converge: a further step would move the estimates by {worst:.2f} "
            f"standard errors, most of all {names[np.argmax(np.abs(ratios))]!r}. The model may be unable to "
            "match the data. Simplify it, give the rounds, raise Moments(simulations=), or use method='exact'."
        )
    notes, fits = [], special.chdtrc(freedom, misfit)
    if fits < 0.01:
        notes.append(
            warn(
                f"The model cannot match all of its statistics at once (Hansen's test has p = {fits:.1g}). The "
                f"standard errors are widened by a factor of {np.sqrt(_inflation(misfit, freedom)):.2f}, and the "
                "estimates may differ from the exact posterior's. See what predictive_check() finds missing."
            )
        )
    if len(vague := names[np.sqrt(np.diagonal(variance)) > _MOSTLY_PRIOR]):
        notes.append(
            warn(
                f"The moments say little about {listing(vague, most=10)}: the prior's penalty sets most of the "
                "estimate and its standard error. Give the rounds, simplify the model, or use method='exact'."
            )
        )
    return task.fit(
        "moments",
        unknowns.mean + unknowns.sd * point,
        variance * np.outer(unknowns.sd, unknowns.sd),
        {
            "Simulations": solver.used,
            "Largest convergence ratio": float(np.abs(ratios).max()),
            "Hansen's J": f"{misfit:.1f} on {freedom:.0f} degrees of freedom",
        },
        notes,
        convergence=pd.Series(ratios, names, name="ratio"),
    )


def _start(unknowns: Unknowns) -> Float[np.ndarray, " d"]:
    """The prior's mean, with tastes that would keep the density and the reciprocity if nothing else mattered."""
    panel, pairs = unknowns.task.panel, []
    for group, period in np.argwhere(panel.comparable):
        regressors, _, ends = panel.period(group, period)
        pairs.append(np.stack([ends, ends.mT])[..., np.asarray(regressors.possible)].reshape(2, -1))
    link, returned = np.hstack(pairs)

    def log_odds(links: np.ndarray) -> float:
        return np.log((np.sum(links == 1) + 0.5) / (np.sum(links == 0) + 0.5))

    tastes = {"direct.Intercept": log_odds(link)}
    if "mutual.Intercept" in unknowns.names:
        alone, together = (log_odds(link[returned == state]) for state in (0, 1))
        tastes = {"direct.Intercept": alone, "mutual.Intercept": together - alone}
    values = [tastes.get(name, mean) for name, mean in zip(unknowns.names, unknowns.mean, strict=True)]
    return np.clip((values - unknowns.mean) / unknowns.sd, -3, 3)
