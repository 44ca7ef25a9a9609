"""The search for a nested or NPL estimate: from the instrumented one, for a stable maximum, with bounded work.

On real data the likelihood tries to explain unequal degrees by amplifying small differences, and so runs towards
the edge of stability. A better solver does not cure that, so the search stops there and says so.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxnet.errors import ConvergenceError
from jaxnet.games.estimators.instruments import InstrumentedGame
from jaxnet.games.first_stage.observed import ObservedGame
from jaxnet.games.kernels.equilibrium_path import (
    EquilibriumLikelihood,
    equilibrium_likelihood,
    equilibrium_near,
)
from jaxnet.games.kernels.estimators import (
    FittedGame,
    fitted_probability,
    npl,
)
from jaxnet.numerics.arrays import on_host
from jaxnet.numerics.sandwich import sandwich
from jaxnet.numerics.scoring import Evaluation, maximise
from jaxnet.runtime.progress import progress_bar

_STEPS = 50  # evaluations in one climb; a success takes ten or twenty
_REFUSALS = 10  # points in one climb with no equilibrium to stand on, after which it is at the edge
_EDGE = 0.9


class SearchPoint(NamedTuple):
    """An equilibrium, with what `equilibrium_likelihood` gives there."""

    coef: Any
    sigma: Any
    radius: float
    likelihood: EquilibriumLikelihood


class _AtTheEdge(Exception):
    """A climb keeps stepping to where there is no equilibrium that it may use."""


@dataclass(eq=False)
class _EquilibriumClimb:
    """The likelihood through the equilibrium, followed from the best point so far."""

    observed: ObservedGame
    sigma: Any
    stable: bool
    tick: Callable[[], Any]
    best: SearchPoint | None = field(default=None, init=False)
    refusals: int = field(default=0, init=False)

    def visit(self, coef: Any) -> SearchPoint | None:
        layout, coef = self.observed.layout, np.asarray(coef)
        if self.best is not None and np.array_equal(coef, self.best.coef):  # where a climb starts, and ends
            return self.best
        found, radius = layout.run(equilibrium_near, coef, self.sigma)
        self.tick()
        if not found.converged or (self.stable and not radius < 1):
            return None
        likelihood = layout.run(equilibrium_likelihood, self.observed.sample.counts, coef, found.value)
        point = SearchPoint(coef, found.value, float(radius), likelihood)
        if np.isfinite(point.likelihood.value.score).all() and (
            self.best is None or point.likelihood.value.loglik > self.best.likelihood.value.loglik
        ):
            self.best, self.sigma = point, found.value
        return point

    def __call__(self, coef: Any) -> Evaluation:
        if (point := self.visit(coef)) is not None:
            return point.likelihood.value
        self.refusals += 1
        if self.best is None or self.refusals >= _REFUSALS:
            raise _AtTheEdge
        return self.best.likelihood.value._replace(loglik=np.array(np.nan))  # type: ignore[arg-type]

    def maximum(self) -> tuple[FittedGame, SearchPoint] | None:
        """The peak above the best point so far, if the climb reaches one."""
        if self.best is None:
            return None
        try:
            found = maximise(self, self.best.coef, max_steps=_STEPS, tolerance=1e-5)
        except _AtTheEdge:
            return None
        if not found.converged or (point := self.visit(np.asarray(found.coef))) is None:
            return None
        vcov = sandwich(found.information, found.information)
        return FittedGame(found.coef, vcov, found.converged, point.likelihood.beliefs, found), point


def search(
    game: InstrumentedGame, two_step: Callable[[], FittedGame], progress: bool | None
) -> tuple[FittedGame, SearchPoint]:
    """A stable estimate if there is one near the instrumented estimate, and otherwise any near the two-step one."""
    observed, plain, method = game.observed, game.sources.plain.maximum, game.choice.method
    layout, start = observed.layout, np.asarray(plain.coef)
    with progress_bar(2 * _STEPS, progress, desc="Searching") as bar:
        stable = _EquilibriumClimb(observed, game.sources.plain.sigma, True, bar.update)
        towards = np.asarray(game.solution.coef if game.has_estimate else two_step().coef)
        # Without network effects the equilibrium is stable, so some point on the way there is.
        for share in (0, 0.5, 1):
            stable.visit(start + share * (towards - start))

        def attempt(
            climb: _EquilibriumClimb, first: FittedGame | None
        ) -> tuple[FittedGame, SearchPoint] | None:
            if method == "nested":
                return climb.maximum()
            found = (
                None if first is None else on_host(layout.compiled(npl)(layout.game, observed.sample, first))
            )
            bar.update(_STEPS)
            if found is None or not found.maximum.converged:
                return None
            point = near(found).visit(found.coef)
            return None if point is None else (found, point)

        def near(estimate: FittedGame) -> _EquilibriumClimb:
            return _EquilibriumClimb(observed, layout.run(fitted_probability, estimate), False, bar.update)

        best = stable.best
        first = (
            None
            if best is None
            else FittedGame(best.coef, plain.information, plain.converged, best.likelihood.beliefs, plain)
        )
        if (found := attempt(stable, first)) is not None and found[1].radius < 1:
            return found
        first = two_step()
        anywhere = near(first)
        for share in (1, 0.5) if method == "nested" else ():
            if anywhere.visit(start + share * (np.asarray(first.coef) - start)):
                break
        if (found := found or attempt(anywhere, first)) is not None:
            return found
        if method == "npl":
            stable.maximum()  # to say where the likelihood leads
    raise ConvergenceError(_stopped(observed, method, stable.best, game.columns))


def _stopped(observed: ObservedGame, method: str, best: SearchPoint | None, columns: list[int]) -> str:
    remedy = "The default estimator needs no equilibrium: leave out method=."
    if best is None:
        return f"method={method!r} did not converge, even without network terms. Simplify the formula."
    where = ", ".join(f"{observed.layout.names[column]} = {best.coef[column]:.3g}" for column in columns)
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
