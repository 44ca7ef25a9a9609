"""What was observed, beside what a fit draws: one table, its verdict and its picture."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxnet.inference.tables import tail_probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def beside_draws(observed: pd.Series, drawn: pd.DataFrame, level: float) -> pd.DataFrame:
    """Each `observed` number with the `mean`, `lower` and `upper` of its column in `drawn`."""
    tail = tail_probability(level)
    limits = {"lower": drawn.quantile(tail), "upper": drawn.quantile(1 - tail)}
    return pd.DataFrame({"observed": observed, "mean": drawn.mean(), **limits})


def verdict(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """A column that says where the model is too high or too low, for `assign`."""
    outside = [table["observed"] < table["lower"], table["observed"] > table["upper"]]
    return {"the model is": np.select(outside, ["too high", "too low"], "")}


def plot_band(panel: "Axes", x: Any, table: pd.DataFrame, coverage: object) -> None:
    """The observed curve over the band of the draws. A figure's first panel brings the legend."""
    panel.fill_between(
        x, table["lower"], table["upper"], alpha=0.25, linewidth=0, label=f"{coverage} of the draws"
    )
    panel.plot(x, table["mean"], label="mean of the draws")
    panel.plot(x, table["observed"], "k.-", linewidth=1, label="observed")
    if not panel.figure.legends:
        panel.figure.legend(
            *panel.get_legend_handles_labels(), frameon=False, ncols=3, loc="outside upper center"
        )
