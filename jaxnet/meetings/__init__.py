"""Preferences or meetings: the sequential model of network formation of Alvarez, Pinto and Ponczek."""

from jaxnet.lazy import lazy_attributes
from jaxnet.meetings import kernels
from jaxnet.meetings.after.assignment import reassign, track
from jaxnet.meetings.after.counterfactual import MeetingsCounterfactual as Counterfactual
from jaxnet.meetings.data.rounds import RoundsPrior, estimate_rounds
from jaxnet.meetings.fitting import fit
from jaxnet.meetings.model import Model
from jaxnet.meetings.options import ABC, Moments, Sampling
from jaxnet.meetings.problem import prepare
from jaxnet.meetings.results import MeetingsFit, MeetingsPosterior

__getattr__ = lazy_attributes(__name__, {"PathKernel": "exact.numpyro_kernel"})

__all__ = [
    "ABC",
    "Counterfactual",
    "MeetingsFit",
    "MeetingsPosterior",
    "Model",
    "Moments",
    "PathKernel",
    "RoundsPrior",
    "Sampling",
    "estimate_rounds",
    "fit",
    "kernels",
    "prepare",
    "reassign",
    "track",
]
