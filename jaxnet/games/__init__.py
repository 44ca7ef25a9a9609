"""Link-formation games of incomplete information (Leung 2013; Comola and Dekel 2026)."""

from jaxnet.games import kernels
from jaxnet.games.first_stage.smoothing import Smoothing
from jaxnet.games.fitting import fit
from jaxnet.games.problem import GameProblem, prepare
from jaxnet.games.results import GameFit
from jaxnet.games.simulation import Equilibria, Equilibrium, equilibria, equilibrium, simulate
from jaxnet.links.goodness import GoodnessOfFit
from jaxnet.links.scenarios import Counterfactual

__all__ = [
    "Counterfactual",
    "Equilibria",
    "Equilibrium",
    "GameFit",
    "GameProblem",
    "GoodnessOfFit",
    "Smoothing",
    "equilibria",
    "equilibrium",
    "fit",
    "kernels",
    "prepare",
    "simulate",
]
