"""Link-formation games of incomplete information (Leung 2013; Comola and Dekel 2026)."""

from jaxnet.games import kernels
from jaxnet.games.fitting import fit
from jaxnet.games.result import GameFit
from jaxnet.games.smoothing import Smoothing
from jaxnet.games.solving import Equilibrium, equilibria, equilibrium, simulate

__all__ = ["Equilibrium", "GameFit", "Smoothing", "equilibria", "equilibrium", "fit", "kernels", "simulate"]
