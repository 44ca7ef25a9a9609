"""The pure functions under `jaxnet.peers`. They work under `jit` and `vmap`, and report failure by a flag or NaN."""

from jaxnet.peers.binary_model.inputs import Inputs, inputs
from jaxnet.peers.kernels.equations import full_ml, linearise
from jaxnet.peers.kernels.game import Game, contraction_bound, draw_actions, equilibrium
from jaxnet.peers.kernels.likelihood import bivariate_probit, fit_correlation
from jaxnet.peers.kernels.means import PeerMeans
from jaxnet.peers.kernels.npl import npl
from jaxnet.peers.kernels.sample import Parameters, Sample
from jaxnet.peers.kernels.sensitivity import sensitivity
from jaxnet.peers.kernels.structure import Structure, amemiya_gls
from jaxnet.peers.survey.weights import row_normalised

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
