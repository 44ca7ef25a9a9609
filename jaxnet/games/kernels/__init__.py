"""The pure functions under the link games, for `jit` and `vmap`. None raises or prints."""

from jaxnet.games.inputs import inputs
from jaxnet.games.kernels.estimators import FittedGame as Estimate
from jaxnet.games.kernels.estimators import nested, npl, two_step
from jaxnet.games.kernels.first_stage import Sample
from jaxnet.games.kernels.game import Game, solve, spectral_radius
from jaxnet.games.kernels.moments import anderson_rubin, instrumented
from jaxnet.games.kernels.sampling import draw_counts
from jaxnet.links.rules import LinkCounts

__all__ = [
    "Estimate",
    "Game",
    "LinkCounts",
    "Sample",
    "anderson_rubin",
    "draw_counts",
    "inputs",
    "instrumented",
    "nested",
    "npl",
    "solve",
    "spectral_radius",
    "two_step",
]
