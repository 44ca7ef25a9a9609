"""The pure functions under `jaxnet.peers`. They work under `jit` and `vmap`, and report failure by a flag or NaN."""

from jaxnet.peers.equations import full_ml, linearise
from jaxnet.peers.game import Game, contraction_bound, draw_actions, equilibrium
from jaxnet.peers.inputs import Inputs, inputs
from jaxnet.peers.likelihood import bivariate_probit, fit_correlation
from jaxnet.peers.means import PeerMeans, row_normalised
from jaxnet.peers.npl import npl
from jaxnet.peers.sample import Parameters, Sample
from jaxnet.peers.sensitivity import sensitivity
from jaxnet.peers.structure import Structure, amemiya_gls

__all__ = [
    "Game",
    "Inputs",
    "Parameters",
    "PeerMeans",
    "Sample",
    "Structure",
    "amemiya_gls",
    "bivariate_probit",
    "contraction_bound",
    "draw_actions",
    "equilibrium",
    "fit_correlation",
    "full_ml",
    "inputs",
    "linearise",
    "npl",
    "row_normalised",
    "sensitivity",
]
