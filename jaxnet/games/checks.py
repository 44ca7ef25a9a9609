"""What can go wrong in a fit of a link game, each with its message."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxnet.errors import DataError, listing, warn
from jaxnet.games.kernels.dense import AtProbabilities
from jaxnet.games.kernels.estimators import Estimate
from jaxnet.games.kernels.game import Beliefs, Game
from jaxnet.games.problem import Problem
from jaxnet.games.specification import Layout
from jaxnet.links.checks import check_sides
from jaxnet.links.rules import PerCell
from jaxnet.network.cells import combined_codes
from jaxnet.numerics.diagnosis import check_maximum, check_rank
from jaxnet.numerics.grouped import sum_by
from jaxnet.statistics.base import Statistic
from jaxnet.statistics.custom import Custom
from jaxnet.statistics.forms.field import by_node

_SMALL_NETWORK = 2000
_COARSER = "Name fewer or coarser columns in types=, such as 'wealth in 4 bins', or use smoothing=."


def require_beliefs(problem: Problem) -> None:
    """Refuse first-stage cells in which nothing is observed."""
    layout, cells = problem.layout, problem.layout.cells
    if layout.game.features and (blind := problem.alike <= 0).any():
        pairs = layout.net.name_pairs(cells.ego[blind], cells.alter[blind])
        raise DataError(
            f"No link is observed among pairs like {pairs}, so beliefs about them are unknown. {_COARSER}"
        )


def check_first_stage(problem: Problem, method: str) -> list[str]:
    """Warn when most pairs have almost no others like them, if that biases this method."""
    if not problem.layout.game.features or not thin_matters(problem, method):
        return []
    return [
        warn(
            f"First-stage cells are thin: {problem.thin_share:.0%} of pairs are in a cell of one or two. Their "
            f"beliefs are close to the realised statistics, which biases the estimate. {_COARSER}"
        )
    ]


def thin_matters(problem: Problem, method: str) -> bool:
    """Whether thin cells bias this method. A node's realised degree is near its mean, so an instrument copes."""
    of_pairs = any(kind.end in (None, "reverse") for kind in problem.layout.model.kinds)
    return problem.is_thin and (method == "two-step" or (method == "instrumented" and of_pairs))


def check_design(problem: Problem, beliefs: Beliefs) -> tuple[np.ndarray, np.ndarray]:
    """Refuse regressors that cannot identify their coefficients at these beliefs. Returns them, and the rows in use."""
    layout = problem.layout
    names, design = layout.names, layout.design.regressors(layout.trimmed(beliefs))
    if not (finite := np.isfinite(design).all(axis=0)).all():
        raise DataError(
            f"The terms {listing(np.array(names)[~finite])} are not finite for some pairs. Statistics can be "
            "zero: write log(1 + x) for log(x)."
        )
    used = layout.trimmed(problem.sample.counts.observed) > 0
    remedy = "A belief varies only with the columns in types=, so adding one there may also help."
    check_rank(design[used], names, remedy if layout.game.features else "")
    if layout.game.features:
        remedy = (
            "A network term needs an attribute in types= that moves it, and that the other terms leave out."
        )
        check_rank(layout.design.regressors(by_trait(layout, layout.trimmed(beliefs)))[used], names, remedy)
    if not layout.net.directed:
        check_sides(design, design[layout.cells.mirror], names)
    return design, used


def check_estimate(problem: Problem, estimate: Estimate) -> None:
    """Refuse a maximum that is not identified or was not found, and name the terms."""
    design, used = check_design(problem, estimate.beliefs)
    check_maximum(estimate.maximum, design[used], problem.layout.names)


def by_trait(layout: Layout, beliefs: np.ndarray) -> np.ndarray:
    """Beliefs without the variation that comes only from leaving out the pair's own link.

    Apart from that link, a degree is a trait of one end. Regressing on the rest would regress links on themselves.
    """
    cells, game, averaged = layout.cells, layout.game, beliefs.copy()
    ego, alter = cells.types.flat[cells.ego], cells.types.flat[cells.alter]

    def traits(statistic: Statistic) -> list[np.ndarray]:
        ends = {"ego": [ego], "alter": [alter]}.get(str(statistic.end), [])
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
            averaged[:, column] = (totals[:, 0] / totals[:, 1])[label]
    return averaged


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
    kinds = problem.layout.model.kinds
    rough = [
        number
        for number, each in enumerate(game.features)
        if any(kinds[k] is not Custom and not kinds[k].has("mean") for k in each.inputs)
    ]
    where = "in exact standard errors, the plug-in and equilibria. That is close only if"
    return [
        f"The expectation of {listing(names[np.isin(game.feature_of, features)])} is taken at {point} {where} {when}."
        for features, point, when in [
            (curved, "the statistic's mean", "it varies little"),
            (rough, "the link probabilities", "most nodes have many links"),
        ]
        if features
    ]


def misfit_notes(game: Game, equilibrium: PerCell, fitted: ArrayLike) -> list[str]:
    """Warn if the equilibrium at an estimate is far from the fitted link probabilities."""
    ratio = float(np.dot(game.pairs, equilibrium) / np.dot(game.pairs, fitted))
    if 0.8 < ratio < 1.25:
        return []
    return [
        warn(
            f"The equilibrium at these estimates has {ratio:.2f} times the fitted number of links, so it "
            "describes the data badly, and so does a counterfactual that starts from it. Fit with method='nested', "
            "which makes the two agree."
        )
    ]


def stability_notes(radius: Any, name: str) -> list[str]:
    """Warn if the equilibrium of this name is unstable, given its spectral radius."""
    if radius < 1:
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
    if features and not corrected and problem.layout.net.group_sizes.max() < _SMALL_NETWORK:
        notes.append(
            "In networks this small the two-step estimator is biased, and its intervals can cover too rarely. "
            "Consider method='instrumented', or bias_correction=True."
        )
    return notes


def averaging_notes(problem: Problem) -> list[str]:
    """What a belief about a function of statistics is, under the average first stage."""
    if problem.first_stage == "average" and any(
        each.statistic is None for each in problem.layout.game.features
    ):
        return ["A function of a network statistic is averaged after it is applied: E f(x), not f(E x)."]
    return []
