"""Observed outcomes beside outcomes drawn from a fit."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import check_count
from jaxnet.inference.tables import tail_probability
from jaxnet.numerics.grouped import sum_by
from jaxnet.peers.specification import System
from jaxnet.results.base import Summarised
from jaxnet.results.beside import beside_draws, plot_band, verdict
from jaxnet.results.plots import panels, plain
from jaxnet.results.summary import Summary
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import Seed, as_generator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINS = 5


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OutcomeGoodness(Summarised):
    """How outcomes spread over the network, in the data and in draws from the fit."""

    _measures: pd.DataFrame
    _curves: pd.DataFrame
    _facts: dict[str, object]

    def tidy(self) -> pd.DataFrame:
        """By `outcome` and `measure`: the `observed` value, and the `mean`, `lower` and `upper` of the draws."""
        return self._measures.copy()

    def summary(self) -> Summary:
        """Each measure beside its range in the draws, and whether the model makes it too high or too low."""
        table = self.tidy().assign(**verdict(self._measures))
        table.index = [f"{outcome}: {measure}" for outcome, measure in table.index]
        return Summary.of("Goodness of fit", self._facts, table, ())

    def plot(self) -> "Figure":
        """For each outcome, its mean against the peers' mean, with the draws as a band. Returns the figure."""
        outcomes = self._measures.index.unique("outcome")
        figure, grid = panels(len(outcomes), (3.7, 2.8))
        for panel, outcome in zip(grid, outcomes, strict=True):
            rows = self._curves[self._curves["outcome"] == outcome]
            plot_band(panel, rows["peers"], rows, self._facts["Range"])
            panel.set(xlabel=f"peers' mean of {plain(outcome)}", ylabel=f"own mean of {plain(outcome)}")
        return figure


def goodness_of_fit(
    system: System,
    observed: Float[np.ndarray, "n r"],
    draw: Callable[[np.random.Generator], Float[np.ndarray, "n r"]],
    draws: int,
    seed: Seed,
    level: float,
    progress: bool | None,
) -> OutcomeGoodness:
    """Compare `observed` with outcomes from `draw`, over the nodes whose outcome is known."""
    check_count("draws", draws, least=2)
    tail_probability(level)
    generator = as_generator(seed)
    profiles = [_Profile(system, values) for values in observed.T]

    def measures(values: Float[np.ndarray, "n r"]) -> dict[tuple[str, str], float]:
        found = {
            (outcome, name): value
            for outcome, profile, column in zip(system.outcomes, profiles, values.T, strict=True)
            for name, value in profile.measures(column).items()
        }
        for a, b in itertools.combinations(range(len(profiles)), 2):
            both = profiles[a].known & profiles[b].known
            found[system.outcomes[a], f"correlation with {system.outcomes[b]}"] = _correlation(
                *values[both].T[[a, b]]
            )
        return found

    def curves(values: Float[np.ndarray, "n r"]) -> np.ndarray:
        return np.concatenate([each.curve(column) for each, column in zip(profiles, values.T, strict=True)])

    samples = (draw(generator) for _ in progress_bar(draws, progress, iterable=range(draws), unit="draw"))
    drawn, bands = zip(*((measures(values), curves(values)) for values in samples), strict=True)

    seen = pd.Series(measures(observed)).rename_axis(["outcome", "measure"])
    table = beside_draws(
        seen, pd.DataFrame([list(each.values()) for each in drawn], columns=seen.index), level
    )
    points = beside_draws(pd.Series(curves(observed)), pd.DataFrame(np.array(bands)), level).assign(
        outcome=np.repeat(system.outcomes, [len(each.centres) for each in profiles]),
        peers=np.concatenate([each.centres for each in profiles]),
    )
    facts: dict[str, object] = {"Draws": draws, "Range": f"{100 * level:g}%"}
    return OutcomeGoodness(_measures=table[seen.notna()].loc[system.outcomes], _curves=points, _facts=facts)


class _Profile:
    """The measures of one outcome. Its observed values fix who counts, and the bins of the peers' mean."""

    def __init__(self, system: System, observed: Float[np.ndarray, " n"]):
        self.mean, self.known = system.mean, ~np.isnan(observed)
        self.degree, self.group = system.net.degree().to_numpy(), system.net.group_codes[self.known]
        self.binary = np.isin(observed[self.known], [0, 1]).all()
        self.answering = self.mean @ (1.0 * self.known)
        self.linked = self.known & (self.answering > 0)
        peers = self.peers(observed)
        self.edges = np.unique(np.quantile(peers, np.arange(1, _BINS) / _BINS)) if len(peers) else peers
        self.edges = self.edges + 1e-9 * np.abs(self.edges)  # equal shares stay together, however they round
        self.centres = _means(np.searchsorted(self.edges, peers), peers, len(self.edges) + 1)

    def peers(self, values: Float[np.ndarray, " n"]) -> np.ndarray:
        """The mean over the peers who answered, for the nodes that have any."""
        return (self.mean @ np.where(self.known, values, 0))[self.linked] / self.answering[self.linked]

    def measures(self, values: Float[np.ndarray, " n"]) -> dict[str, float]:
        """NaN marks one that these data do not have."""
        own, degree = values[self.known], self.degree[self.known]
        groups = _means(self.group, own, self.group.max() + 1)
        return {
            "mean": own.mean(),
            "s.d.": np.nan if self.binary else own.std(),
            "mean of isolates": own[degree == 0].mean() if (degree == 0).any() else np.nan,
            "correlation with peers' mean": _correlation(values[self.linked], self.peers(values)),
            "correlation with degree": _correlation(own, degree),
            "s.d. of groups' means": float(np.nanstd(groups)) if np.isfinite(groups).sum() > 1 else np.nan,
        }

    def curve(self, values: Float[np.ndarray, " n"]) -> np.ndarray:
        """The mean outcome in each bin of the peers' mean."""
        return _means(np.searchsorted(self.edges, self.peers(values)), values[self.linked], len(self.centres))


def _means(codes: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    counts = np.bincount(codes, minlength=size)
    return sum_by(codes, values, size) / np.where(counts > 0, counts, np.nan)


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.corrcoef(a, b)[0, 1]) if len(a) and np.ptp(a) and np.ptp(b) else np.nan
