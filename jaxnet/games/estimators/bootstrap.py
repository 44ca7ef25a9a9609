"""The two-step estimator's bias, by a parametric bootstrap."""

import jax
import numpy as np

from jaxnet import montecarlo
from jaxnet.errors import ConvergenceError, warn
from jaxnet.games.checks import misfit_notes, stability_notes
from jaxnet.games.first_stage.observed import ObservedGame
from jaxnet.games.kernels.blocks import NodeBlocks
from jaxnet.games.kernels.estimators import FittedGame, fitted_probability, nearest_equilibrium
from jaxnet.games.kernels.first_stage import Sample
from jaxnet.games.kernels.game import spectral_radius
from jaxnet.games.kernels.sampling import SMALL_NETWORK, redraw
from jaxnet.games.specification import GameLayout
from jaxnet.runtime.padding import padded_width
from jaxnet.runtime.random import Seed


def bootstrap_bias(
    observed: ObservedGame, first: FittedGame, draws: int, seed: Seed
) -> tuple[np.ndarray, list[str]]:
    """The mean error of the estimator on networks drawn from the equilibrium at the estimate, and notes."""
    game = observed.layout.game
    solution = nearest_equilibrium(game, first.coef, first.beliefs)
    if not solution.converged:
        raise ConvergenceError(
            "The bias correction found no equilibrium at the two-step estimate to draw networks from. "
            "Use method='nested'."
        )
    notes = misfit_notes(game, solution.value, fitted_probability(game, first))
    notes += stability_notes(
        spectral_radius(game, first.coef, solution.value), "The equilibrium that the bootstrap draws from"
    )
    nodes = blocks_if_needed(observed.layout, observed.sample)
    replicate = jax.tree_util.Partial(redraw, game, observed.smoother, observed.sample, solution.value, nodes)
    again = montecarlo.run(replicate, draws, seed=seed, progress=False).draws
    failed = int(np.sum(~again["converged"]))
    message = f"{failed} of {draws} bootstrap networks gave no estimate"
    if failed > draws / 2:
        raise ConvergenceError(
            f"{message}, so the bias cannot be measured. Use method='nested', or fewer terms."
        )
    notes += [warn(f"{message}; the bias correction rests on the others.", "draws-failed")] if failed else []
    return again["coef"][again["converged"]].mean(axis=0) - np.asarray(first.coef), notes


def blocks_if_needed(layout: GameLayout, like: Sample) -> NodeBlocks | None:
    """None if the cells' link counts determine the sample."""
    if like.sums is None or layout.game.is_linear or layout.cells.types.counts.max() == 1:
        return None
    size = padded_width(layout.net.group_sizes.max())
    if len(layout.game.counts) == 1:  # small networks share one of two programs
        size = 64 if size <= 64 else max(size, SMALL_NETWORK)
    return layout.blocks(size)
