"""The papers' simulated designs, with their true coefficients, and one real village."""

from jaxnet.lazy import lazy_attributes

_HOMES = {
    "Dataset": "dataset",
    "School": "meetings",
    "activities": "peers",
    "closure": "ergm",
    "degree_heterogeneity": "dyadic",
    "link_game": "games",
    "nyakatoke": "village",
    "risk_sharing": "stability",
    "school": "meetings",
}
__getattr__ = lazy_attributes(__name__, _HOMES)
__all__ = list(_HOMES)
__dir__ = __all__.copy
