"""`fit`: from a formula and a network to a `GameFit`."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import linalg

from jaxnet.errors import Caution
from jaxnet.games import checks
from jaxnet.games.estimators.choice import METHODS, EstimatorChoice, Vcov
from jaxnet.games.estimators.diagnostics import diagnose, diagnostic_notes
from jaxnet.games.estimators.instruments import InstrumentedGame
from jaxnet.games.estimators.methods import MethodResult, estimate
from jaxnet.games.first_stage.observed import FirstStage, observe
from jaxnet.games.first_stage.smoothing import Smoothing
from jaxnet.games.kernels.estimators import Method
from jaxnet.games.results import GameFit
from jaxnet.games.specification import GameLayout, GameModel
from jaxnet.links.correlation import RHO
from jaxnet.links.rules import Rule
from jaxnet.network import Network
from jaxnet.numerics.shocks import Shocks
from jaxnet.results.fit import label, label_df
from jaxnet.results.plan import planned
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed
from jaxnet.statistics.catalogue import Statistics

_COSTLY_DIAGNOSTICS = 2**17  # cells, from which they take as long as a two-step fit


@planned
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
    group_effects: bool = False,
    instruments: Sequence[str] | None = None,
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
            `"npl"` make beliefs an equilibrium. `"auto"` is the first, with any term that the data cannot identify
            held at zero and not refused; or two-step if an option belongs to that.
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
        group_effects: Give each group an intercept of its own, which is left out of `coef`.
        instruments: The covariate terms on which the network effects may rest; by default all. The others are allowed
            to make people attractive in themselves.
        progress: Whether to show a bar. By default, once the work has lasted a while.

    Example:
        >>> data = jn.datasets.link_game(1000, seed=0)
        >>> fit = jn.games.fit(data.formula, data.network, rule="bilateral")
        >>> lower, upper = fit.confint().loc["alter_degree()"]
    """
    model = GameModel.parse(formula, net, rule, shocks, statistics, group_effects)
    choice = EstimatorChoice.of(
        model,
        net,
        method=method,
        vcov=vcov,
        cluster=cluster,
        instruments=instruments,
        bias_correction=bias_correction,
        draws=draws,
        seed=seed,
        correlation=correlation,
    )
    observed = observe(model, net, types, first_stage, smoothing, choice.method, solves=choice.solves)
    found = estimate(InstrumentedGame(observed.conditioned(), choice), progress)
    return _label(formula, net, observed.layout, found)


def _label(formula: str, net: Network, layout: GameLayout, found: MethodResult) -> GameFit:
    observed, choice, model = found.game.observed, found.game.choice, layout.model
    names = [*layout.names, *[RHO] * choice.correlation]
    basis = np.eye(0) if observed.basis is None else observed.basis
    basis = linalg.block_diag(basis, np.eye(len(names) - len(basis)))
    held = [names[column] for column in found.game.held]
    coef, vcov = label(names, basis @ found.coef, basis @ np.asarray(found.vcov) @ basis.T, held)
    df, df_notes = (None, []) if found.df is None else label_df(names, found.df)
    notes = [
        *net.left_out,
        *_notes(found),
        *checks.small_group_notes(observed, coef / np.diagonal(vcov) ** 0.5),
    ]
    details, fields = _details(found), dict[str, Any]()
    if found.effects is not None:
        layout = layout.with_effects(found.effects)
        fields["group_effects"] = pd.Series(found.effects, net.group_labels, name="effect")
    deferred = choice.method == "two-step" and len(layout.cells) > _COSTLY_DIAGNOSTICS
    if layout.game.features and deferred:
        text = "The two-step estimator can take sociability for a network effect. Compare the default method."
        notes.append(Caution(text, "two-step-unchecked"))
    elif layout.game.features:
        diagnostics = diagnose(found)
        details, fields = details | diagnostics.details(), fields | diagnostics._asdict()
        notes += diagnostic_notes(found, diagnostics)
    result = GameFit(
        coef=coef,
        vcov=vcov,
        title=f"{model.rule.capitalize()} link game, {METHODS[choice.method]} estimator",
        nobs=net.n_observed,
        loglik=found.loglik,
        details=details,
        notes=(*notes, *df_notes, *choice.clusters.notes),
        reference_df=choice.clusters.df,
        formula=formula,
        network=net,
        rule=model.rule,
        shocks=model.shocks,
        method=choice.method,
        types=observed.types,
        first_stage_method=observed.first_stage,
        smoothing=observed.smoothing,
        statistics=dict(model.functions),
        profile=found.profile,
        _df=df,
        _curves=found.curves,
        _rounded=observed.rounded,
        _equilibrium=layout.trimmed(found.beliefs) if choice.method in ("nested", "npl") else None,
        **fields,
    )
    later = partial(diagnose, found) if layout.game.features and deferred else None
    return result._knowing(layout, np.asarray(found.beliefs), later)


def _notes(found: MethodResult) -> list[str]:
    observed, choice = found.game.observed, found.game.choice
    as_published = choice.method == "two-step" and choice.vcov in ("published", "naive") and not choice.draws
    expectations = (
        [] if as_published and observed.first_stage == "average" else checks.expectation_notes(observed)
    )
    return [*observed.notes, *checks.first_stage_notes(observed, choice.method), *expectations, *found.notes]


def _details(found: MethodResult) -> dict[str, str | int | float]:
    observed, choice = found.game.observed, found.game.choice
    net, game, smoothing = observed.layout.net, observed.layout.game, observed.smoothing
    details = net.sizes | {"Shocks": game.shocks}
    if game.absorbs_groups:
        details["Absorbed effects"] = str(net.group)
    if game.features:
        details["First stage"] = f"{observed.first_stage}, by {', '.join(observed.types) or 'group alone'}"
        if smoothing.weight:
            details["Smoothing"] = f"{smoothing.weight:.3g} ({smoothing.scheme})"
        if smoothing.continuous:
            details["Bandwidth"] = f"{smoothing.bandwidth:.3g} standard deviations"
    details["Standard errors"] = choice.clusters.description if choice.clusters.size else choice.vcov
    if choice.draws:
        details["Bias correction"] = f"parametric bootstrap, {choice.draws} draws"
    return details
