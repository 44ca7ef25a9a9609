"""The result of a Bayesian fit."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxnet.inference.tables import chosen_terms, tail_probability
from jaxnet.results.base import Saveable, Summarised
from jaxnet.results.plots import panels, plain, plot_coefficients
from jaxnet.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Posterior(Summarised, Saveable):
    """Draws from a posterior. It reads like a `Fit`, with the mean as `coef` and the spread as `se`.

    Attributes:
        samples: The coefficients' draws, by chain.
        names: The coefficients' names.
        title: The model and the method.
        nobs: The number of observations.
        auxiliary: Draws, by chain, of unknowns that are not coefficients, such as a prior's own parameters.
        independent_draws: The effective number of draws of a method that runs no Markov chain, else None.
        details: Facts about the data and the method, for the summary.
        notes: What was left out, and every warning.
    """

    samples: Float[np.ndarray, "chains draws p"]
    names: tuple[str, ...]
    title: str
    nobs: int
    auxiliary: Mapping[str, Float[np.ndarray, "chains draws"]] = field(default_factory=dict)
    independent_draws: float | None = None
    details: Mapping[str, str | int | float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def draws(self) -> pd.DataFrame:
        """One row for each chain and draw, one column for each coefficient."""
        rows = pd.MultiIndex.from_product(map(range, self.samples.shape[:2]), names=["chain", "draw"])
        return pd.DataFrame(self.samples.reshape(len(rows), -1), rows, pd.Index(self.names, name="term"))

    @property
    def coef(self) -> pd.Series:
        """Posterior means."""
        return self.draws.mean().rename("estimate")

    @property
    def se(self) -> pd.Series:
        """Posterior standard deviations."""
        return self.draws.std().rename("se")

    @property
    def vcov(self) -> pd.DataFrame:
        """The posterior variance matrix."""
        return self.draws.cov()

    @property
    def r_hat(self) -> pd.Series:
        """Rank-normalised split R-hat (Vehtari and others, 2021). NaN where no Markov chain was run."""
        return self._diagnostics["r_hat"].iloc[: len(self.names)]

    @property
    def ess(self) -> pd.Series:
        """Bulk effective sample sizes, over all chains."""
        return self._diagnostics["ess"].iloc[: len(self.names)]

    def tidy(self, level: float = 0.95, *, auxiliary: bool = False) -> pd.DataFrame:
        """One row for each coefficient: `estimate`, `se`, `lower`, `upper`, `p_negative`, `ess`, `r_hat`.

        The limits are equal-tailed quantiles. `auxiliary=True` adds rows for the other unknowns.
        """
        tail = tail_probability(level)
        pooled = np.column_stack([chains.ravel() for chains in self._unknowns.values()])
        columns = {
            "estimate": pooled.mean(axis=0),
            "se": pooled.std(axis=0, ddof=1),
            "lower": np.quantile(pooled, tail, axis=0),
            "upper": np.quantile(pooled, 1 - tail, axis=0),
            "p_negative": (pooled < 0).mean(axis=0),
        }
        table = pd.DataFrame(columns, self._diagnostics.index).join(self._diagnostics)
        return table if auxiliary else table.iloc[: len(self.names)]

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Credible limits, in columns `lower` and `upper`."""
        return self.tidy(level)[["lower", "upper"]]

    def summary(self, level: float = 0.95) -> Summary:
        """The table of all unknowns with the facts of the fit and its notes, as text."""
        table = self.tidy(level, auxiliary=True).dropna(axis="columns", how="all")
        table["ess"] = table["ess"].round().astype(int)
        return Summary.of(self.title, {**self.details, "Observations": self.nobs}, table, self.notes)

    def to_arviz(self) -> Any:
        """The draws as ArviZ data: the variable `coef`, with dimension `term`, and the other unknowns.

        Those named like `scale[0]` and `scale[1]` make one array. The sampler's flags are in `sample_stats`.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz() needs ArviZ. Install jaxnet-econ[arviz].") from error
        variables, coords, dims = {"coef": self.samples}, {"term": list(self.names)}, {"coef": ["term"]}
        for name, (values, axes) in _as_arrays(self.auxiliary).items():
            variables[name], dims[name] = values, [f"{name}_dim_{number}" for number in range(len(axes))]
            coords |= dict(zip(dims[name], axes, strict=True))
        groups = {"posterior": variables} | (
            {"sample_stats": stats} if (stats := self._sample_stats()) else {}
        )
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)

    def plot(
        self, ax: "Axes | None" = None, *, terms: Sequence[str] | None = None, level: float = 0.95
    ) -> "Axes":
        """Draw the means of `terms`, by default all but the intercept, with their credible intervals."""
        return plot_coefficients({self.title: self.tidy(level)}, ax, terms, level)

    def plot_trace(self, terms: str | Sequence[str] | None = None) -> "Figure":
        """A Figure of each chain's draws in order, with one panel for each of `terms` (by default all)."""
        chosen = chosen_terms(self._unknowns if terms is None else terms, list(self._unknowns))
        figure, grid = panels(len(chosen), (3.8, 1.6))
        for ax, term in zip(grid, chosen, strict=True):
            ax.plot(self._unknowns[term].T, linewidth=0.5, alpha=0.8)
            ax.set_title(plain(term), fontsize="medium")
        figure.supxlabel("draw", fontsize="medium")
        return figure

    def _sample_stats(self) -> dict[str, np.ndarray]:
        """What the sampler noted at each draw, by ArviZ's names."""
        return {}

    @cached_property
    def _unknowns(self) -> dict[str, Float[np.ndarray, "chains draws"]]:
        return {**dict(zip(self.names, np.moveaxis(self.samples, -1, 0), strict=True)), **self.auxiliary}

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        rows = [
            _mixing(chains) if self.independent_draws is None else (self.independent_draws, np.nan)
            for chains in self._unknowns.values()
        ]
        return pd.DataFrame(rows, pd.Index(list(self._unknowns), name="term"), ["ess", "r_hat"], dtype=float)


