"""What can go wrong in a fit of a link game, each with its message."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Int

from jaxnet.errors import Caution, DataError, IdentificationError, listing, warn
from jaxnet.games.first_stage.observed import COARSER, ObservedGame
from jaxnet.games.kernels.dense import AtProbabilities
from jaxnet.games.kernels.estimators import FittedGame, Method
from jaxnet.games.kernels.game import Beliefs, Game
from jaxnet.games.kernels.instruments import PlainModel, by_trait
from jaxnet.games.specification import GameLayout
from jaxnet.links.checks import check_sides
from jaxnet.links.rules import PerCell
from jaxnet.network.cells import combined_codes
from jaxnet.numerics.arrays import on_host
from jaxnet.numerics.diagnosis import check_maximum, check_rank
from jaxnet.numerics.grouped import within
from jaxnet.statistics.base import Statistic
from jaxnet.statistics.custom import Custom
from jaxnet.statistics.forms.field import by_node

_SMALL_NETWORK = 2000
_GROUP_BIAS = 0.25  # standard errors
NEXT_STEPS = (
    "fit.power(copies=) says how many such networks would do. jaxnet.ergm.fit measures a taste for shared partners, "
    "and needs no instrument."
)


def first_stage_notes(observed: ObservedGame, method: Method) -> list[str]:
    """Warn when most pairs have almost no others like them, if that biases this method."""
    if not observed.layout.game.features or not observed.thin_matters(method):
        return []
    text = (
        f"First-stage cells are thin: {observed.thin_share:.0%} of pairs are in a cell of one or two. Their beliefs "
        f"are close to the realised statistics, which biases the estimate. {COARSER}"
    )
    return [warn(text, "thin-cells")]


def held_note(cause: str) -> str:
    """Warn that a term is not identified, for this cause."""
    return warn(
        f"{cause} It is held at zero, so the other terms assume no such effect. {NEXT_STEPS}",
        "not-identified",
    )


def small_group_notes(observed: ObservedGame, z: np.ndarray) -> list[str]:
    """Warn if the groups' effects bias the estimates, whose sizes are `z`: by about one part in a group's pairs."""
    layout = observed.layout
    pairs = np.bincount(layout.host_game.group, observed.counts.observed) / (1 if layout.net.directed else 2)
    if not layout.game.absorbs_groups or np.abs(z).max() < _GROUP_BIAS * (each := pairs[pairs > 0].mean()):
        return []
    text = (
        f"The groups have about {each:.0f} pairs each, so their effects are noisy. That inflates the coefficients by "
        f"roughly {1 / each:.0%}, which is not small beside their errors. Compare a fit without group_effects."
    )
    return [warn(text, "small-groups")]


def check_offset(offset: Any, n: int) -> None:
    """Refuse an offset that is neither by node nor by pair."""
    if np.shape(offset) not in ((n,), (n, n)):
        raise DataError(
            f"offset= has shape {np.shape(offset)}. Give {n} numbers, one a node, or a matrix of {n} x {n}."
        )


def check_design(observed: ObservedGame, beliefs: Beliefs) -> tuple[np.ndarray, np.ndarray]:
    """Refuse regressors that cannot identify their coefficients at these beliefs. Returns them, and the rows in use."""
    layout = observed.layout
    names, design = layout.names, layout.design.regressors(layout.trimmed(beliefs))
    if not (finite := np.isfinite(design).all(axis=0)).all():
        raise DataError(
            f"The terms {listing(np.array(names)[~finite])} are not finite for some pairs. Statistics can be "
            "zero: write log(1 + x) for log(x)."
        )
    used = layout.trimmed(observed.sample.counts.observed) > 0
    remedy = "A belief varies only with the columns in types=, so adding one there may also help."
    if (absorbed := design.any(axis=0) & ~within_groups(layout, design)[used].any(axis=0)).any():
        raise IdentificationError(
            f"The terms {listing(np.array(names)[absorbed])} vary only between groups, so group_effects=True absorbs "
            "them. Remove them, or the effects."
        )
    check_rank(within_groups(layout, design)[used], names, remedy if layout.game.features else "")
    if layout.game.features:
        remedy = (
            "A network term needs an attribute in types= that moves it, and that the other terms leave out."
        )
        traits = layout.trimmed(by_trait(layout.host_game, trait_labels(layout), on_host(beliefs)))
        check_rank(within_groups(layout, layout.design.regressors(traits))[used], names, remedy)
    if not layout.net.directed:
        shown = within_groups(layout, design)
        check_sides(shown, shown[layout.cells.mirror], names)
    return design, used


def check_estimate(observed: ObservedGame, estimate: FittedGame) -> None:
    """Refuse a maximum that is not identified or was not found, and name the terms."""
    design, used = check_design(observed, estimate.beliefs)
    check_maximum(estimate.maximum, design[used], observed.layout.names)


def check_plain_fit(observed: ObservedGame, plain: PlainModel) -> None:
    """The same for the fit without network terms, on which the instruments rest."""
    design, used = check_design(observed, plain.beliefs)
    if len(columns := np.flatnonzero(~observed.layout.game.is_network)):
        coef, information = plain.maximum.coef[columns], plain.maximum.information[np.ix_(columns, columns)]
        maximum, design = plain.maximum._replace(coef=coef, information=information), design[:, columns]
        names = [observed.layout.names[column] for column in columns]
        check_maximum(maximum, within_groups(observed.layout, design)[used], names)


def within_groups(layout: GameLayout, design: np.ndarray) -> np.ndarray:
    """What any group effects leave of the regressors."""
    return within(design, layout.trimmed(layout.host_game.group) if layout.game.absorbs_groups else None)


def trait_labels(layout: GameLayout) -> Int[np.ndarray, "features cells"]:
    """For each feature, the trait of an end that it is, or the cell itself if it is none. See `by_trait`."""
    cells, game = layout.cells, layout.game
    ego, alter = cells.types.flat[cells.ego], cells.types.flat[cells.alter]

    def traits(statistic: Statistic) -> list[np.ndarray]:
        ends = {"ego": [ego], "alter": [alter]}.get(str(statistic.end), [])
        same = getattr(statistic, "same", None)
        return ends if same is None else [*ends, by_node(cells.types, np.asarray(same))[cells.ego]]

    labels = np.tile(np.arange(len(game.pairs)), (len(game.features), 1))
    for row, feature in zip(labels, game.features, strict=True):
        if all(parts := [traits(game.statistics[number]) for number in feature.inputs]):
            row[: len(cells)] = combined_codes([trait for part in parts for trait in part])
    return labels


def expectation_notes(observed: ObservedGame) -> list[str]:
    """Warn of the features whose expectation, as a function of link probabilities, is only approximate."""
    game, names = observed.layout.game, np.array(observed.layout.names)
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
                "statistic, or the average first stage with vcov='published'.",
                "no-derivative",
            )
        ]
    kinds = observed.layout.model.kinds
    rough = [
        number
        for number, each in enumerate(game.features)
        if any(kinds[k] is not Custom and not kinds[k].has("mean") for k in each.inputs)
    ]
    where = "in exact standard errors, the plug-in and equilibria. That is close only if"
    return [
        Caution(
            f"The expectation of {listing(names[np.isin(game.feature_of, features)])} is taken at {point} {where} "
            f"{when}.",
            "approximate-expectation",
        )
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
            "which makes the two agree.",
            "baseline-misfit",
        )
    ]


def stability_notes(radius: Any, name: str) -> list[str]:
    """Warn if the equilibrium of this name is unstable, given its spectral radius."""
    if radius < 1:
        return []
    return [
        warn(
            f"{name} is unstable (spectral radius {radius:.2f}): best responses lead away from it. "
            "jaxnet.games.equilibria searches for others.",
            "unstable-equilibrium",
        )
    ]


def two_step_notes(observed: ObservedGame, corrected: bool) -> list[str]:
    """What a reader of a two-step fit should know."""
    if (
        not observed.layout.game.features
        or corrected
        or observed.layout.net.group_sizes.max() >= _SMALL_NETWORK
    ):
        return []
    text = (
        "In networks this small the two-step estimator is biased, and its intervals can cover too rarely. Consider "
        "method='instrumented', or bias_correction=True."
    )
    return [Caution(text, "small-network")]


def averaging_notes(observed: ObservedGame) -> list[str]:
    """What a belief about a function of statistics is, under the average first stage."""
    if observed.first_stage == "average" and any(
        each.statistic is None for each in observed.layout.game.features
    ):
        text = "A function of a network statistic is averaged after it is applied: E f(x), not f(E x)."
        return [Caution(text, "averaged-function")]
    return []
