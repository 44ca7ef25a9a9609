"""The pure functions under the link games, for `jit` and `vmap`. None raises or prints."""

from jaxnet.games.estimators import Estimate, nested, npl, two_step
from jaxnet.games.first_stage import Sample
from jaxnet.games.game import Game, solve, spectral_radius
from jaxnet.games.likelihood import LinkCounts
from jaxnet.games.sampling import draw_counts

__all__ = [
    "Estimate",
    "Game",
    "LinkCounts",
    "Sample",
    "draw_counts",
    "nested",
    "npl",
    "solve",
    "spectral_radius",
    "two_step",
]
