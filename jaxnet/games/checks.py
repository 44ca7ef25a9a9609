"""What can go wrong in a fit of a link game, each with its message."""

import numpy as np
from jaxtyping import ArrayLike

from jaxnet.errors import ConvergenceError, DataError, listing, warn
from jaxnet.games.kernels.dense import AtProbabilities
from jaxnet.games.kernels.estimators import Estimate, Method
from jaxnet.games.kernels.game import Coef, Game, spectral_radius
from jaxnet.games.kernels.smoothers import weigh
from jaxnet.games.problem import Problem
from jaxnet.games.specification import Layout
from jaxnet.links.checks import check_sides
from jaxnet.links.rules import PerCell
from jaxnet.network.cells import combined_codes
from jaxnet.numerics.diagnosis import check_maximum, check_rank
from jaxnet.numerics.grouped import sum_by
from jaxnet.statistics.base import Statistic
from jaxnet.statistics.forms.field import by_node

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
        pairs = layout.net.name_pairs(cells.ego[blind], cells.alter[blind])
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
    if layout.game.features:
        check_exclusion(layout, beliefs, used)
    if not layout.net.directed:
        check_sides(design, design[layout.cells.mirror], names)
    check_maximum(estimate.maximum, design[used], names)


def check_exclusion(layout: Layout, beliefs: np.ndarray, used: np.ndarray) -> None:
    """Refuse a network term that is told from the other terms only by leaving out the pair's own link.

    Apart from that link, a degree is a trait of one end. Regressing on the rest would regress links on themselves.
    """
    cells, game, by_trait = layout.cells, layout.game, beliefs.copy()
    ego, alter = cells.types.flat[cells.ego], cells.types.flat[cells.alter]

    def traits(statistic: Statistic) -> list[np.ndarray]:
        ends = {"ego": [ego], "alter": [alter], None: []}[statistic.end]
        same = getattr(statistic, "same", None)
        return ends if same is None else [*ends, by_node(cells.types, np.asarray(same))[cells.ego]]

    for column, feature in enumerate(game.features):
        if all(parts := [traits(game.statistics[number]) for number in feature.inputs]):
            label = combined_codes([trait for part in parts for trait in part])
            totals = sum_by(
                label,
                cells.pairs[:, None] * np.column_stack([beliefs[:, column], np.ones(len(label))]),
                label.max() + 1,
            )
            by_trait[:, column] = (totals[:, 0] / totals[:, 1])[label]
    remedy = "A network term needs an attribute in types= that moves it, and that the other terms leave out."
    check_rank(layout.design.regressors(by_trait)[used], layout.names, remedy)


def expectation_notes(problem: Problem) -> list[str]:
    """Warn of the features whose expectation, as a function of link probabilities, is only approximate."""
    game, names = problem.layout.game, np.array(problem.layout.names)
    flat = [
        number
        for number, each in enumerate(game.statistics)
        if isinstance(each, AtProbabilities) and each.flat
    ]
    blind = [number for number, each in enumerate(game.features) if set(each.inputs) & set(flat)]
    curved = [number for number, each in enumerate(game.features) if not each.is_polynomial]
    if blind:
        return [
            warn(
                f"The terms {listing(names[np.isin(game.feature_of, blind)])} have no derivative in the links, so "
                "their expectation is wrong, and exact standard errors miss their first stage. Use a smooth "
                "statistic, or the average first stage with vcov='published'."
            )
        ]
    if curved:
        return [
            f"The expectation of {listing(names[np.isin(game.feature_of, curved)])} is taken at the statistic's "
            "mean in exact standard errors, the plug-in and equilibria. That is close only if it varies little."
        ]
    return []


def misfit_notes(game: Game, equilibrium: PerCell, fitted: ArrayLike) -> list[str]:
    """Warn if the equilibrium at a two-step estimate is far from the fitted link probabilities."""
    ratio = float(np.dot(game.pairs, equilibrium) / np.dot(game.pairs, fitted))
    if 0.8 < ratio < 1.25:
        return []
    return [
        warn(
            f"The equilibrium at these estimates has {ratio:.2f} times the fitted number of links, so it "
            "describes the data badly. Fit with method='nested', which makes the two agree."
        )
    ]


def stability_notes(game: Game, coef: Coef, sigma: PerCell, name: str) -> list[str]:
    """Warn if the equilibrium of this name is unstable."""
    if (radius := float(spectral_radius(game, coef, sigma))) < 1:
        return []
    return [
        warn(
            f"{name} is unstable (spectral radius {radius:.2f}): best responses lead away from it. "
            "jaxnet.games.equilibria searches for others."
        )
    ]


def two_step_notes(problem: Problem, corrected: bool) -> list[str]:
    """What a reader of a two-step fit should know."""
    features, notes = problem.layout.game.features, []
    if problem.first_stage == "average" and any(feature.statistic is None for feature in features):
        notes.append("A function of a network statistic is averaged after it is applied: E f(x), not f(E x).")
    if features and not corrected and problem.layout.net.group_sizes.max() < _SMALL_NETWORK:
        notes.append(
            "In networks this small the two-step estimator is biased, and its intervals can cover too rarely. "
            "Consider method='nested', method='npl' or bias_correction=True."
        )
    return notes
