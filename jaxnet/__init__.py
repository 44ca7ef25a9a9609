"""The econometrics of networks: why links form, and what another policy would do."""

from jaxnet.errors import (
    Caution,
    ConvergenceError,
    DataError,
    FormulaError,
    IdentificationError,
    JaxnetError,
    JaxnetWarning,
)
from jaxnet.lazy import lazy_attributes
from jaxnet.network import File, Network, read_network
from jaxnet.results import Fit

__version__ = "0.3.0"

_LAZY = {
    **dict.fromkeys(
        ["datasets", "dyadic", "ergm", "games", "meetings", "montecarlo", "peers", "stability", "studies"]
    ),
    "BestPolicy": "links.policy",
    "Comparison": "results.comparison",
    "Counterfactual": "links.scenarios",
    "Estimate": "inference.problem",
    "Latex": "results.markup",
    "Posterior": "results.posterior",
    "Problem": "inference.problem",
    "WaldTest": "inference.wald",
    "compare": "results.comparison",
    "keep_compiled_code": "runtime.cache",
    "load": "results.storage.saving",
}
__getattr__ = lazy_attributes(__name__, _LAZY)

__all__ = [
    "Caution",
    "ConvergenceError",
    "DataError",
    "File",
    "Fit",
    "FormulaError",
    "IdentificationError",
    "JaxnetError",
    "JaxnetWarning",
    "Network",
    "read_network",
]
__all__ += list(_LAZY)


def __dir__() -> list[str]:
    return sorted(__all__)
