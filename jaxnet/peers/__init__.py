"""What people do, given their network: binary activities in equilibrium, and the linear-in-means model."""

from jaxnet.peers import kernels
from jaxnet.peers.fitting import binary
from jaxnet.peers.linear_fit import LinearFit
from jaxnet.peers.linear_fitting import linear
from jaxnet.peers.policy import Outcomes
from jaxnet.peers.results import BinaryFit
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
    "simulate",
]
