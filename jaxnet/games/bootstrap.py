"""The two-step estimator's bias, by a parametric bootstrap."""

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxnet import montecarlo
from jaxnet.errors import ConvergenceError, warn
from jaxnet.games.checks import misfit_notes, stability_notes
from jaxnet.games.estimators import Estimate, fitted_probability, nearest_equilibrium, two_step
from jaxnet.games.first_stage import Sample
from jaxnet.games.game import Game
from jaxnet.games.likelihood import PerCell
from jaxnet.games.problem import Problem
from jaxnet.games.sampling import NodeTypes, draw_sample, node_types
from jaxnet.games.smoothers import Smoother
from jaxnet.numerics.random import Seed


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
        game, first.coef, solution.value, "The equilibrium that the bootstrap draws from"
    )
    nodes = node_types(problem.layout, problem.sample)
    replicate = jax.tree_util.Partial(_redraw, game, problem.smoother, problem.sample, solution.value, nodes)
    again = montecarlo.run(replicate, draws, seed=seed, progress=False).draws
    failed = int(np.sum(~again["converged"]))
    message = f"{failed} of {draws} bootstrap networks gave no estimate"
    if failed > draws / 2:
        raise ConvergenceError(
            f"{message}, so the bias cannot be measured. Use method='nested', or fewer terms."
        )
    notes += [warn(f"{message}; the bias correction rests on the others.")] if failed else []
    return again["coef"][again["converged"]].mean(axis=0) - np.asarray(first.coef), notes


def _redraw(
    game: Game, smoother: Smoother, like: Sample, sigma: PerCell, nodes: NodeTypes | None, key: PRNGKeyArray
) -> dict[str, Array]:
    estimate = two_step(game, draw_sample(key, game, sigma, like, nodes), smoother, naive=True)
    return {"coef": estimate.coef, "converged": estimate.converged}
