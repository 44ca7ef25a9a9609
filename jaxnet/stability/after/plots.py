"""The spread of coefficients over drawn networks."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from jaxnet.results.plots import panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_draws(coef: pd.DataFrame) -> "Figure":
    """A panel for each column: the density of its draws, a tick for each, their mean, and zero."""
    figure, grid = panels(coef.shape[1], (3.8, 2.8))
    for ax, (term, draws) in zip(grid, coef.items(), strict=True):
        if (spread := draws.std()) > 0:
            values = np.linspace(draws.min() - spread, draws.max() + spread, 200)
            ax.fill_between(values, stats.gaussian_kde(draws, "silverman")(values), alpha=0.3, linewidth=0)
        ax.plot(draws, np.full(len(draws), 0.03), "|", transform=ax.get_xaxis_transform())
        ax.axvline(draws.mean(), color="C0")
        ax.axvline(0, color="0.4", linestyle=":")
        ax.set(
            title=plain(term), xlabel=f"mean {draws.mean():.3g} over {len(draws):,} draws", yticks=[], ylim=0
        )
        ax.locator_params("x", nbins=5)
        ax.spines["left"].set_visible(False)
    return figure
