"""Each method of fitting a link game, from an observed game to an estimate with its variance and notes."""

from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxnet.errors import Caution, ConvergenceError, IdentificationError, listing, warn
from jaxnet.games import checks
from jaxnet.games.estimators.instruments import InstrumentedGame
from jaxnet.games.estimators.inversion import TermTest, trace_tests
from jaxnet.games.estimators.search import search
from jaxnet.games.first_stage.observed import ObservedGame
from jaxnet.games.kernels import widening
from jaxnet.games.kernels.estimators import FittedGame, published_meat, two_step
from jaxnet.games.kernels.moments import MomentSolution
from jaxnet.games.kernels.robust import Layers, LinkSums, root_sums
from jaxnet.games.kernels.variance import correlated_meat, expand
from jaxnet.games.variance import sparse
from jaxnet.links.correlation import correlation_notes, fit_correlated
from jaxnet.numerics.arrays import on_host
from jaxnet.numerics.sandwich import sandwich

_NO_ROOT = (
    "The instrumented equations have no plausible solution, as happens when the instruments are very weak."
)


@dataclass(eq=False)
class MethodResult:
    """What a method found.

    Attributes:
        game: The instrumented game, with any terms that it came to hold at zero.
        sums, layers: The estimate's error as sums over links, and their robust variance if that was needed.
        curves: The inverted tests.
        profile: That of the likelihood in the correlation of the shocks, which then ends the coefficients.
    """

    game: InstrumentedGame
    coef: Any
    vcov: Any
    beliefs: Any
    loglik: float
    sums: LinkSums
    layers: Layers | None = None
    notes: list[str] = field(default_factory=list)
    curves: pd.Series | None = None
    df: Any = None
    effects: Any = None
    profile: pd.DataFrame | None = None


def estimate(game: InstrumentedGame, progress: bool | None) -> MethodResult:
    """Run the method that was chosen."""
    if game.choice.method == "instrumented" or game.observed.layout.game.absorbs_groups:
        found = _instrumented(game, progress)
    else:
        found = (_two_step if game.choice.method == "two-step" else _in_equilibrium)(game, progress)
    return _widened(found) if game.choice.widened else found


def _instrumented(game: InstrumentedGame, progress: bool | None) -> MethodResult:
    observed, plain = game.observed, game.sources.plain
    checks.check_plain_fit(observed, plain)
    notes = checks.averaging_notes(observed)
    if game.unidentified:
        if game.choice.strict:
            raise IdentificationError(game.sources.no_instrument())
        notes.append(checks.held_note(game.sources.no_instrument()))
        game = game.holding(game.unidentified)
    if not game.has_estimate and game.choice.strict:
        raise ConvergenceError(_NO_ROOT)
    game, solution = _settle(game, notes)
    sums = game.sums(solution)
    layers = game.layers if game.has_estimate else game.variance(sums)
    return MethodResult(
        game=game,
        coef=np.asarray(solution.coef),
        vcov=game.covariance(layers),
        beliefs=plain.beliefs,
        loglik=float(solution.loglik),
        sums=sums,
        layers=layers,
        notes=notes,
        curves=trace_tests(game, solution, layers, progress),
        effects=solution.effects,
    )


def _settle(game: InstrumentedGame, notes: list[str]) -> tuple[InstrumentedGame, MomentSolution]:
    """The root, or else the least rejected value, once the terms whose tests prefer none are held."""
    while game.columns and not game.has_estimate:
        tests = {column: TermTest(game, column) for column in game.columns}
        best = {column: found for column, test in tests.items() if (found := test.least_rejected())}
        if vague := [column for column in tests if column not in best]:
            terms = listing([game.observed.layout.names[column] for column in vague])
            notes.append(checks.held_note(f"{_NO_ROOT} No value of {terms} fits clearly better than others."))
            game = game.holding(vague)
        else:
            notes.append(
                warn(f"{_NO_ROOT} The estimate is the value that the test rejects least.", "no-root")
            )
            column = min(best, key=best.__getitem__)
            return game, tests[column].solve(best[column][1])
    return game, game.solution


def _two_step(game: InstrumentedGame, progress: bool | None) -> MethodResult:
    """The papers' estimator."""
    observed, choice = game.observed, game.choice
    strategic, in_kernel = bool(game.columns), choice.vcov == "exact" and not observed.has_special_pairs
    first = _second_stage(observed, naive=not in_kernel)
    sums, loglik = _score_sums(observed, first, feedback=first.coef), float(first.maximum.loglik)
    found = MethodResult(game, np.asarray(first.coef), first.vcov, first.beliefs, loglik, sums)
    found.notes = checks.averaging_notes(observed) + checks.two_step_notes(
        observed, corrected=choice.draws > 0
    )
    if choice.vcov == "robust":
        found.layers = game.variance(sums)
        found.vcov = found.layers.total()
    elif choice.vcov == "published" or (strategic and choice.vcov == "exact" and not in_kernel):
        found.vcov = sandwich(first.maximum.information, _meat(observed, first, choice.vcov))
    if choice.draws:
        from jaxnet.games.estimators.bootstrap import bootstrap_bias

        bias, remarks = bootstrap_bias(observed, first, choice.draws, choice.seed)
        found.coef, found.notes = found.coef - bias, found.notes + remarks
    return _with_correlation(found, progress) if choice.correlation else found


