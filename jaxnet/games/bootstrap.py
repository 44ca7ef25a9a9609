"""The two-step estimator's bias, by a parametric bootstrap."""

import jax
import numpy as np

from jaxnet import montecarlo
from jaxnet.errors import ConvergenceError, warn
from jaxnet.games.checks import misfit_notes, stability_notes
from jaxnet.games.kernels.estimators import Estimate, fitted_probability, nearest_equilibrium
from jaxnet.games.kernels.first_stage import Sample
from jaxnet.games.kernels.game import spectral_radius
from jaxnet.games.kernels.sampling import SMALL_NETWORK, NodeTypes, redraw
from jaxnet.games.problem import Problem
from jaxnet.games.specification import Layout
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.padding import pad, padded_width
from jaxnet.runtime.random import Seed


def bootstrap_bias(problem: Problem, first: Estimate, draws: int, seed: Seed) -> tuple[np.ndarray, list[str]]:
    """The mean error of the estimator on networks drawn from the equilibrium at the estimate, and notes."""
    game = problem.layout.game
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
    nodes = node_types(problem.layout, problem.sample)
    replicate = jax.tree_util.Partial(redraw, game, problem.smoother, problem.sample, solution.value, nodes)
    again = montecarlo.run(replicate, draws, seed=seed, progress=False).draws
    failed = int(np.sum(~again["converged"]))
    message = f"{failed} of {draws} bootstrap networks gave no estimate"
    if failed > draws / 2:
        raise ConvergenceError(
            f"{message}, so the bias cannot be measured. Use method='nested', or fewer terms."
        )
    notes += [warn(f"{message}; the bias correction rests on the others.")] if failed else []
    return again["coef"][again["converged"]].mean(axis=0) - np.asarray(first.coef), notes


def node_types(layout: Layout, like: Sample) -> NodeTypes | None:
    """Each node's type, padded with -1; or None if the cells' link counts determine the sample."""
    game, types = layout.game, layout.cells.types
    linear = all(feature.statistic is not None for feature in game.features) and all(
        statistic.linear for statistic in game.statistics
    )
    if like.sums is None or linear or types.counts.max() == 1:
        return None
    size = padded_width(layout.net.group_sizes.max())
    if len(types.counts) == 1:  # small networks share one of two programs
        size = 64 if size <= 64 else max(size, SMALL_NETWORK)
    needed = 4.0 * (5 + 2 * len(game.statistics)) * len(types.counts) * size**2
    require_memory(needed, "Drawing networks with these statistics", "Use first_stage='plug-in'.")
    return jax.device_put(
        np.stack([pad(types.kind[members], size, fill=-1) for members in layout.net.group_members])
    )
