"""How the regressors change with each attribute of the nodes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import FormulaError, listing, suggestion, warn
from jaxnet.peers.specification import System
from jaxnet.runtime.limits import require_memory

_Contrast = tuple[str, str, pd.Series, pd.Series, float]


class Change(NamedTuple):
    """The derivative of each node's columns in its `own` attribute, and in that of all its `peers`."""

    own: Float[np.ndarray, "n p"]
    peers: Float[np.ndarray, "n p"]


def attribute_changes(system: System, chosen: str | Sequence[str] | None) -> dict[str, Change]:
    """A change for each number, and for each category against the first, through every term that holds it."""
    data, net = system.attributes(system.net), system.net
    stepwise = {name for formula in system.formulas for name in formula.stepwise}
    names = list(data) if chosen is None else [chosen] if isinstance(chosen, str) else list(chosen)
    contrasts: list[_Contrast] = []
    for name in names:
        if name not in data:
            raise FormulaError(f"The formulas hold no attribute {name!r}. {suggestion(name, data)}")
        contrasts += _contrasts(name, data[name], name in stepwise)
    if not contrasts:
        raise FormulaError(
            f"No attribute has a marginal effect here. The formulas hold {listing(data) or 'none'}."
        )
    require_memory(
        16.0 * len(contrasts) * net.n_nodes * len(system.reduced),
        "Marginal effects",
        "Name fewer attributes.",
    )

    def columns(side: str, name: str, values: pd.Series) -> np.ndarray:
        return system.columns(net, system.mean, **{side: {name: values}})

    return {
        label: Change(
            *((columns(side, name, high) - columns(side, name, low)) / step for side in Change._fields)
        )
        for label, name, low, high, step in contrasts
    }


def _contrasts(name: str, values: pd.Series, stepwise: bool) -> Iterator[_Contrast]:
    """Each row's label and attribute, the two settings to compare, and the distance between them."""
    numeric = pd.api.types.is_numeric_dtype(values)
    levels = np.unique(values) if numeric else values.cat.categories

    def everyone(level: object) -> pd.Series:
        return pd.Series(level, index=values.index, dtype=values.dtype)

    if numeric and np.array_equal(levels, [0, 1]):
        yield name, name, everyone(0), everyone(1), 1.0
    elif numeric and not stepwise:
        # The step stays within the data's range: a logarithm or a spline may not be defined beyond it.
        step = 1e-7 * (levels[-1] - levels[0]) or 1e-7
        low = np.clip(values - step / 2, levels[0], max(levels[-1] - step, levels[0]))
        yield name, name, low, np.minimum(low + step, max(levels[-1], levels[0] + step)), step
    elif numeric and (levels != np.round(levels)).any():
        warn(f"Left out {name!r}, whose terms jump and have no derivative. Compare predictions instead.")
    else:
        for level in levels[1:]:
            yield f"{name}[T.{level}]", name, everyone(levels[0]), everyone(level), 1.0
