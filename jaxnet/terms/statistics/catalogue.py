"""Which statistics a link game accepts, and how a call in a formula becomes one."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxnet.errors import FormulaError
from jaxnet.network import Network
from jaxnet.terms.expression import StatisticCall
from jaxnet.terms.statistics import expected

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
) -> expected.Statistic:
    """The statistic that a formula calls. `by_type` turns a value for each node into one for each type."""
    if call.name in functions:
        function = _Bound(functions[call.name], call)
        columns = [_numbers_or_codes(net._attribute(column)) for column in call.columns]
        _check_separable(function, columns, net, directed)
        return expected.Custom(tuple(map(by_type, columns)), function, tuple(net._group_sizes.tolist()))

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


@dataclass(frozen=True)
class _Bound:
    """A user's function with the formula's numbers filled in. Equal ones share compiled code."""

    function: Callable[..., Array]
    call: StatisticCall

    def __call__(self, adjacency: Array, *columns: Array) -> Array:
        remaining = iter(columns)
        arguments = [next(remaining) if isinstance(value, str) else value for value in self.call.arguments]
        options = {
            key: next(remaining) if isinstance(value, str) else value for key, value in self.call.options
        }
        return self.function(adjacency, *arguments, **options)


def _numbers_or_codes(values: pd.Series) -> np.ndarray:
    numeric = pd.api.types.is_numeric_dtype(values)
    return values.to_numpy(dtype=float) if numeric else pd.factorize(values, sort=True)[0].astype(float)


def _check_separable(function: _Bound, columns: list[np.ndarray], net: Network, directed: bool) -> None:
    """Refuse a function whose value for (i, j) moves with i's own links (Assumption 3 of Comola and Dekel)."""
    members = max(net._members, key=len)
    size, name = len(members), function.call.name
    sigma = np.random.default_rng(0).random((size, size)) * (1 - np.eye(size))
    sigma = sigma if directed else (sigma + sigma.T) / 2
    changed = sigma.copy()
    changed[0] /= 2
    changed[:, 0] /= 1 if directed else 2
    with jax.ensure_compile_time_eval(), jax.numpy_rank_promotion("allow"):
        before, after = (
            np.asarray(function(*map(jax.device_put, [matrix, *(column[members] for column in columns)])))
            for matrix in (sigma, changed)
        )
    if before.shape != sigma.shape:
        raise FormulaError(
            f"The statistic {name}() returned shape {before.shape} for {size} nodes. Return an n x n matrix "
            "whose entry (i, j) is the value for ego i and alter j."
        )
    rounding = 100 * np.finfo(before.dtype).eps * np.abs(before[0, 1:]).max(initial=0)
    if np.abs(before - after)[0, 1:].max(initial=0) > rounding:
        raise FormulaError(
            f"The statistic {name}() is not separable: its value for (i, j) depends on i's own links, so i's "
            "choices cannot be taken one at a time. Compute it on the network without i."
        )
