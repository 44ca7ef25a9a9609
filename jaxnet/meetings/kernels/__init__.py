"""Pure functions of one network's arrays, for `jit` and `vmap`. `Model.regressors` gives the arrays."""

from jaxnet.meetings.kernels.enumeration import log_likelihood, stationary_distribution, transition_matrix
from jaxnet.meetings.kernels.moves import MoveInfo, move_path
from jaxnet.meetings.kernels.paths import Path, Timeline, Waves, path_log_density, timeline
from jaxnet.meetings.kernels.rounds import simulate
from jaxnet.meetings.kernels.utility import (
    Indices,
    Regressors,
    flip_probabilities,
    marginal_utility,
    potential,
    utilities,
)
from jaxnet.numerics.enumeration import all_networks

__all__ = [
    "Indices",
    "MoveInfo",
    "Path",
    "Regressors",
    "Timeline",
    "Waves",
    "all_networks",
    "flip_probabilities",
    "log_likelihood",
    "marginal_utility",
    "move_path",
    "path_log_density",
    "potential",
    "simulate",
    "stationary_distribution",
    "timeline",
    "transition_matrix",
    "utilities",
]