def _with_correlation(independent: MethodResult, progress: bool | None) -> MethodResult:
    """Climb on from the estimate with independent shocks."""
    observed, beliefs = independent.game.observed, independent.beliefs
    game, sample = observed.layout.game, observed.sample
    maximum, profile = fit_correlated(
        game.design(beliefs), sample.counts, game.mirror, game.rule, independent.coef, progress
    )
    meat = maximum.information
    if game.features and independent.game.choice.vcov == "exact":
        meat = observed.layout.compiled(correlated_meat)(
            game, observed.smoother, sample, maximum.coef, beliefs
        )
    return replace(
        independent,
        coef=np.asarray(maximum.coef),
        vcov=sandwich(maximum.information, np.asarray(meat)),
        loglik=float(maximum.loglik),
        profile=profile,
        notes=independent.notes + correlation_notes(profile),
    )


def _in_equilibrium(game: InstrumentedGame, progress: bool | None) -> MethodResult:
    """The nested or the NPL estimator."""
    observed, choice = game.observed, game.choice
    checks.check_design(observed, game.sources.plain.beliefs)
    fitted, point = search(game, cache(partial(_second_stage, observed, naive=True)), progress)
    checks.check_estimate(observed, fitted)
    sums = _score_sums(observed, fitted, slopes=point.likelihood.slopes, efficient=choice.method == "nested")
    coef, loglik, layers = np.asarray(fitted.coef), float(fitted.maximum.loglik), game.variance(sums)
    found = MethodResult(game, coef, fitted.vcov, fitted.beliefs, loglik, sums, layers)
    found.notes = checks.stability_notes(point.radius, "The fitted equilibrium")
    if choice.vcov == "naive":
        found.vcov = game.variance(_score_sums(observed, fitted)).links
    elif choice.vcov == "robust" and game.unidentified:
        caution = "Its estimate rests on the shape of the model alone, and its interval may be far too short."
        found.vcov = layers.total()
        found.notes.append(warn(f"{game.sources.no_instrument()} {caution}", "no-instrument"))
    elif choice.vcov == "robust":
        centre = game.solution if game.has_estimate else game.solve(coef, game.columns[0])
        found.vcov = layers.total()
        found.curves = trace_tests(game, centre, game.variance(game.sums(centre)), progress)
    return found


def _widened(found: MethodResult) -> MethodResult:
    """With errors that allow for traits of whole groups, and for a first stage that is coarser than the covariates."""
    observed, clustered = found.game.observed, found.game.choice.clusters.size > 0
    game, names, vcov = observed.layout.host_game, np.array(observed.layout.names), on_host(found.vcov)
    if widening.has_clear_effect(game, found.coef, vcov) and found.game.choice.method == "instrumented":
        added = widening.coarseness_variance(game, found.sums, observed.missed_by(found.beliefs))
        if (moved := added.diagonal() > 0.2 * vcov.diagonal()).any():
            text = (
                f"People may know more of each other than their types, which would bias {listing(names[moved])}. The "
                "errors include that bias. Finer types= shrink it."
            )
            found.notes.append(Caution(text, "coarse-types"))
        vcov = vcov + added
    dependence = found.game.dependence if clustered else None
    found.vcov, found.df = widening.with_group_shifts(
        game, observed.counts, dependence, found.sums, vcov, names == "Intercept"
    )
    return found


def _second_stage(observed: ObservedGame, naive: bool) -> FittedGame:
    first = observed.layout.run(two_step, observed.sample, observed.smoother, naive=naive)
    checks.check_estimate(observed, first)
    return first


def _score_sums(
    observed: ObservedGame,
    fitted: FittedGame,
    feedback: Any = None,
    slopes: Any = None,
    efficient: bool = False,
) -> LinkSums:
    """The error of a root of a score. `slopes` is the log odds' gradient through the equilibrium.

    An `efficient` score uses it, and any other holds the beliefs fixed.
    """
    at = observed.layout.run(expand, fitted.coef, fitted.beliefs)
    total: Any = at.slope if slopes is None else np.asarray(slopes)
    return root_sums(
        observed.layout.host_game, observed.counts, at, total if efficient else at.slope, total, feedback
    )


def _meat(observed: ObservedGame, first: FittedGame, vcov: str) -> Any:
    """The variance of the two-step score, in the cases that the estimator's own kernel does not cover."""
    if vcov == "exact":
        return sparse.exact_meat(observed.layout, observed.smoother, first.coef, first.beliefs)
    if observed.realised is not None:
        return sparse.comola_dekel_meat(observed.layout, observed.realised, first.coef, first.beliefs)
    kernel = bool(observed.smoothing.continuous)
    return observed.layout.run(published_meat, observed.smoother, observed.sample, first, kernel)
