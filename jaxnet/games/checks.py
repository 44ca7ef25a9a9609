"""What can go wrong in a fit of a link game, each with its message."""

import numpy as np

from jaxnet.errors import ConvergenceError, DataError, IdentificationError, listing, warn
from jaxnet.games.estimators import Estimate, Method
from jaxnet.games.problem import Problem
from jaxnet.games.smoothing import weigh
from jaxnet.numerics.diagnosis import check_maximum, check_rank
from jaxnet.terms.cells import sum_by

_SMALL_NETWORK = 2000


def check_first_stage(problem: Problem, warn_if_thin: bool) -> list[str]:
    """Refuse cells with nothing observed, and warn when most pairs have almost no others like them."""
    layout, cells = problem.layout, problem.layout.cells
    if not layout.game.features:
        return []
    observed = problem.sample.counts.observed
    if problem.smoothing.weight == 0 and not problem.smoothing.continuous:
        labels = problem.likeness.labels
        alike = sum_by(labels, layout.trimmed(observed), len(labels))[labels]
    else:
        alike = layout.trimmed(weigh(problem.smoother, observed))
    remedy = "Name fewer or coarser columns in types=, or use smoothing=."
    if (blind := alike <= 0).any():
        pairs = layout.net._name_pairs(cells.ego[blind], cells.alter[blind])
        raise DataError(
            f"No link is observed among pairs like {pairs}, so beliefs about them are unknown. {remedy}"
        )
    thin = cells.pairs[alike < 2.5].sum() / cells.pairs.sum()
    if thin <= 0.5 or not warn_if_thin:
        return []
    return [
        warn(
            f"First-stage cells are thin: {thin:.0%} of pairs are in a cell of one or two. Their beliefs are "
            f"close to the realised statistics, which biases the estimate. {remedy}"
        )
    ]


def check_estimate(problem: Problem, estimate: Estimate, method: Method) -> None:
    """Refuse an estimate that is not identified or was not found, and name the terms."""
    layout = problem.layout
    names, beliefs = layout.names, layout.trimmed(estimate.beliefs)
    if method != "two-step" and not estimate.maximum.converged:
        other = "nested" if method == "npl" else "npl"
        raise ConvergenceError(
            f"method={method!r} did not converge: it found no coefficients whose equilibrium fits the data. The "
            f"network terms may be weakly identified, or the model wrong. Try method={other!r}, fewer network "
            "terms, or the two-step estimator."
        )
    design = layout.design.regressors(beliefs)
    if not (finite := np.isfinite(design).all(axis=0)).all():
        raise DataError(
            f"The terms {listing(np.array(names)[~finite])} are not finite for some pairs. Statistics can be "
            "zero: write log(1 + x) for log(x)."
        )
    used = layout.trimmed(problem.sample.counts.observed) > 0
    remedy = "A belief varies only with the columns in types=, so adding one there may also help."
    check_rank(design[used], names, remedy if layout.game.features else "")
    if not layout.net.directed:
        check_sides(design, design[layout.cells.mirror], names)
    check_maximum(estimate.maximum, design[used], names)


def two_step_notes(problem: Problem, corrected: bool) -> list[str]:
    """What a reader of a two-step fit should know."""
    features, notes = problem.layout.game.features, []
    if problem.first_stage == "average" and any(feature.statistic is None for feature in features):
        notes.append("A function of a network statistic is averaged after it is applied: E f(x), not f(E x).")
    if features and not corrected and problem.layout.net._group_sizes.max() < _SMALL_NETWORK:
        notes.append(
            "In networks this small the two-step estimator is biased, and its intervals can cover too rarely. "
            "Consider method='nested', method='npl' or bias_correction=True."
        )
    return notes


def check_sides(design: np.ndarray, reverse: np.ndarray, names: tuple[str, ...]) -> None:
    """An undirected link hides who wanted it: swapping ego and alter must not give the same model."""
    scale = np.linalg.norm(design, axis=0)
    design, reverse = design / scale, reverse / scale
    one_sided = np.linalg.norm(design - reverse, axis=0) > 1e-8
    projection = design @ np.linalg.solve(design.T @ design, design.T @ reverse)
    if one_sided.any() and np.linalg.norm(reverse - projection, axis=0).max() < 1e-7:
        raise IdentificationError(
            f"The terms {listing(np.array(names)[one_sided])} are not identified: an undirected link does not "
            "show which side wanted it, and swapping ego and alter gives the same likelihood. Keep one side's "
            "terms, or use their sum, as in I(ego(x) + alter(x))."
        )
