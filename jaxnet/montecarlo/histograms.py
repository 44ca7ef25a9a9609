"""Histograms of standardised estimates, which are standard normal if the theory holds."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxnet.results.plots import panels

_REACH = 4.0  # one scale for all panels; a draw beyond it is counted in the corner


def histograms(standardised: pd.DataFrame, failures: int, bins: int) -> Figure:
    """One panel for each column."""
    count, terms = standardised.shape
    figure, axes = panels(terms, (2.8, 2.3), across=4, sharey=True)
    edges, grid = np.linspace(-_REACH, _REACH, bins + 1), np.linspace(-_REACH, _REACH, 201)
    for ax, (term, z) in zip(axes, standardised.items(), strict=True):
        ax.hist(z, edges.tolist(), weights=np.full(count, 1 / (count * (edges[1] - edges[0]))), alpha=0.6)
        ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="black", linewidth=1)
        ax.set_title(textwrap.fill(str(term), 32), fontsize="medium", parse_math=False)
        facts = f"mean {z.mean():.2f}\nsd {z.std():.2f}"
        if outside := int((z.abs() > _REACH).sum()):
            facts += f"\n{outside:,} beyond ±{_REACH:g}"
        ax.text(0.02, 0.98, facts, transform=ax.transAxes, va="top", fontsize="small")
    axes[0].set_ylim(0, 1.3 * axes[0].get_ylim()[1])  # room for the labels, above the bars
    figure.supxlabel(
        f"(estimate - truth) / se in {count:,} replications; {failures:,} more failed"
        if failures
        else f"(estimate - truth) / se in {count:,} replications; none failed",
        fontsize="medium",
    )
    return figure
