"""The pure functions behind `jaxnet.stability`. They work under `jit` and `vmap`, in the caller's precision."""

from jaxnet.numerics.enumeration import all_networks
from jaxnet.numerics.geodesic import geodesic_gain
from jaxnet.stability.kernels.dynamics import ImprovingPath as Path
from jaxnet.stability.kernels.dynamics import improve
from jaxnet.stability.kernels.preferences import Preferences, deviations
from jaxnet.stability.kernels.subnetworks import Bounds, gain_limits, outer_bounds, sharp_bounds
from jaxnet.statistics.common_friends import CommonFriends
from jaxnet.statistics.geodesic_gain import GeodesicGain

__all__ = [
    "Bounds",
    "CommonFriends",
    "GeodesicGain",
    "Path",
    "Preferences",
    "all_networks",
    "deviations",
    "gain_limits",
    "geodesic_gain",
    "improve",
    "outer_bounds",
    "sharp_bounds",
]
