"""Pairwise stability and geodesic externalities (Comola 2016; Centeno's transfers and bounds)."""

from jaxnet.stability import kernels
from jaxnet.stability.bounds import subnetwork_bounds
from jaxnet.stability.deviations import Stability, check
from jaxnet.stability.fitting import fit
from jaxnet.stability.gains import geodesic_gain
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
    "simulate",
    "subnetwork_bounds",
]
