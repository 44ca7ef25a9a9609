"""`fit`: from a formula and a network to a `GameFit`."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np

from jaxnet.errors import FormulaError, check_choice, check_count
from jaxnet.games import sparse_variance
from jaxnet.games.checks import (
    check_estimate,
    check_first_stage,
    expectation_notes,
    stability_notes,
    two_step_notes,
)
from jaxnet.games.kernels import variance
from jaxnet.games.kernels.estimators import Estimate, Method, fitted_probability, nested, npl, two_step
from jaxnet.games.kernels.first_stage import Sample
from jaxnet.games.kernels.game import Game
from jaxnet.games.kernels.smoothers import Smoother
from jaxnet.games.problem import FirstStage, Problem, prepare
from jaxnet.games.results import GameFit
from jaxnet.games.smoothing import Smoothing
from jaxnet.games.specification import Model
from jaxnet.links.rules import Rule
from jaxnet.network import Network
from jaxnet.numerics.sandwich import sandwich
from jaxnet.numerics.shocks import Shocks
from jaxnet.results.fit import label
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed
from jaxnet.statistics.catalogue import Statistics

Vcov = Literal["exact", "published", "naive"]

_METHODS = {"two-step": "two-step", "npl": "nested pseudo-likelihood", "nested": "nested fixed point"}


@in_float64
def fit(
    formula: str,
    net: Network,
    *,
    rule: Rule,
    types: Sequence[str] | None = None,
    method: Method = "two-step",
    vcov: Vcov = "exact",
    shocks: Shocks = "normal",
    first_stage: FirstStage | None = None,
    smoothing: Smoothing | float | Literal["cv"] = 0.0,
    statistics: Statistics = (),
    bias_correction: bool = False,
    draws: int = 200,
    seed: Seed = 0,
) -> GameFit:
    """Estimate a link game, in which i proposes to j with probability F(z_ij'θ).

    z holds pair covariates and the network statistics that i expects (Leung 2013; Comola and Dekel 2026).

    Args:
        formula: The terms of z, such as `"same(caste) + alter_degree()"`.
        net: The observed network or networks. Unobserved links stay out of both stages.
        rule: A link is a proposal (`"directed"`), needs both sides (`"bilateral"`) or either (`"unilateral"`).
        types: The node and pair columns that define first-stage cells; by default those in the formula.
        method: `"two-step"`; or `"npl"` or `"nested"`, which make beliefs an equilibrium and are less biased.
        vcov: `"exact"` allows for the first stage. `"published"` is Comola and Dekel's eq. 112 for the average
            first stage, and Leung's Theorem 3 or 4 for the plug-in. `"naive"` takes beliefs as known.
        shocks: F is `"normal"` or `"logistic"`.
        first_stage: `"average"` of the realised statistics over a cell, or `"plug-in"` of link frequencies.
            By default the average, unless links are unobserved or a column is smoothed as continuous.
        smoothing: A `Smoothing`, or just its weight.
        statistics: The user's own statistics, as functions of the adjacency matrix, to call in the formula.
        bias_correction: Remove the two-step estimator's bias by a parametric bootstrap.
        draws, seed: The size and the seed of that bootstrap.
    """
    check_choice("method", method, _METHODS)
    check_choice("vcov", vcov, ("exact", "published", "naive"))
    if method != "two-step" and (vcov == "published" or bias_correction):
        raise FormulaError(
            "vcov='published' and bias_correction belong to method='two-step'. Leave them out."
        )
    check_choice("bias_correction", bias_correction, (False, True))
    check_count("draws", draws, least=10)
    model = Model.parse(formula, net, rule, shocks, statistics)
    strategic = bool(model.formula.features)
    draws = draws if strategic and bias_correction else 0
    smoothing = smoothing if isinstance(smoothing, Smoothing) else Smoothing(smoothing)
    problem = prepare(
        model,
        net,
        types=types,
        first_stage=first_stage,
        smoothing=smoothing,
        equilibrium=method != "two-step" or draws > 0,
    )
    game, compiled, notes = problem.layout.game, problem.layout.compiled, net.left_out
    # The other methods only start from the first stage, so thin cells do them no harm.
    notes += check_first_stage(problem, warn_if_thin=method == "two-step")
    if vcov == "exact" or draws or method != "two-step" or problem.first_stage == "plug-in":
        notes += expectation_notes(problem)

    in_kernel = method == "two-step" and vcov == "exact" and not problem.has_special_pairs
    estimate = first = compiled(two_step)(game, problem.sample, problem.smoother, naive=not in_kernel)
    check_estimate(problem, first, "two-step")
    coef, covariance = np.asarray(first.coef), first.vcov
    if method == "two-step":
        notes += two_step_notes(problem, corrected=draws > 0)
        if vcov == "published" or (strategic and vcov == "exact" and not in_kernel):
            covariance = compiled(sandwich)(first.maximum.information, _meat(problem, first, vcov))
        if draws:
            from jaxnet.games.bootstrap import bootstrap_bias

            bias, remarks = bootstrap_bias(problem, first, draws, seed)
            coef, notes = coef - bias, notes + remarks
    elif strategic:
        estimate = compiled(nested if method == "nested" else npl)(game, problem.sample, first)
        check_estimate(problem, estimate, method)
        coef, covariance = np.asarray(estimate.coef), estimate.vcov
        if vcov == "naive":
            information = compiled(_information_at_known_beliefs)(game, problem.sample, estimate)
            covariance = compiled(sandwich)(information, information)
        notes += stability_notes(
            game, estimate.coef, fitted_probability(game, estimate), "The fitted equilibrium"
        )

    coef, covariance = label(problem.layout.names, coef, covariance)
    result = GameFit(
        coef=coef,
        vcov=covariance,
        title=f"{rule.capitalize()} link game, {_METHODS[method]} estimator",
        nobs=net.n_observed,
        loglik=float(estimate.maximum.loglik),
        details=_details(problem, vcov, draws),
        notes=tuple(notes),
        formula=formula,
        network=net,
        rule=rule,
        shocks=shocks,
        method=method,
        types=problem.types,
        first_stage_method=problem.first_stage,
        smoothing=problem.smoothing,
        statistics=dict(model.functions),
    )
    return result._knowing(problem.layout, np.asarray(estimate.beliefs))


def _meat(problem: Problem, first: Estimate, vcov: Vcov) -> Any:
    """The variance of the two-step score, in the cases that the estimator's own kernel does not cover."""
    if vcov == "exact":
        return sparse_variance.exact_meat(problem.layout, problem.smoother, first.coef, first.beliefs)
    if problem.realised is not None:
        return sparse_variance.comola_dekel_meat(problem.layout, problem.realised, first.coef, first.beliefs)
    kernel = bool(problem.smoothing.continuous)
    return problem.layout.compiled(_published_meat)(
        problem.layout.game, problem.smoother, problem.sample, first, kernel
    )


def _published_meat(
    game: Game, smoother: Smoother, sample: Sample, first: Estimate, kernel: bool
) -> jax.Array:
    fitted = variance.expand(game, first.coef, first.beliefs)
    if sample.sums is not None:
        return variance.comola_dekel_meat(game, sample, first.beliefs, fitted)
    part = variance.leung_first_stage_meat(game, smoother, sample, fitted)
    return part if kernel else first.maximum.information + part  # Theorem 4 keeps only the slower term


def _information_at_known_beliefs(game: Game, sample: Sample, estimate: Estimate) -> jax.Array:
    fitted = variance.expand(game, estimate.coef, estimate.beliefs)
    return variance.link_sum(game, sample.counts.observed * fitted.noise, fitted.slope, fitted.slope)


def _details(problem: Problem, vcov: Vcov, draws: int) -> dict[str, str | int | float]:
    net, smoothing = problem.layout.net, problem.smoothing
    details = net.sizes
    details["Shocks"] = problem.layout.game.shocks
    if problem.layout.game.features:
        details["First stage"] = f"{problem.first_stage}, by {', '.join(problem.types) or 'group alone'}"
        if smoothing.weight:
            details["Smoothing"] = f"{smoothing.weight:.3g} ({smoothing.scheme})"
        if smoothing.continuous:
            details["Bandwidth"] = f"{smoothing.bandwidth:.3g} standard deviations"
    details["Standard errors"] = vcov
    if draws:
        details["Bias correction"] = f"parametric bootstrap, {draws} draws"
    return details
