"""From a linear model's equation to its labelled fit."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import Caution, listing, warn
from jaxnet.inference.inversion import stack_curves
from jaxnet.peers.linear_model import diagnostics
from jaxnet.peers.linear_model.instruments import named_sources
from jaxnet.peers.linear_model.model import LinearModel
from jaxnet.peers.linear_model.result import LinearFit
from jaxnet.peers.linear_model.strength import InstrumentStrength
from jaxnet.peers.linear_model.two_stage import TwoStage
from jaxnet.peers.survey.neighbours import NETWORK_ERRORS
from jaxnet.peers.survey.weights import feedback_bound
from jaxnet.results.fit import label, label_df


def label_linear(model: LinearModel, solution: TwoStage, plan: dict[str, Any]) -> LinearFit:
    """The estimate with its errors, its tests and its cautions."""
    equation, system, net = model.equation, model.equation.system, model.equation.system.net
    p, sociable, (variance, df) = len(system.names), model.sociable_columns, solution.variance()
    coef, vcov = label(system.names, solution.coef[:p], variance[:p, :p])
    own_df, notes = label_df(system.names, df[:p])
    steps, loose = model.loose_steps()
    strength = InstrumentStrength(solution, model.instruments, steps)
    hansen, sargan = diagnostics.overidentification(solution)
    endogeneity, wu_hausman = diagnostics.endogeneity(solution)
    formation_test = None if model.sociability is None else diagnostics.controls_matter(solution, sociable)

    details = _details(model, strength)
    tests = {"Over-identification": hansen, "Endogeneity": endogeneity, "Sociability": formation_test}
    details |= {name: test.description for name, test in tests.items() if test is not None}
    if hansen is not None:
        details["Over-identification p"] = hansen.p_value
    if model.sociability is not None:
        details.setdefault("Sociability", "controlled for; these data cannot test it")
        details["Noise in the node effects"] = f"{model.sociability.noise:.0%} of their variance"
        notes += model.sociability.notes
    feedback = equation.feedback(solution.coef)
    notes += [
        *(warn(text, "missing-peer-control") for text in loose),
        *strength.notes,
        *_cautions(model, feedback),
    ]

    def part(columns: slice) -> pd.Series:
        return pd.Series(equation.columns[:, columns] @ solution.coef[columns], net.nodes.index)

    return LinearFit(
        coef=coef,
        vcov=vcov,
        title="Linear-in-means by two-stage least squares",
        nobs=int(equation.known.sum()),
        details=details,
        notes=(*system.notes, *notes, *equation.clusters.notes),
        reference_df=equation.reference_df,
        formulas=system.texts,
        network=net,
        by=system.by,
        group_effects=system.effect_table(solution.effects[:, None]),
        first_stage=strength.table,
        overidentification=hansen,
        endogeneity=endogeneity,
        sargan=sargan,
        wu_hausman=wu_hausman,
        formation_test=formation_test,
        sociability=None if model.sociability is None else part(sociable).rename("sociability"),
        _controlled=part(slice(sociable.stop, None)) if equation.columns.shape[1] > sociable.stop else None,
        _controls=None if model.sociability is None else equation.columns[:, sociable],
        _noise=0.0 if model.sociability is None else model.sociability.noise,
        _cluster=equation.clusters.column,
        _distance=model.distance,
        _plan=plan,
        _df=own_df,
        _curves=stack_curves(strength.curves(np.sqrt(variance.diagonal()), df)),
        _effect_slope=-solution.group_means[:, None, :p],
        _effect_vcov=_effect_variance(solution),
        _newton=bool(np.abs(feedback).max() > 0.9),  # where plain iteration may be slow, or diverge
    )


def _details(model: LinearModel, strength: InstrumentStrength) -> dict[str, str | int | float]:
    equation, table = model.equation, strength.table
    errors = NETWORK_ERRORS if equation.errors.network else equation.clusters.description
    details = {
        "Standard errors": errors + ", by the jackknife" * equation.errors.jackknife,
        **equation.system.details(equation.outcome[:, None]),
    }
    if unseen := int(np.sum(~equation.known & ~np.isnan(equation.outcome))):
        details["Kept as peers"] = f"{unseen:,} whose links were not all observed"
    if len(table):
        details["Instruments"] = f"peers' {', '.join(model.sources)}, up to {model.distance} links away"
        details["First-stage F"] = float(table["F"].min())
        if equation.dependence.independent:
            details["The same, allowing for shared peers"] = float(table["network_F"].min())
        details["Instrument strength"] = float(strength.least.min())
    return details


def _effect_variance(solution: TwoStage) -> Float[np.ndarray, "groups 1 1"]:
    """Of each group's effect, at given coefficients."""
    if (group := solution.rows.equation.group) is None:
        return np.zeros((0, 1, 1))
    sizes = np.bincount(group)
    mean_square = solution.rows.by_group(solution.residual[:, None] ** 2)[:, 0]
    return (mean_square / np.maximum(sizes - 1, 1))[:, None, None]


def _cautions(model: LinearModel, feedback: Float[np.ndarray, " n"]) -> list[str]:
    system = model.equation.system
    notes: list[str] = []
    if model.equation.columns.shape[1] > model.sociable_columns.stop:
        others = [name for name in named_sources(system, None) if name not in model.sources]
        text = (
            f"Peers' {listing(others)} are controls, and not instruments. Effects and scenarios hold their part of "
            "the outcome fixed, unless the formula has them as terms."
        )
        notes.append(Caution(text, "instrument-controls"))
    if (bound := feedback_bound(system.mean, feedback)) >= 1:
        text = (
            "The estimate lies outside the region where the equilibrium is known to be unique and stable: the "
            f"peer effect reaches {bound:.2f} in size, and must be below 1. Predictions and effects may mislead."
        )
        notes.append(warn(text, "unstable-equilibrium"))
    return notes
