"""The search for a nested or NPL estimate: from the instrumented one, for a stable maximum, with bounded work.

On real data the likelihood tries to explain unequal degrees by amplifying small differences, and so runs towards
the edge of stability. A better solver does not cure that, so the search stops there and says so.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnet.errors import ConvergenceError
from jaxnet.games.instrumenting import Instrumenting
from jaxnet.games.kernels.estimators import (
    Estimate,
    equilibrium_likelihood,
    equilibrium_near,
    fitted_probability,
    npl,
)
from jaxnet.games.problem import Problem
from jaxnet.numerics.sandwich import sandwich
from jaxnet.numerics.scoring import Evaluation, maximise_on_host
from jaxnet.runtime.progress import progress_bar

_STEPS = 50  # evaluations in one climb; a success takes ten or twenty
_REFUSALS = 10  # points in one climb with no equilibrium to stand on, after which it is at the edge
_EDGE = 0.9


class _Point(NamedTuple):
    coef: np.ndarray
    sigma: Any
    radius: float
    value: Evaluation
    beliefs: Any


class _AtTheEdge(Exception):
    """A climb keeps stepping to where there is no equilibrium that it may use."""


@dataclass(eq=False)
class _Climb:
    """The likelihood through the equilibrium, followed from the best point so far."""

    problem: Problem
    sigma: Any
    stable: bool
    tick: Callable[[], Any]
    best: _Point | None = field(default=None, init=False)
    refusals: int = field(default=0, init=False)

    def visit(self, coef: np.ndarray) -> _Point | None:
        layout, coef = self.problem.layout, np.asarray(coef)
        if self.best is not None and np.array_equal(coef, self.best.coef):  # where a climb starts, and ends
            return self.best
        found, radius = layout.compiled(equilibrium_near)(layout.game, coef, self.sigma)
        self.tick()
        if not found.converged or (self.stable and not radius < 1):
            return None
        value, beliefs, _ = layout.compiled(equilibrium_likelihood)(
            layout.game, self.problem.sample.counts, coef, found.value
        )
        point = _Point(coef, found.value, float(radius), jax.device_get(value), beliefs)
        if np.isfinite(point.value.score).all() and (
            self.best is None or point.value.loglik > self.best.value.loglik
        ):
            self.best, self.sigma = point, found.value
        return point

    def __call__(self, coef: Any) -> Evaluation:
        if (point := self.visit(coef)) is not None:
            return point.value
        self.refusals += 1
        if self.best is None or self.refusals >= _REFUSALS:
            raise _AtTheEdge
        return self.best.value._replace(loglik=np.array(np.nan))  # type: ignore[arg-type]

    def maximum(self) -> Estimate | None:
        """The peak above the best point so far, if the climb reaches one."""
        if self.best is None:
            return None
        try:
            found = maximise_on_host(self, jnp.asarray(self.best.coef), max_steps=_STEPS, tolerance=1e-5)
        except _AtTheEdge:
            return None
        if not found.converged or (point := self.visit(np.asarray(found.coef))) is None:
            return None
        vcov = self.problem.layout.compiled(sandwich)(found.information, found.information)
        return Estimate(found.coef, vcov, found.converged, point.beliefs, found)


def search(
    instrumenting: Instrumenting, method: str, two_step: Callable[[], Estimate], progress: bool | None
) -> Estimate:
    """A stable estimate if there is one near the instrumented estimate, and otherwise any near the two-step one."""
    problem, plain = instrumenting.problem, instrumenting.instruments.plain
    layout, start = problem.layout, np.asarray(plain.coef)
    with progress_bar(2 * _STEPS, progress, desc="Searching") as bar:
        stable = _Climb(problem, instrumenting.instruments.sigma, True, bar.update)
        towards = np.asarray(instrumenting.solution.coef if instrumenting.has_estimate else two_step().coef)
        # Without network effects the equilibrium is stable, so some point on the way there is.
        for share in (0, 0.5, 1):
            stable.visit(start + share * (towards - start))

        def attempt(climb: _Climb, first: Estimate | None) -> Estimate | None:
            if method == "nested":
                return climb.maximum()
            found = None if first is None else layout.compiled(npl)(layout.game, problem.sample, first)
            bar.update(_STEPS)
            return found if found is not None and found.maximum.converged else None

        def is_stable(estimate: Estimate) -> bool:
            sigma = fitted_probability(layout.game, estimate)
            return bool(
                layout.compiled(equilibrium_near)(layout.game, np.asarray(estimate.coef), sigma)[1] < 1
            )

        best = stable.best
        first = (
            None
            if best is None
            else Estimate(jnp.asarray(best.coef), plain.information, plain.converged, best.beliefs, plain)
        )
        if (found := attempt(stable, first)) is not None and is_stable(found):
            return found
        first = two_step()
        anywhere = _Climb(problem, fitted_probability(layout.game, first), False, bar.update)
        for share in (1, 0.5) if method == "nested" else ():
            if anywhere.visit(start + share * (np.asarray(first.coef) - start)):
                break
        if (found := found or attempt(anywhere, first)) is not None:
            return found
        if method == "npl":
            stable.maximum()  # to say where the likelihood leads
    raise ConvergenceError(_stopped(problem, method, stable.best, instrumenting.columns))


def _stopped(problem: Problem, method: str, best: _Point | None, columns: list[int]) -> str:
    remedy = "The default estimator needs no equilibrium: leave out method=."
    if best is None:
        return f"method={method!r} did not converge, even without network terms. Simplify the formula."
    where = ", ".join(f"{problem.layout.names[column]} = {best.coef[column]:.3g}" for column in columns)
    meaning = (
        "That is the edge of stability: the likelihood explains unequal degrees by amplifying small differences, a "
        "sign that people differ in sociability or that the model is wrong."
        if best.radius > _EDGE
        else "The likelihood is too flat or uneven there, a sign that the network terms are weakly identified."
    )
    return (
        f"method={method!r} did not converge. The search among stable equilibria stopped at {where}, with a "
        f"spectral radius of {best.radius:.2f}. {meaning} {remedy}"
    )
