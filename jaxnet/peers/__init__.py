"""What people do, given their network: binary activities in equilibrium, and the linear-in-means model."""

from jaxnet.peers import kernels
from jaxnet.peers.after.outcomes import Outcomes
from jaxnet.peers.binary_model.result import BinaryFit
from jaxnet.peers.fitting import binary, linear, prepare_binary, prepare_linear
from jaxnet.peers.linear_model.result import LinearFit
from jaxnet.peers.simulation import Equilibrium, equilibrium, simulate

__all__ = [
    "BinaryFit",
    "Equilibrium",
    "LinearFit",
    "Outcomes",
    "binary",
    "equilibrium",
    "kernels",
    "linear",
    "prepare_binary",
    "prepare_linear",
    "simulate",
]
