"""`fit`: from a formula and a network to a `GameFit`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, cast

import numpy as np
from scipy import linalg

from jaxnet.errors import ConvergenceError, FormulaError, IdentificationError, check_choice, check_count
from jaxnet.games.checks import (
    check_first_stage,
    expectation_notes,
    require_beliefs,
    thin_matters,
)
from jaxnet.games.correlated import with_correlation
from jaxnet.games.dependence import require_whole_groups
from jaxnet.games.diagnostics import Diagnostics, bias_notes, independence_notes, robust_notes
from jaxnet.games.estimation import Estimation, Found, Vcov
from jaxnet.games.instrumenting import Instrumenting
from jaxnet.games.kernels.estimators import Method
from jaxnet.games.problem import FirstStage, Problem, coarse_types, prepare
from jaxnet.games.results import GameFit
from jaxnet.games.rounding import Rounded, grid_notes, round_if_large
from jaxnet.games.smoothing import Smoothing
from jaxnet.games.specification import Layout, Model
from jaxnet.inference.clusters import Clusters
from jaxnet.links.correlation import RHO, check_correlation
from jaxnet.links.rules import Rule
from jaxnet.network import Network
from jaxnet.numerics.conditioning import better_basis
from jaxnet.numerics.shocks import Shocks
from jaxnet.results.fit import label
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed
from jaxnet.statistics.catalogue import Statistics

_METHODS = {
    "instrumented": "instrumented",
    "two-step": "two-step",
    "npl": "nested pseudo-likelihood",
    "nested": "nested fixed point",
}


@in_float64
def fit(
    formula: str,
    net: Network,
    *,
    rule: Rule,
    types: Sequence[str] | None = None,
    method: Method | Literal["auto"] = "auto",
    vcov: Vcov | Literal["auto"] = "auto",
    shocks: Shocks = "normal",
    first_stage: FirstStage | None = None,
    smoothing: Smoothing | float | Literal["cv"] = 0.0,
    statistics: Statistics = (),
    bias_correction: bool = False,
    draws: int = 200,
    seed: Seed = 0,
    correlation: bool = False,
    cluster: bool | str = False,
    progress: bool | None = None,
) -> GameFit:
    """Estimate a link game, in which i proposes to j with probability F(z_ij'θ).

    z holds pair covariates and the network statistics that i expects (Leung 2013; Comola and Dekel 2026).

    Args:
        formula: The terms of z, such as `"same(caste) + alter_degree()"`.
        net: The observed network or networks. Unobserved links stay out of both stages.
        rule: A link is a proposal (`"directed"`), needs both sides (`"bilateral"`) or either (`"unilateral"`).
        types: The node and pair columns that define first-stage cells; by default those in the formula. Write
            `"wealth in 4 bins"` to cut a continuous one at its quantiles.
        method: `"instrumented"` instruments beliefs by what the covariates alone lead one to expect. `"two-step"`
            is the papers' estimator, which takes chance and sociability for network effects. `"nested"` and
            `"npl"` make beliefs an equilibrium. `"auto"` is the first, or two-step if an option belongs to that or,
            with a warning, if no instrument identifies a term.
        vcov: `"robust"` allows for sociability of nodes and of types. `"exact"` takes links as independent, and
            allows for the first stage. `"published"` is Comola and Dekel's eq. 112 for the average first stage, and
            Leung's Theorem 3 or 4 for the plug-in. `"naive"` takes beliefs as known. `"auto"` is exact for the
            two-step estimator and robust for the others.
        shocks: F is `"normal"` or `"logistic"`.
        first_stage: `"average"` of the realised statistics over a cell, or `"plug-in"` of link frequencies.
            By default the average, unless links are unobserved or a column is smoothed as continuous.
        smoothing: A `Smoothing`, or just its weight.
        statistics: The user's own statistics, as functions of the adjacency matrix, to call in the formula.
        bias_correction: Remove the two-step estimator's bias by a parametric bootstrap.
        draws, seed: The size and the seed of that bootstrap.
        correlation: Also estimate `rho`, the correlation of the two shocks behind an undirected link, by two steps.
        cluster: True to cluster the errors by group, or a node column that joins whole groups.
        progress: Whether to show a bar. By default, once the work has lasted a while.

    Example:
        >>> data = jn.datasets.link_game(1000, seed=0)
        >>> fit = jn.games.fit(data.formula, data.network, rule="bilateral")
        >>> lower, upper = fit.confint().loc["alter_degree()"]
    """
    check_choice("bias_correction", bias_correction, (False, True))
    check_count("draws", draws, least=10)
    model = Model.parse(formula, net, rule, shocks, statistics)
    strategic, clusters = bool(model.formula.features), Clusters.of(net, cluster)
    chosen = _choose_method(method, vcov, bias_correction or correlation, strategic)
    check_correlation(correlation, rule, shocks, model.formula.pair_columns)
    if correlation and (
        model.formula.offsets or bias_correction or cluster is not False or vcov in ("robust", "published")
    ):
        raise FormulaError(
            "correlation=True takes vcov='exact' or 'naive', and no cluster=, bias_correction or offset."
        )
    require_whole_groups(net, clusters)
    if cluster is not False and vcov not in ("auto", "robust"):
        raise FormulaError(f"cluster= gives the standard errors, and so does vcov={vcov!r}. Leave out one.")
    draws = draws if strategic and bias_correction else 0

    def kind_for(method: Method) -> Vcov:
        return vcov if vcov != "auto" else "exact" if method == "two-step" and cluster is False else "robust"

    smoothing = smoothing if isinstance(smoothing, Smoothing) else Smoothing(smoothing)
    used = round_if_large(model, net, types, smoothing) if chosen == "instrumented" else Rounded(net, types)
    problem, notes = _prepare(
        model, used, first_stage, smoothing, chosen, draws > 0 or (correlation and strategic)
    )
    layout = problem.layout
    if (basis := better_basis(layout.design.matrix, np.array(layout.design.feature) < 0)) is not None:
        problem = replace(problem, layout=layout.in_basis(basis))
    estimation = Estimation(Instrumenting(problem, clusters, robust=kind_for(chosen) == "robust"), progress)
    if chosen in ("nested", "npl"):
        found = estimation.in_equilibrium(chosen, kind_for(chosen))
    elif chosen == "two-step":
        found = estimation.two_step(kind_for(chosen), draws, seed)
        if strategic:
            found.notes += bias_notes(estimation.instrumenting, found.coef, np.sqrt(np.diagonal(found.vcov)))
    else:
        try:
            found = estimation.instrumented(kind_for(chosen))
        except (IdentificationError, ConvergenceError) as error:
            if method != "auto":
                raise
            found = estimation.fallback(
                None if vcov == "auto" and cluster is False else kind_for(chosen), str(error)
            )
    found = with_correlation(estimation, found) if correlation else found
    notes += check_first_stage(problem, found.method)
    if used.grid is not None:
        notes += grid_notes((found.coef / np.sqrt(np.diagonal(found.vcov)))[estimation.instrumenting.columns])
    if (
        found.vcov_kind in ("exact", "robust")
        or draws
        or found.method != "two-step"
        or problem.first_stage == "plug-in"
    ):
        notes += expectation_notes(problem)
    if basis is not None:
        basis = linalg.block_diag(basis, np.eye(len(found.coef) - len(basis)))
        found = replace(found, coef=basis @ found.coef, vcov=basis @ np.asarray(found.vcov) @ basis.T)
    notes = [*net.left_out, *notes, *found.notes]
    return _result(formula, net, layout, estimation, found, draws, notes, rounded=bool(used.notes))


def _choose_method(method: str, vcov: str, two_step_option: bool, strategic: bool) -> Method:
    check_choice("method", method, ("auto", *_METHODS))
    check_choice("vcov", vcov, ("auto", "robust", "exact", "published", "naive"))
    if method not in ("auto", "two-step") and (vcov == "published" or two_step_option):
        raise FormulaError(
            "vcov='published', bias_correction and correlation belong to method='two-step'. Leave them out."
        )
    if method == "instrumented" and vcov == "naive":
        raise FormulaError(
            "vcov='naive' takes beliefs as known, and then they need no instrument. Leave it out."
        )
    # Without network terms there are no beliefs, and every method is the second stage alone.
    if not strategic or (method == "auto" and (vcov in ("published", "naive") or two_step_option)):
        return "two-step"
    return "instrumented" if method == "auto" else cast(Method, method)


def _prepare(
    model: Model,
    used: Rounded,
    first_stage: FirstStage | None,
    smoothing: Smoothing,
    method: Method,
    needs_pairs: bool,
) -> tuple[Problem, list[str]]:
    """The problem, with continuous columns in bins if the default types are too fine for this method."""
    solves = method in ("nested", "npl") or needs_pairs
    lay_out = partial(
        prepare,
        model,
        used.net,
        grid=used.grid,
        first_stage=first_stage,
        smoothing=smoothing,
        equilibrium=solves,
        instruments=method == "instrumented",
    )
    problem, notes = lay_out(types=used.types), list(used.notes)
    if used.types is None and method != "two-step" and not (smoothing.continuous or smoothing.ordered):
        fine = problem
        for bins in (4, 2):
            too_fine = (problem.alike <= 0).any() or thin_matters(problem, "instrumented")
            if too_fine and (coarse := coarse_types(fine, bins)) != problem.types:
                problem = lay_out(types=coarse)
        if problem is not fine and method == "instrumented":
            notes.append(
                "Few pairs were alike, so the first stage cuts continuous columns into bins. The test of no network "
                "effect holds whatever the bins. Try other types= to see whether the estimates do."
            )
    require_beliefs(problem)
    return problem, notes


def _result(
    formula: str,
    net: Network,
    layout: Layout,
    estimation: Estimation,
    found: Found,
    draws: int,
    notes: list[str],
    rounded: bool,
) -> GameFit:
    problem, clusters = estimation.problem, estimation.instrumenting.clusters
    model = layout.model
    coef, covariance = label([*layout.names, *[RHO] * (found.profile is not None)], found.coef, found.vcov)
    details, fields = _details(problem, clusters.description if clusters.size else found.vcov_kind, draws), {}
    if layout.game.features and found.layers is not None:
        diagnostics = Diagnostics.of(estimation.instrumenting, found.layers)
        details, fields = details | diagnostics.details(), diagnostics._asdict()
        if found.vcov_kind == "robust" or found.curves is not None:
            notes += robust_notes(diagnostics, found.curves, clustered=clusters.size > 0)
        if found.vcov_kind != "robust" and found.method != "two-step":
            notes += independence_notes(diagnostics, found.layers, estimation.instrumenting.columns)
    beliefs = np.asarray(found.beliefs)
    result = GameFit(
        coef=coef,
        vcov=covariance,
        title=f"{model.rule.capitalize()} link game, {_METHODS[found.method]} estimator",
        nobs=layout.net.n_observed,
        loglik=found.loglik,
        details=details,
        notes=(*notes, *clusters.notes),
        reference_df=clusters.df,
        formula=formula,
        network=net,
        rule=model.rule,
        shocks=model.shocks,
        method=found.method,
        types=problem.types,
        first_stage_method=problem.first_stage,
        smoothing=problem.smoothing,
        statistics=dict(model.functions),
        profile=found.profile,
        _curves=found.curves,
        _rounded=rounded,
        _equilibrium=layout.trimmed(found.beliefs) if found.method in ("nested", "npl") else None,
        **fields,
    )
    return result._knowing(layout, beliefs)


def _details(problem: Problem, vcov: str, draws: int) -> dict[str, str | int | float]:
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
