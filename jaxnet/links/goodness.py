"""Goodness of fit: the observed network against networks drawn from the fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxnet.errors import check_count
from jaxnet.inference.tables import tail_probability
from jaxnet.network import Network
from jaxnet.network.data import Links
from jaxnet.network.gaps import mark_unobserved
from jaxnet.network.measures import path_lengths, structure, ties
from jaxnet.network.pairs import find_keys, pair_keys
from jaxnet.network.triangles import shared_partners
from jaxnet.results.base import Summarised
from jaxnet.results.beside import beside_draws, plot_band, verdict
from jaxnet.results.plots import panels
from jaxnet.results.summary import Summary
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import Seed, as_generator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DISTANCES_PER_DRAW = 2_000_000
_BINS = 14
_READINGS = 20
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
        shown = table.map(lambda value: f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}")
        return Summary.of("Goodness of fit", self._facts, shown.assign(**verdict(table)), ())

    def tidy(self) -> pd.DataFrame:
        """By `statistic` and `value`: the `observed` count, and the `mean`, `lower` and `upper` of the draws."""
        return self._rows.copy()

    def plot(self) -> "Figure":
        """A panel for each distribution, with the draws as a band. Returns the Matplotlib figure."""
        from matplotlib import ticker

        figure, grid = panels(3, (3.7, 2.8))
        for panel, (statistic, counted) in zip(grid, _COUNTED.items(), strict=True):
            rows = self._binned.loc[statistic]
            plot_band(panel, rows.index, rows, self._facts["Range"])
            width = rows.index[1] - rows.index[0] if len(rows) > 1 else 1
            panel.set(xlabel=statistic, ylabel=counted if width == 1 else f"{counted}, in bins of {width:g}")
            panel.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        return figure


def goodness_of_fit(
    net: Network,
    draw: Callable[[np.random.Generator], Network],
    homophily: Sequence[str],
    draws: int,
    seed: Seed,
    level: float,
    more: Mapping[str, Callable[[Network], float]] | None = None,
) -> GoodnessOfFit:
    """Compare `net` with networks from `draw`. `homophily` names node columns whose within-category share counts.

    `more` are further measures of a network, by name.
    """
    check_count("draws", draws, least=2)
    tail_probability(level)  # refuse a wrong level before the work
    rng = as_generator(seed)
    # In a large network, distances are measured from the same sample of nodes in every draw.
    origins = np.random.default_rng(0).permutation(net.n_nodes)[: max(_DISTANCES_PER_DRAW // net.n_nodes, 10)]
    unobserved = pair_keys(net.unobserved_links.source, net.unobserved_links.target)
    codes = {column: pd.factorize(net.attribute(column))[0] for column in homophily}

    def profile(links: Links, keep: np.ndarray) -> tuple[pd.Series, pd.Series]:
        kept = mark_unobserved(net.with_links(links.source[keep], links.target[keep]), unobserved)
        counts, measures = _profile(kept, origins, codes)
        return counts, pd.Series({**measures, **{name: count(kept) for name, count in (more or {}).items()}})

    # A fit takes half a link as a link with probability one half. The observed side averages over such readings,
    # which are the same whatever the seed.
    readings = np.random.default_rng(0).random((_READINGS if net.has_half_links else 1, net.n_links))
    profiles = [profile(net.present_links, chance < net.present_links.value) for chance in readings]
    with progress_bar(draws, None, desc="Drawing networks") as bar:
        for _ in range(draws):
            links = draw(rng).links
            profiles.append(profile(links, find_keys(unobserved, pair_keys(links.source, links.target)) < 0))
            bar.update()
    counts, measures = (pd.concat(each, axis=1, ignore_index=True) for each in zip(*profiles, strict=True))
    counts = counts.fillna(0).sort_index().astype(int)

    def beside(values: pd.DataFrame) -> pd.DataFrame:
        observed = values.iloc[:, : len(readings)].mean(axis=1) if net.has_half_links else values[0]
        return beside_draws(observed, values.iloc[:, len(readings) :].T, level)

    facts: dict[str, object] = {"Drawn networks": draws, "Range": f"{100 * level:g}%"}
    if len(unobserved) > len(net.impossible_keys):
        facts["Unobserved pairs"] = (
            "hidden in the draws too; degrees, isolates and transitivity allow for them"
        )
    return GoodnessOfFit(beside(counts), beside(_in_bins(counts)), beside(measures), facts)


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
