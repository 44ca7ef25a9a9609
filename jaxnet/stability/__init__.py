"""Pairwise stability and geodesic externalities (Comola 2016; Centeno's transfers and bounds)."""

from jaxnet.stability import kernels
from jaxnet.stability.bounds import subnetwork_bounds
from jaxnet.stability.equilibrium import Simulation, Stability, check, simulate
from jaxnet.stability.estimation import fit
from jaxnet.stability.gains import geodesic_gain
from jaxnet.stability.result import StabilityFit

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
