"""A picture of a network. Matplotlib is imported only when one is drawn."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxnet.errors import DataError
from jaxnet.network.assign import per_node
from jaxnet.network.data import NetworkData
from jaxnet.network.placement import Places, layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ARROWS = 1000  # beyond this, arrowheads hide the links
_MISSING = "0.85"


def plain(text: object) -> str:
    """A label that Matplotlib shows as it is written, where a pair of dollar signs would start mathematics."""
    return str(text).replace("$", r"\$")


def draw(net: NetworkData, ax: "Axes | None", *, color: Any, size: Any, labels: bool, seed: int) -> "Axes":
    """See `Network.plot`."""
    from matplotlib import pyplot

    shades, weights = _values(net, color, "color"), _values(net, size, "size")
    area = np.full(net.n_nodes, usual := np.clip(6000 / net.n_nodes, 4, 120))

    def area_of(weight: Any) -> Any:
        return usual * (0.25 + 2.75 * weight / (np.max(np.asarray(weights, float)) or 1))

    if weights is not None:
        if not pd.api.types.is_numeric_dtype(weights) or not (weights >= 0).all():
            raise DataError("size= needs a number, zero or more, for every node. Choose another column.")
        area = area_of(weights.to_numpy(dtype=float))
    places, captions = layout(net, seed)

    if ax is None:
        ax = pyplot.subplots(figsize=(7, 6), layout="constrained")[1]
    _draw_links(ax, net, places)
    _draw_nodes(ax, places, area, shades)
    if weights is not None:
        _size_legend(ax, weights, area_of)
    if labels:
        for place, id, radius in zip(places, net.nodes.index, np.sqrt(area) / 2, strict=True):
            ax.annotate(
                plain(id), place, (0, radius + 1), textcoords="offset points", ha="center", fontsize=7
            )
    if net.group is not None:
        for place, name in zip(captions, net.group_labels, strict=True):
            ax.annotate(plain(f"{net.group} {name}"), place, ha="center", va="bottom", fontsize=8)
        ax.update_datalim(captions)
    ax.set_aspect("equal")
    ax.set_axis_off()
    ax.autoscale_view()
    return ax


def _size_legend(ax: "Axes", weights: pd.Series, area_of: Callable[[float], float]) -> None:
    """The least, the median and the greatest size. It leaves the axes' own legend to the colours."""
    from matplotlib.legend import Legend
    from matplotlib.lines import Line2D

    shown = np.unique(np.quantile(weights.to_numpy(dtype=float), [0, 0.5, 1], method="nearest"))
    dots = [
        Line2D([], [], linestyle="", marker="o", color="0.5", markersize=area_of(each) ** 0.5)
        for each in shown
    ]
    title = "" if weights.name is None else plain(weights.name)
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 3, "frameon": False}
    ax.add_artist(Legend(ax, dots, [f"{each:,.4g}" for each in shown], title=title, **place)).set_clip_on(
        False
    )


def _values(net: NetworkData, value: Any, option: str) -> pd.Series | None:
    if value is None or isinstance(value, str):
        return None if value is None else net.nodes[net.node_column(value)]
    return pd.Series(per_node(value, net.nodes, option), net.nodes.index, name=getattr(value, "name", None))


def _draw_links(ax: "Axes", net: NetworkData, places: Places) -> None:
    from matplotlib.collections import LineCollection

    links = net.present_links
    start, end = places[links.source], places[links.target]
    width = np.clip(15 / np.sqrt(net.n_links + 1), 0.25, 1)
    style: dict[str, Any] = {"color": "0.55", "alpha": 0.7, "zorder": 1}
    ax.add_collection(
        LineCollection(list(np.stack([start, end], axis=1)), linewidths=width * links.value, **style)
    )
    if net.directed and 0 < net.n_links <= _MOST_ARROWS:
        heading = (end - start) / np.maximum(np.hypot(*(end - start).T), 1e-9)[:, None]
        head: dict[str, Any] = {"headwidth": 5, "headlength": 7, "headaxislength": 7, "width": 0.002 * width}
        at = start + 0.65 * (end - start)  # short of the node, which would cover it
        ax.quiver(*at.T, *heading.T, angles="xy", pivot="mid", scale=1 / (0.014 * width), **head, **style)


def _draw_nodes(ax: "Axes", places: Places, area: np.ndarray, shades: pd.Series | None) -> None:
    from matplotlib import colormaps

    def dots(which: Any, **style: Any) -> Any:
        x, y = places[which].T
        return ax.scatter(x, y, s=area[which], edgecolors="white", linewidths=0.3, zorder=2, **style)

    if shades is None:
        dots(slice(None), color="C0")
        return
    title, handles = "" if shades.name is None else plain(shades.name), {}
    codes, levels = pd.factorize(shades, sort=True)
    if pd.api.types.is_numeric_dtype(shades) and (len(levels) > 10 or (levels.astype(float) % 1).any()):
        scale = dots(codes >= 0, c=shades[codes >= 0].to_numpy(dtype=float))
        ax.figure.colorbar(scale, ax=ax, label=title, shrink=0.6)
    elif len(levels) > 20:
        dots(codes >= 0, c=codes[codes >= 0], cmap="turbo")  # too many for a legend
    else:
        palette = colormaps["tab10" if len(levels) <= 10 else "tab20"]
        for code, level in enumerate(levels):
            name = int(level) if isinstance(level, float) else level
            handles[dots(codes == code, color=palette(code))] = plain(name)
    if (codes < 0).any():
        handles[dots(codes < 0, color=_MISSING)] = "missing"
    if handles:
        legend = ax.legend(
            handles, handles.values(), title=title, frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
        )
        for handle in filter(None, legend.legend_handles):
            handle.update({"sizes": [40]})
