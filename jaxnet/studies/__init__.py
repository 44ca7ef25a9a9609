"""A ready Monte Carlo study for each model family, from design to report."""

from jaxnet.lazy import lazy_attributes

_HOMES = {
    "activities": "peers",
    "closure": "ergm",
    "degree_heterogeneity": "dyadic",
    "link_game": "games",
    "risk_sharing": "stability",
    "school": "meetings",
}
__getattr__ = lazy_attributes(__name__, _HOMES)
__all__ = list(_HOMES)
__dir__ = __all__.copy
