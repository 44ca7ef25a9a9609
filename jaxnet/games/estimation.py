"""Each method of fitting a link game, from a prepared problem to an estimate with its variance and notes."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxnet.errors import ConvergenceError, IdentificationError, warn
from jaxnet.games import sparse_variance
from jaxnet.games.checks import averaging_notes, check_design, check_estimate, stability_notes, two_step_notes
from jaxnet.games.diagnostics import no_instrument
from jaxnet.games.instrumenting import Instrumenting
from jaxnet.games.kernels.estimators import (
    Estimate,
    Method,
    published_meat,
    two_step,
)
from jaxnet.games.kernels.robust import Layers, Sums
from jaxnet.games.kernels.variance import expand
from jaxnet.games.problem import Problem
from jaxnet.games.search import search
from jaxnet.numerics.diagnosis import check_maximum
from jaxnet.numerics.sandwich import sandwich
from jaxnet.runtime.random import Seed

Vcov = Literal["robust", "exact", "published", "naive"]


@dataclass(eq=False)
class Found:
    """What a method found. `layers` is its robust variance in parts, and `curves` holds the inverted tests.

    `profile` is that of the likelihood in the correlation of the shocks, if that was estimated.
    """

    method: Method
    vcov_kind: Vcov
    coef: np.ndarray
    vcov: Any
    beliefs: Any
    loglik: float
    layers: Layers | None = None
    curves: pd.Series | None = None
    profile: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Estimation:
    """The methods, on one problem."""

    instrumenting: Instrumenting
    progress: bool | None

    @property
    def problem(self) -> Problem:
        """The data."""
        return self.instrumenting.problem

    def instrumented(self, vcov: Vcov) -> Found:
        """Raises if no instrument identifies a term, or the moments have no root."""
        own, layout = self.instrumenting, self.problem.layout
        design, used = check_design(self.problem, own.instruments.beliefs)
        plain = np.flatnonzero(np.array(layout.game.feature_of) < 0)
        maximum = own.instruments.plain
        maximum = maximum._replace(
            coef=maximum.coef[plain], information=maximum.information[np.ix_(plain, plain)]
        )
        if len(plain):
            check_maximum(maximum, design[used][:, plain], [layout.names[column] for column in plain])
        if own.unidentified:
            raise IdentificationError(no_instrument(own))
        if not own.has_estimate:
            raise ConvergenceError(
                "The instrumented equations have no plausible solution, as happens when the instruments are very weak."
            )
        covariance = own.layers.total() if vcov == "robust" else own.layers.links
        curves, solution = own.curves(own.solution, self.progress), own.solution
        notes = averaging_notes(self.problem)
        return Found(
            "instrumented",
            vcov,
            np.asarray(solution.coef),
            covariance,
            own.instruments.beliefs,
            float(solution.loglik),
            own.layers,
            curves,
            notes=notes,
        )

    def two_step(self, vcov: Vcov, draws: int = 0, seed: Seed = 0) -> Found:
        """The papers' estimator, with a warning if it is likely biased."""
        problem, layout = self.problem, self.problem.layout
        strategic, in_kernel = bool(layout.game.features), vcov == "exact" and not problem.has_special_pairs
        first = self._second_stage(naive=not in_kernel)
        found = Found(
            "two-step", vcov, np.asarray(first.coef), first.vcov, first.beliefs, float(first.maximum.loglik)
        )
        found.notes = averaging_notes(problem) + two_step_notes(problem, corrected=draws > 0)
        if strategic or vcov == "robust":
            found.layers = self._layers(first, None, feedback=first.coef, variance=vcov == "robust")
        if vcov == "robust" and found.layers is not None:
            found.vcov = found.layers.total()
        elif vcov == "published" or (strategic and vcov == "exact" and not in_kernel):
            found.vcov = sandwich(first.maximum.information, _meat(problem, first, vcov))
        if draws:
            from jaxnet.games.bootstrap import bootstrap_bias

            bias, remarks = bootstrap_bias(problem, first, draws, seed)
            found.coef, found.notes = found.coef - bias, found.notes + remarks
        return found

    def fallback(self, vcov: Vcov | None, cause: str) -> Found:
        """The two-step estimate where the instrumented one does not exist, with the valid tests if those do."""
        found = self.two_step(vcov or ("exact" if self.instrumenting.unidentified else "robust"))
        fate = (
            "can take chance and sociability for a network effect. Do not trust the p-values and intervals of its "
            "network terms"
        )
        if not self.instrumenting.unidentified:
            found.curves = self.curves_near(found.coef)
            fate = "is likely biased. Only the network terms' tests and intervals are still the instrumented ones"
        found.notes = [
            warn(f"{cause} This fit falls back to the two-step estimator, which {fate}."),
            *averaging_notes(self.problem),
        ]
        return found

    def in_equilibrium(self, method: Method, vcov: Vcov) -> Found:
        """The nested or the NPL estimator."""
        own = self.instrumenting
        check_design(self.problem, own.instruments.beliefs)
        estimate, point = search(own, method, lambda: self._start, self.progress)
        check_estimate(self.problem, estimate)
        coef, slopes = np.asarray(estimate.coef), point.slopes
        found = Found(method, vcov, coef, estimate.vcov, estimate.beliefs, float(estimate.maximum.loglik))
        found.layers = self._layers(estimate, slopes, feedback=None, efficient=method == "nested")
        found.notes = stability_notes(point.radius, "The fitted equilibrium")
        if vcov == "naive":
            found.vcov = self._layers(estimate, None, feedback=None).links
        elif vcov == "robust":
            found.vcov = found.layers.total()
            if own.unidentified:
                caution = "Its estimate rests on the shape of the model alone, and its interval may be far too short."
                found.notes.append(warn(f"{no_instrument(own)} {caution}"))
            else:
                found.curves = self.curves_near(coef)
        return found

    def curves_near(self, coef: np.ndarray) -> pd.Series:
        """The inverted tests, traced from the instrumented estimate or, if there is none, from `coef`."""
        own = self.instrumenting
        centre = own.solution if own.has_estimate else own.solve(coef, own.columns[0])
        return own.curves(centre, self.progress)

    @cached_property
    def _start(self) -> Estimate:
        return self._second_stage(naive=True)

    def _second_stage(self, naive: bool) -> Estimate:
        problem = self.problem
        first = problem.layout.run(two_step, problem.sample, problem.smoother, naive=naive)
        check_estimate(problem, first)
        return first

    def _layers(
        self, estimate: Estimate, slopes: Any, feedback: Any, efficient: bool = False, variance: bool = True
    ) -> Layers:
        """`slopes` is the gradient of the log odds through the equilibrium. An `efficient` score uses it.

        Without the `variance`, one sum is enough to measure sociability.
        """
        own, layout = self.instrumenting, self.problem.layout
        fitted = layout.run(expand, estimate.coef, estimate.beliefs)
        total: Any = fitted.slope if slopes is None else np.asarray(slopes)
        if not variance:
            return own.variance(Sums(total[:, :1], fitted, total, feedback))
        return own.score_variance(fitted, total if efficient else fitted.slope, total, feedback)


def _meat(problem: Problem, first: Estimate, vcov: Vcov) -> Any:
    """The variance of the two-step score, in the cases that the estimator's own kernel does not cover."""
    if vcov == "exact":
        return sparse_variance.exact_meat(problem.layout, problem.smoother, first.coef, first.beliefs)
    if problem.realised is not None:
        return sparse_variance.comola_dekel_meat(problem.layout, problem.realised, first.coef, first.beliefs)
    kernel = bool(problem.smoothing.continuous)
    return problem.layout.run(published_meat, problem.smoother, problem.sample, first, kernel)
