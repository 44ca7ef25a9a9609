"""Histograms of standardised estimates, which are standard normal if the theory holds."""

import textwrap

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

_REACH = 4.0  # one scale for all panels; a draw beyond it is counted in the corner
_PANELS_IN_A_ROW = 4


def histograms(standardised: pd.DataFrame, failures: int, bins: int) -> Figure:
    """One panel for each column."""
    count, terms = standardised.shape
    rows = -(-terms // _PANELS_IN_A_ROW)
    columns = -(-terms // rows)
    size = (max(2.8 * columns, 5), 2.3 * rows + 0.5)
    figure, axes = plt.subplots(rows, columns, figsize=size, sharey=True, squeeze=False, layout="constrained")
    edges, grid = np.linspace(-_REACH, _REACH, bins + 1), np.linspace(-_REACH, _REACH, 201)
    for ax, (term, z) in zip(axes.flat, standardised.items(), strict=False):
        ax.hist(z, edges, weights=np.full(count, 1 / (count * (edges[1] - edges[0]))), alpha=0.6)
        ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="black", linewidth=1)
        ax.set_title(textwrap.fill(str(term), 32), fontsize="medium", parse_math=False)
        ax.spines[["top", "right"]].set_visible(False)
        facts = f"mean {z.mean():.2f}\nsd {z.std():.2f}"
        if outside := int((z.abs() > _REACH).sum()):
            facts += f"\n{outside:,} beyond ±{_REACH:g}"
        ax.text(0.02, 0.98, facts, transform=ax.transAxes, va="top", fontsize="small")
    for ax in axes.flat[terms:]:
        ax.remove()
    figure.supxlabel(
        f"(estimate - truth) / se in {count:,} replications; {failures:,} more failed"
        if failures
        else f"(estimate - truth) / se in {count:,} replications; none failed",
        fontsize="medium",
    )
    return figure
