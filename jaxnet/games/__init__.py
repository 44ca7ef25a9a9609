"""Link-formation games of incomplete information (Leung 2013; Comola and Dekel 2026)."""

from jaxnet.games import kernels
from jaxnet.games.counterfactual import Counterfactual
from jaxnet.games.fitting import fit
from jaxnet.games.goodness import GoodnessOfFit
from jaxnet.games.result import GameFit
from jaxnet.games.smoothing import Smoothing
from jaxnet.games.solving import Equilibria, Equilibrium, equilibria, equilibrium, simulate

__all__ = [
    "Counterfactual",
    "Equilibria",
    "Equilibrium",
    "GameFit",
    "GoodnessOfFit",
    "Smoothing",
    "equilibria",
    "equilibrium",
    "fit",
    "kernels",
    "simulate",
]
