"""Pairwise stability and geodesic externalities (Comola 2016; Centeno's transfers and bounds)."""

from jaxnet.stability import kernels
from jaxnet.stability.fitting import fit
from jaxnet.stability.networks.bounds import subnetwork_bounds
from jaxnet.stability.networks.deviations import Stability, check
from jaxnet.stability.networks.gains import geodesic_gain
from jaxnet.stability.problem import prepare
from jaxnet.stability.results import StabilityFit
from jaxnet.stability.simulation import Simulation, simulate

__all__ = [
    "Simulation",
    "Stability",
    "StabilityFit",
    "check",
    "fit",
    "geodesic_gain",
    "kernels",
    "prepare",
    "simulate",
    "subnetwork_bounds",
]
