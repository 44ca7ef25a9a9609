"""The coefficient plot, and what every plot shares. Matplotlib is imported only when something is drawn."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxnet.inference.tables import chosen_terms
from jaxnet.network.drawing import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["axes", "panels", "plain", "plot_coefficients"]

_MARKERS = "osD^vP"  # so that fits stay apart in black and white


def axes(ax: "Axes | None" = None, size: tuple[float, float] = (6.4, 4.0)) -> "Axes":
    """The caller's axes, or new ones on a figure of this size in inches."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(
    count: int, size: tuple[float, float], across: int = 3, sharey: bool = False
) -> tuple["Figure", list["Axes"]]:
    """A figure with this many panels, each of `size` in inches, in even rows of at most `across`."""
    from matplotlib import pyplot

    rows = -(-count // across)
    columns = -(-count // rows)
    inches = max(size[0] * columns, 5), size[1] * rows + 0.4
    figure, grid = pyplot.subplots(
        rows, columns, figsize=inches, squeeze=False, layout="constrained", sharey=sharey
    )
    for ax in grid.flat[count:]:
        ax.remove()
    for ax in grid.flat[:count]:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def plot_coefficients(
    tables: Mapping[str, pd.DataFrame], ax: "Axes | None", terms: Sequence[str] | None, level: float
) -> "Axes":
    """One row for each term, with a point and an interval from each of these named `tidy` tables."""
    known = list(dict.fromkeys(term for table in tables.values() for term in table.index))
    slopes = [term for term in known if not term.endswith("Intercept")]
    terms = (slopes or known) if terms is None else chosen_terms(terms, known)
    ax = axes(ax, (6.4, 1.3 + len(terms) * (0.2 + 0.13 * len(tables))))
    ax.axvline(0, color="0.6", linewidth=0.8)
    limits = pd.concat(
        [table.reindex(terms)[["estimate", "lower", "upper"]] for table in tables.values()]
    ).to_numpy()
    finite = np.append(limits[np.isfinite(limits)], 0)
    # An unbounded interval runs past everything else, and ends in an arrow.
    edges = np.array([finite.min(), finite.max()]) + np.array([-0.15, 0.15]) * (np.ptp(finite) or 1)
    points = []
    for number, table in enumerate(tables.values()):
        shown, color = table.reindex(terms), f"C{number}"
        height = np.arange(len(terms)) + (number - (len(tables) - 1) / 2) * min(0.22, 0.7 / len(tables))
        ax.hlines(height, *(shown[end].clip(*edges) for end in ("lower", "upper")), color=color, linewidth=2)
        for end, edge, arrow in zip(("lower", "upper"), edges, "<>", strict=True):
            if len(open_rows := height[np.isinf(shown[end])]):
                ax.plot(np.full(len(open_rows), edge), open_rows, arrow, color=color, markersize=7)
        points += ax.plot(
            shown["estimate"].mask(np.isinf(shown.get("se", 0)) & (shown["estimate"] == 0)),  # not identified
            height,
            _MARKERS[number % len(_MARKERS)],
            color=color,
            markersize=4,
            markerfacecolor="white",
        )
    ax.set_yticks(range(len(terms)), map(plain, terms))
    ax.set_ylim(len(terms) - 0.5, -0.5)
    ax.set_xlabel(
        f"Estimate and {100 * level:g}% interval" + "; an arrow means no limit" * bool(np.isinf(limits).any())
    )
    if len(tables) > 1:
        ax.legend(
            points,
            map(plain, tables),
            frameon=False,
            ncols=min(len(tables), 3),
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
        )
    return ax