def _as_arrays(scalars: Mapping[str, np.ndarray]) -> dict[str, tuple[np.ndarray, list[list]]]:
    """Unknowns such as `x[0, 1]` as arrays, with the labels of their axes. An absent entry is NaN."""
    entries: dict[str, dict[tuple, np.ndarray]] = {}
    for text, draws in scalars.items():
        name, _, place = text.removesuffix("]").partition("[")
        labels = tuple(int(each) if each.isdecimal() else each for each in place.split(", ") if place)
        entries.setdefault(name, {})[labels] = draws
    arrays = {}
    for name, found in entries.items():
        axes, blank = (
            [list(dict.fromkeys(axis)) for axis in zip(*found, strict=False)],
            next(iter(found.values())) * np.nan,
        )
        values = np.stack([found.get(place, blank) for place in itertools.product(*axes)], axis=-1)
        arrays[name] = values.reshape(*blank.shape, *map(len, axes)), axes
    return arrays


def _mixing(chains: Float[np.ndarray, "chains draws"]) -> tuple[float, float]:
    """The bulk effective sample size and R-hat. Chains that never moved get the worst of both."""
    from numpyro.diagnostics import effective_sample_size, gelman_rubin
    from scipy.stats import rankdata

    def normal_scores(values: np.ndarray) -> np.ndarray:
        return special.ndtri((rankdata(values).reshape(values.shape) - 3 / 8) / (values.size + 1 / 4))

    half = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :half], chains[:, -half:]])
    if half < 2 or not np.ptp(halves, axis=1).any():
        return 1.0, np.inf
    bulk, tails = normal_scores(halves), normal_scores(np.abs(halves - np.median(halves)))
    # Antithetic chains can give a sum of autocorrelations near zero or below it.
    correlation_time = max(bulk.size / effective_sample_size(bulk), 1 / np.log10(bulk.size))
    return float(bulk.size / correlation_time), float(np.fmax(gelman_rubin(bulk), gelman_rubin(tails)))
