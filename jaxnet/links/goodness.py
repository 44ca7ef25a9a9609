"""Goodness of fit: the observed network against networks drawn from the fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxnet.errors import check_count
from jaxnet.inference.tables import tail_probability
from jaxnet.network import Network
from jaxnet.network.data import Links
from jaxnet.network.measures import path_lengths, structure, ties
from jaxnet.network.pairs import find_keys, pair_keys
from jaxnet.network.triangles import shared_partners
from jaxnet.results.base import Summarised
from jaxnet.results.plots import panels
from jaxnet.results.summary import Summary
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import Seed, as_generator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DISTANCES_PER_DRAW = 2_000_000
_BINS = 14
_COUNTED = {"degree": "nodes", "shared partners": "links", "distance": "ordered pairs"}


@dataclass(frozen=True, eq=False, repr=False)
class GoodnessOfFit(Summarised):
    """The observed network beside networks drawn from a fit, in a few numbers and in three distributions.

    Those count nodes by degree, links by shared partners, and connected pairs by distance. Degrees are outward
    and distances follow directions; shared partners and transitivity ignore them.
    """

    _rows: pd.DataFrame
    _binned: pd.DataFrame = field(default_factory=pd.DataFrame)
    _measures: pd.DataFrame = field(default_factory=pd.DataFrame)
    _facts: dict[str, object] = field(default_factory=dict)

    def measures(self) -> pd.DataFrame:
        """The table of `summary()`: each `observed` number, and the `mean`, `lower` and `upper` of the draws."""
        return self._measures.copy()

    def summary(self) -> Summary:
        """Degree spread, isolates, mutual pairs, transitivity, homophily and distances, each beside its range."""
        table = self._measures
        verdict = np.select(
            [table["observed"] < table["lower"], table["observed"] > table["upper"]],
            ["too high", "too low"],
            "",
        )
        shown = table.map(lambda value: f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}")
        return Summary.of("Goodness of fit", self._facts, shown.assign(**{"the model is": verdict}), ())

    def tidy(self) -> pd.DataFrame:
        """By `statistic` and `value`: the `observed` count, and the `mean`, `lower` and `upper` of the draws."""
        return self._rows.copy()

    def plot(self) -> "Figure":
        """A panel for each distribution, with the draws as a band. Returns the Matplotlib figure."""
        from matplotlib import ticker

        figure, grid = panels(3, (3.7, 2.8))
        for panel, (statistic, counted) in zip(grid, _COUNTED.items(), strict=True):
            rows = self._binned.loc[statistic]
            band = f"{self._facts['Range']} of the draws"
            panel.fill_between(rows.index, rows["lower"], rows["upper"], alpha=0.25, linewidth=0, label=band)
            panel.plot(rows.index, rows["mean"], label="mean of the draws")
            panel.plot(rows.index, rows["observed"], "k.-", linewidth=1, label="observed")
            width = rows.index[1] - rows.index[0] if len(rows) > 1 else 1
            panel.set(xlabel=statistic, ylabel=counted if width == 1 else f"{counted}, in bins of {width:g}")
            panel.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        figure.legend(
            *grid[0].get_legend_handles_labels(), frameon=False, ncols=3, loc="outside upper center"
        )
        return figure


def goodness_of_fit(
    net: Network,
    draw: Callable[[np.random.Generator], Network],
    homophily: Sequence[str],
    draws: int,
    seed: Seed,
    level: float,
) -> GoodnessOfFit:
    """Compare `net` with networks from `draw`. `homophily` names node columns whose within-category share counts."""
    check_count("draws", draws, least=2)
    rng, tail = as_generator(seed), tail_probability(level)
    # In a large network, distances are measured from the same sample of nodes in every draw.
    origins = rng.permutation(net.n_nodes)[: max(_DISTANCES_PER_DRAW // net.n_nodes, 10)]
    unobserved = pair_keys(net.unobserved_links.source, net.unobserved_links.target)
    codes = {column: pd.factorize(net.attribute(column))[0] for column in homophily}

    def profile(links: Links, keep: np.ndarray) -> tuple[pd.Series, pd.Series]:
        return _profile(net.with_links(links.source[keep], links.target[keep]), origins, codes)

    # A fit takes half a link as a link with probability one half, and so must the comparison.
    profiles = [profile(net.present_links, rng.random(net.n_links) < net.present_links.value)]
    with progress_bar(draws, None, desc="Drawing networks") as bar:
        for _ in range(draws):
            links = draw(rng).links
            profiles.append(profile(links, find_keys(unobserved, pair_keys(links.source, links.target)) < 0))
            bar.update()
    counts, measures = (pd.concat(each, axis=1, ignore_index=True) for each in zip(*profiles, strict=True))
    counts = counts.fillna(0).sort_index().astype(int)
    facts: dict[str, object] = {"Drawn networks": draws, "Range": f"{100 * level:g}%"}
    return GoodnessOfFit(
        _ranges(counts, tail), _ranges(_in_bins(counts), tail), _ranges(measures, tail), facts
    )


def _ranges(values: pd.DataFrame, tail: float) -> pd.DataFrame:
    """The first column, which is the observed one, beside the mean and the limits of the others."""
    drawn = values.iloc[:, 1:]
    limits = {"lower": drawn.quantile(tail, axis=1), "upper": drawn.quantile(1 - tail, axis=1)}
    return pd.DataFrame({"observed": values[0], "mean": drawn.mean(axis=1), **limits})


def _in_bins(counts: pd.DataFrame) -> pd.DataFrame:
    """Each distribution in so few bins that a plot shows its shape, and not its noise."""
    keys = counts.index.to_frame()
    width = keys.groupby(level="statistic")["value"].transform("max") // _BINS + 1
    return counts.groupby([keys["statistic"], keys["value"] // width * width + (width - 1) / 2]).sum()


def _profile(net: Network, origins: np.ndarray, codes: dict[str, np.ndarray]) -> tuple[pd.Series, pd.Series]:
    """The three distributions, and the numbers of the summary."""
    adjacency, links = net.sparse_adjacency(), net.present_links
    distances = path_lengths(adjacency, directed=True, origins=origins)
    values = {
        "degree": np.diff(adjacency.indptr),
        "shared partners": shared_partners(ties(net), net.n_nodes),
        "distance": distances[np.isfinite(distances) & (distances > 0)],
    }
    counts = {name: pd.Series(np.bincount(each.astype(int), minlength=2)) for name, each in values.items()}
    alike = {f"links within {name}": code[links.source] == code[links.target] for name, code in codes.items()}
    means = {
        name: each.mean() if len(each) else np.nan
        for name, each in {**alike, "mean distance": values["distance"]}.items()
    }
    reachable = len(values["distance"]) / max(np.sum(net.group_sizes[net.group_codes[origins]] - 1), 1)
    measures = structure(net, values["shared partners"]) | means | {"share of pairs connected": reachable}
    return pd.concat(counts, names=["statistic", "value"]).drop(("distance", 0)), pd.Series(
        measures, dtype=float
    )
