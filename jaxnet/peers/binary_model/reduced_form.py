"""The first step: run the kernels on the reduced form, and turn their flags into errors."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxnet.errors import ConvergenceError, DataError, warn
from jaxnet.numerics.arrays import on_host
from jaxnet.numerics.bivariate import LARGEST_CORRELATION
from jaxnet.numerics.diagnosis import check_maximum, check_rank
from jaxnet.numerics.scoring import Maximum
from jaxnet.peers.binary_model.bias import corrected
from jaxnet.peers.binary_model.model import BinaryModel
from jaxnet.peers.kernels.equations import GroupSums, Linearisation, full_ml
from jaxnet.peers.kernels.likelihood import activity_pairs, fit_correlation
from jaxnet.peers.kernels.npl import PseudoMaximum, npl
from jaxnet.peers.kernels.sample import Parameters, Sample
from jaxnet.peers.matrices import submatrix
from jaxnet.peers.problem import BinaryProblem
from jaxnet.peers.specification import System
from jaxnet.peers.survey.groups import check_regressors
from jaxnet.peers.survey.isolates import loose_steps
from jaxnet.runtime.compiling import interruptible
from jaxnet.runtime.padding import pad

_UNMOVED = "A peer effect needs attributes that make some nodes' peers likelier to act than others'."


class ReducedForm(NamedTuple):
    """The estimate and its equations, on the host. The `problem` has Newton's method if the equilibrium needed it."""

    problem: BinaryProblem
    parameters: Parameters
    interior: Bool[np.ndarray, " pairs"]
    indices: Float[np.ndarray, "n r"]
    linear: Linearisation
    sums: GroupSums | None
    loglik: float | None
    corrected: bool
    notes: list[str]


def fit_reduced_form(
    model: BinaryModel, advance: Callable[[], object] = lambda: None, *, bias_correction: bool = False
) -> ReducedForm:
    """The steps of `BinaryProblem.estimate`, each checked before the next. `advance` is called after each of three."""
    system, problem, actions = model.system, model.problem, model.problem.data
    sample, full, group = problem.sample, problem.full, system.group(system.net)
    known, columns = ~np.isnan(actions), np.asarray(sample.columns)[: len(actions)]
    informative = known if group is None else known & np.isfinite(model.settled)[group]
    _check_design(system, columns, actions, informative)
    loose = [warn(text, "missing-peer-control") for text in loose_steps(system, columns, informative)[1]]
    advance()

    actions = pad(actions, len(sample.counted))
    pseudo = _pseudo_maximum(system, sample, actions, problem.effects, informative, full)
    index = np.asarray(pseudo.indices)
    advance()
    correlation, interior, notes = _correlations(system, index, actions, sample, full)
    parameters = Parameters(*jax.device_put((pseudo.coef, correlation, pseudo.effects)))
    linear, sums = on_host(problem.linearised(actions, parameters, index, False))
    if np.isnan(linear.bread).any():  # best responses do not settle on this equilibrium
        problem = replace(problem, sample=(sample := replace(sample, newton=True)))
        linear, sums = on_host(problem.linearised(actions, parameters, index, False))
    if full:
        best = interruptible(full_ml)(sample, actions, parameters, special.ndtr(index))
        if not best.converged:
            raise ConvergenceError(
                "Full maximum likelihood did not converge: the likelihood is almost flat, or rises until the "
                "equilibrium vanishes or a correlation reaches one. Use method='npl', or fewer peer effects."
            )
        parameters, index = best.parameters, np.asarray(best.indices)
        linear, sums = on_host(problem.linearised(actions, parameters, index, True))

    loglik = float(linear.loglik) if actions.shape[1] <= 2 and interior.all() else None
    if bias_correction:
        kept = np.concatenate([np.ones(len(system.reduced), bool), interior])
        parameters, index = corrected(sample, actions, parameters, index, linear, kept, full=full)
        linear, sums = on_host(problem.linearised(actions, parameters, index, full))
    advance()
    found = on_host(parameters), interior, index, linear, sums
    return ReducedForm(problem, *found, loglik, bias_correction, loose + notes)


