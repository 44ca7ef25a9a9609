"""One survey wave: is a link worth more when the two have friends in common? The stationary model of Mele (2017)."""

from jaxnet.ergm.after.sensitivity import Sensitivity
from jaxnet.ergm.fitting import fit
from jaxnet.ergm.problem import prepare
from jaxnet.ergm.results import ErgmFit
from jaxnet.ergm.simulation import simulate

__all__ = ["ErgmFit", "Sensitivity", "fit", "prepare", "simulate"]
