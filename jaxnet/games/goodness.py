"""Goodness of fit: the observed network against networks drawn from the fit."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxnet.errors import check_count
from jaxnet.games.draw import draw_network
from jaxnet.network import Network
from jaxnet.network.network import Links
from jaxnet.network.pairs import find_keys, pair_keys, split_keys
from jaxnet.numerics.precision import in_float64
from jaxnet.numerics.random import Seed, as_generator
from jaxnet.results.inference import tail_probability
from jaxnet.results.plots import panels
from jaxnet.terms.statistics.triangles import shared_partners

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxnet.games.result import GameFit

_DISTANCES_PER_DRAW = 2_000_000
_COUNTED = {"degree": "nodes", "shared partners": "links", "distance": "ordered pairs"}


@dataclass(frozen=True, eq=False, repr=False)
class GoodnessOfFit:
    """Counts of nodes by degree, of links by shared partners, and of connected pairs by distance.

    Degrees are outward and distances follow directions; shared partners ignore them.
    """

    _rows: pd.DataFrame

    def tidy(self) -> pd.DataFrame:
        """By `statistic` and `value`: the `observed` count, and the `mean`, `lower` and `upper` of the draws."""
        return self._rows.copy()

    def plot(self) -> "Figure":
        """A panel for each statistic, with the draws as a band. Returns the Matplotlib figure."""
        from matplotlib import ticker

        figure, grid = panels(3, (3.7, 2.8))
        for panel, (statistic, counted) in zip(grid, _COUNTED.items(), strict=True):
            rows = self._rows.loc[statistic]
            panel.fill_between(rows.index, rows["lower"], rows["upper"], alpha=0.25, linewidth=0)
            panel.plot(rows.index, rows["mean"], label="drawn from the fit")
            panel.plot(rows.index, rows["observed"], "k.-", linewidth=1, label="observed")
            panel.set(xlabel=statistic, ylabel=counted)
            panel.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        grid[1].legend(frameon=False)
        return figure

    def __repr__(self) -> str:
        return self._rows.round(1).to_string()

    def _repr_html_(self) -> str:
        return self._rows.round(1).to_html(border=0)


@in_float64
def goodness_of_fit(fit: "GameFit", draws: int, seed: Seed, level: float) -> GoodnessOfFit:
    """See `GameFit.goodness_of_fit`."""
    check_count("draws", draws, least=2)
    net, rng, tail = fit.network, as_generator(seed), tail_probability(level)
    # In a large network, distances are measured from the same sample of nodes in every draw.
    origins = rng.permutation(net.n_nodes)[: max(_DISTANCES_PER_DRAW // net.n_nodes, 10)]
    unobserved, sigma = pair_keys(net._unobserved.source, net._unobserved.target), fit._probability("link")

    def as_surveyed(drawn: Network) -> Network:
        seen = find_keys(unobserved, pair_keys(drawn._links.source, drawn._links.target)) < 0
        return replace(drawn, _links=drawn._links.where(seen))

    networks = (as_surveyed(draw_network(rng, fit._fitted[0], sigma)) for _ in range(draws))
    # The fit takes half a link as a link with probability one half, and so must the comparison.
    observed = replace(net, _links=net._present.where(rng.random(net.n_links) < net._present.value))
    counts = pd.concat(
        [_profile(observed, origins), *(_profile(drawn, origins) for drawn in networks)], axis=1
    )
    counts = counts.fillna(0).sort_index()
    drawn = counts.to_numpy()[:, 1:]
    lower, upper = np.quantile(drawn, [tail, 1 - tail], axis=1)
    columns = {
        "observed": counts.iloc[:, 0].astype(int),
        "mean": drawn.mean(axis=1),
        "lower": lower,
        "upper": upper,
    }
    return GoodnessOfFit(pd.DataFrame(columns, index=counts.index))


def _profile(net: Network, origins: np.ndarray) -> pd.Series:
    """The three distributions."""
    from scipy.sparse import csgraph  # slow to import

    adjacency, links = net.sparse_adjacency(), net._present
    ties = np.unique(
        pair_keys(np.minimum(links.source, links.target), np.maximum(links.source, links.target))
    )
    distances = csgraph.shortest_path(adjacency, method="D", unweighted=True, indices=origins)
    values = {
        "degree": np.diff(adjacency.indptr),
        "shared partners": shared_partners(Links(*split_keys(ties), np.ones(len(ties))), net.n_nodes),
        "distance": distances[np.isfinite(distances) & (distances > 0)],
    }
    counts = {name: pd.Series(np.bincount(each.astype(int), minlength=2)) for name, each in values.items()}
    return pd.concat(counts, names=["statistic", "value"]).drop(("distance", 0))
