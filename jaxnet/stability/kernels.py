"""The pure functions behind `jaxnet.stability`. They work under `jit` and `vmap`, in the caller's precision."""

from jaxnet.numerics.enumeration import all_networks
from jaxnet.stability.dynamics import Path, improve
from jaxnet.stability.geodesic import geodesic_gain
from jaxnet.stability.preferences import Preferences, deviations
from jaxnet.stability.statistics import CommonFriends, GeodesicGain
from jaxnet.stability.subnetworks import Bounds, gain_limits, outer_bounds, sharp_bounds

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
