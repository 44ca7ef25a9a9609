"""How the regressors change with each attribute of the nodes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import FormulaError, listing, suggestion, warn
from jaxnet.peers.specification import System
from jaxnet.runtime.limits import require_memory

_Contrast = tuple[str, str, pd.Series, pd.Series, float | None]


class Change(NamedTuple):
    """The derivative of each node's columns in its `own` attribute, and in that of all its `peers`.

    For a change between two levels, `ends` may hold the columns with each node alone at the first, and those with
    all nodes at the first and at the second.
    """

    own: Float[np.ndarray, "n p"]
    peers: Float[np.ndarray, "n p"]
    ends: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None


def attribute_changes(
    system: System, chosen: str | Sequence[str] | None, discrete: bool
) -> dict[str, Change]:
    """A change for each number, and for each category against the first, through every term that holds it."""
    data, net = system.attributes(system.net), system.net
    stepwise = {name for formula in system.formulas for name in formula.stepwise}
    names = list(data) if chosen is None else [chosen] if isinstance(chosen, str) else list(chosen)
    contrasts: list[_Contrast] = []
    for name in names:
        if name not in data:
            raise FormulaError(f"The formulas hold no attribute {name!r}. {suggestion(name, data)}")
        contrasts += _contrasts(name, data[name], name in stepwise, discrete)
    if not contrasts:
        raise FormulaError(
            f"No attribute has a marginal effect here. The formulas hold {listing(data) or 'none'}."
        )
    require_memory(
        (40.0 if discrete else 16.0) * len(contrasts) * net.n_nodes * len(system.reduced),
        "Marginal effects",
        "Name fewer attributes.",
    )

    def change(name: str, low: pd.Series, high: pd.Series, step: float | None) -> Change:
        def columns(values: pd.Series, *sides: str) -> np.ndarray:
            return system.columns(net, system.mean, **{side: {name: values} for side in sides})

        own, peers = ((columns(high, side) - columns(low, side)) / (step or 1) for side in ("own", "peers"))
        if step or not discrete:
            return Change(own, peers)
        ends = columns(low, "own"), columns(low, "own", "peers"), columns(high, "own", "peers")
        return Change(own, peers, ends)

    return {contrast[0]: change(*contrast[1:]) for contrast in contrasts}


def _contrasts(name: str, values: pd.Series, stepwise: bool, discrete: bool) -> Iterator[_Contrast]:
    """Each row's label and attribute, the two settings to compare, and their distance, for a derivative."""
    numeric = pd.api.types.is_numeric_dtype(values)
    levels = np.unique(values) if numeric else values.cat.categories

    def everyone(level: object) -> pd.Series:
        return pd.Series(level, index=values.index, dtype=values.dtype)

    if numeric and (np.array_equal(levels, [0, 1]) or (discrete and len(levels) == 2 and not stepwise)):
        yield name, name, everyone(levels[0]), everyone(levels[1]), None
    elif numeric and not stepwise:
        # The step stays within the data's range: a logarithm or a spline may not be defined beyond it.
        step = 1e-7 * (levels[-1] - levels[0]) or 1e-7
        low = np.clip(values - step / 2, levels[0], max(levels[-1] - step, levels[0]))
        yield name, name, low, np.minimum(low + step, max(levels[-1], levels[0] + step)), step
    elif numeric and (levels != np.round(levels)).any():
        warn(
            f"Left out {name!r}, whose terms jump and have no derivative. Compare predictions instead.",
            "no-derivative",
        )
    else:
        for level in levels[1:]:
            yield f"{name}[T.{level}]", name, everyone(levels[0]), everyone(level), None