def _check_design(system: System, columns: np.ndarray, actions: np.ndarray, informative: np.ndarray) -> None:
    """Check each equation's regressors, with the peers' actions standing in for their probabilities."""
    if np.isnan(actions).any():
        actions = np.where(np.isnan(actions), np.nanmean(actions, axis=0), actions)
    regressors, endogenous = columns.copy(), np.flatnonzero(system.peers_of >= 0)
    regressors[:, endogenous] *= (system.mean @ actions)[:, system.peers_of[endogenous]]
    group = system.group(system.net)
    for m, rows in enumerate(informative.T):
        own = np.flatnonzero(system.equations == m)
        names = [system.name(system.reduced[k]) for k in own]
        remedy = "" if system.net.n_links else "The network has no links."
        check_regressors(
            submatrix(regressors, rows, own), names, None if group is None else group[rows], remedy
        )


def _pseudo_maximum(
    system: System,
    sample: Sample,
    actions: np.ndarray,
    settled: np.ndarray,
    informative: np.ndarray,
    full: bool,
) -> PseudoMaximum:
    for damping, iterations in [(0.0, 200), (0.75, 2000)]:
        pseudo = on_host(npl(sample, actions, settled, damping, iterations))
        if np.isfinite(pseudo.information).all():
            _check_probits(system, pseudo, informative)
        else:  # collinear beliefs break a later round, and show in the first that holds them
            _check_probits(system, on_host(npl(sample, actions, settled, 0.0, 1)), informative)
        if pseudo.converged:
            return pseudo
    if full:  # any sound start will do
        return on_host(npl(sample, actions, settled, 0.0, 2))
    raise ConvergenceError(
        "NPL did not converge: beliefs and coefficients keep moving each other, as they do when peer effects are "
        "strong or hardly identified. Try method='mle', or fewer peer effects."
    )


def _check_probits(system: System, pseudo: PseudoMaximum, informative: np.ndarray) -> None:
    """Refuse collinearity and separation in the last probits. Convergence is the caller's concern."""
    for m, rows in enumerate(informative.T):
        own = np.flatnonzero(system.equations == m)
        names = [system.name(system.reduced[k]) for k in own]
        design = submatrix(np.asarray(pseudo.regressors)[: len(rows)], rows, own)
        check_rank(design, names, _UNMOVED if (system.peers_of[own] >= 0).any() else "")
        at_rest: tuple[Any, ...] = pseudo.coef[own], 0.0, pseudo.information[np.ix_(own, own)], True, 0
        check_maximum(Maximum(*at_rest), design, names)


def _correlations(
    system: System, index: np.ndarray, actions: np.ndarray, sample: Sample, full: bool
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Each pair's correlation, whether it is inside its range, and notes. One at the edge is returned as 0."""
    values, interior, notes = [], [], []
    for name, pair in zip(system.correlation_names, activity_pairs(len(system.outcomes)), strict=True):
        if np.isnan(actions[: system.net.n_nodes, pair]).any(axis=1).all():
            raise DataError(f"No node has both outcomes of {name}. Fit each activity on its own.")
        best = on_host(fit_correlation(index[:, pair], actions[:, pair], sample.counted))
        interior.append(bool(best.converged))
        values.append(best.coef[0] if best.converged else 0.0)
        if not best.converged:
            message = (
                f"{name} runs to its limit of {np.sign(best.coef[0]) * LARGEST_CORRELATION}, as it does when some "
                "combination of the two actions hardly occurs"
            )
            if full:
                raise ConvergenceError(f"{message}. Use method='npl', which does not need it.")
            notes.append(
                warn(
                    f"{message}. It is left out; the other estimates and their errors do not use it.",
                    "correlation-at-limit",
                )
            )
    return np.array(values, dtype=float), np.array(interior, dtype=bool), notes
