"""Which statistics a link game accepts, and how a call in a formula becomes one."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxnet.errors import FormulaError
from jaxnet.network import Network
from jaxnet.terms.expression import StatisticCall
from jaxnet.terms.statistics import expected
from jaxnet.terms.statistics.custom import custom_statistic

Functions = Mapping[str, Callable[..., Array]]


def _degree(*, weight: str | None = None, same: str | None = None) -> None: ...
def _diffusion(q: float, steps: int) -> None: ...
def _plain() -> None: ...


# Each statistic's signature in a formula.
UNDIRECTED: dict[str, Callable[..., None]] = {
    "alter_degree": _degree,
    "alter_triangles": _plain,
    "alter_diffusion": _diffusion,
}
DIRECTED: dict[str, Callable[..., None]] = {
    "alter_outdegree": _degree,
    "alter_indegree": _degree,
    "ego_indegree": _plain,
    "supported": _plain,
    "reciprocity": _plain,
    "alter_diffusion": _diffusion,
}
_WITHOUT_ARGUMENTS = {
    "alter_triangles": expected.Triangles(),
    "ego_indegree": expected.EgoIndegree(),
    "supported": expected.Supported(),
    "reciprocity": expected.Reciprocity(),
}


def make_statistic(
    call: StatisticCall,
    net: Network,
    directed: bool,
    functions: Functions,
    by_type: Callable[[np.ndarray], Any],
    coded_like: Network,
) -> expected.Statistic:
    """The statistic that a formula calls.

    `by_type` turns a value for each node into one for each type. Categories take their codes from `coded_like`.
    """
    if call.name in functions:
        return custom_statistic(functions[call.name], call, net, directed, by_type, coded_like)

    signature = inspect.signature((DIRECTED if directed else UNDIRECTED)[call.name])
    try:
        given = signature.bind(*call.arguments, **dict(call.options)).arguments
    except TypeError as error:
        usage = ", ".join(f"{name}=..." for name in signature.parameters)
        raise FormulaError(f"In {call.name}(): {error}. Write {call.name}({usage}).") from None
    if call.name in _WITHOUT_ARGUMENTS:
        return _WITHOUT_ARGUMENTS[call.name]
    if call.name == "alter_diffusion":
        q, steps = given["q"], given["steps"]
        if isinstance(q, str) or not isinstance(steps, int) or not 0 < q <= 1 or steps < 1:
            raise FormulaError("alter_diffusion(q, steps) takes a probability and a whole number of steps.")
        return expected.Diffusion(q, steps, directed)

    weight = same = None
    if "weight" in given:
        if not pd.api.types.is_numeric_dtype(values := net._attribute(given["weight"])):
            raise FormulaError(
                f"weight={given['weight']} in {call.name}() holds categories. Use same= for those."
            )
        weight = by_type(values.to_numpy(dtype=float))
    if "same" in given:
        same = by_type(pd.factorize(net._attribute(given["same"]))[0])
    return expected.Degree(weight, same, incoming=call.name == "alter_indegree")
