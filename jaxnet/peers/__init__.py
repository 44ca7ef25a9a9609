"""What people do, given their network: binary activities, the linear-in-means model, and experiments."""

from jaxnet.peers import kernels
from jaxnet.peers.after.outcomes import Outcomes
from jaxnet.peers.binary_model.result import BinaryFit
from jaxnet.peers.experiments.fitting import experiment
from jaxnet.peers.experiments.result import ExperimentFit
from jaxnet.peers.fitting import binary, linear, prepare_binary, prepare_linear
from jaxnet.peers.linear_model.result import LinearFit
from jaxnet.peers.simulation import Equilibrium, equilibrium, simulate

__all__ = [
    "BinaryFit",
    "Equilibrium",
    "ExperimentFit",
    "LinearFit",
    "Outcomes",
    "binary",
    "equilibrium",
    "experiment",
    "kernels",
    "linear",
    "prepare_binary",
    "prepare_linear",
    "simulate",
]
