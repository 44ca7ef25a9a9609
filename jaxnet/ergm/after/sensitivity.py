"""How strong hidden homophily would have to be to pass for a taste for common friends."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxnet.ergm.host.solving import chain_for, solve
from jaxnet.ergm.specification import INTERCEPT, Specification
from jaxnet.errors import ConvergenceError, IdentificationError
from jaxnet.results.base import Summarised
from jaxnet.results.fit import Fit
from jaxnet.results.plots import axes, plain
from jaxnet.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STRENGTHS = np.arange(0.5, 4.1, 0.5)
_TOLERANCE = 0.25
_MOST_CELLS = 4e6  # beyond this, hidden places lie on a grid


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Summarised):
    """A closure term's estimate as hidden homophily grows.

    Strength is the standard deviation, over pairs, of what a likeness adds to the log odds of a link. Hidden likeness
    is closeness on a map that nobody recorded. It is a yardstick and no bound: small hidden cliques may need less.

    Attributes:
        explains: The strength at which the estimate is zero. Infinite if none that was tried.
        not_rejected: The least strength at which the interval reaches zero.
        covariates: For each covariate its own `strength`, and the estimate `without` it in the formula.
    """

    term: str
    explains: float
    not_rejected: float
    covariates: pd.DataFrame
    _rows: pd.DataFrame

    def tidy(self) -> pd.DataFrame:
        """By hidden `strength`: the term's `estimate`, `lower` and `upper`."""
        return self._rows.copy()

    def summary(self) -> Summary:
        """The table, beside the observed covariates, and what follows from it."""
        facts = {
            f"Strength of {name}": f"{row['strength']:.2f}; without it the estimate is {row['without']:.2f}"
            for name, row in self.covariates.iterrows()
        }
        table = self._rows.rename(index="hidden strength {:g}".format)
        return Summary.of(f"Sensitivity of {self.term} to hidden homophily", facts, table, [self._sentence()])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The estimate and its interval against hidden strength, with the observed covariates' strengths marked."""
        ax, rows = axes(ax), self._rows
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.fill_between(rows.index, rows["lower"], rows["upper"], alpha=0.25, linewidth=0)
        ax.plot(rows.index, rows["estimate"], marker="o", markersize=4)
        for name, strength in self.covariates["strength"].items():
            ax.axvline(strength, color="0.4", linewidth=0.8, linestyle=":")
            style = {"rotation": 90, "ha": "right", "va": "bottom", "fontsize": "small", "color": "0.3"}
            ax.text(strength, 0.02, plain(name), transform=ax.get_xaxis_transform(), **style)  # type: ignore[arg-type]
        ax.set(xlabel="Strength of hidden homophily; dotted, that of each covariate", ylabel=plain(self.term))
        return ax

    def _sentence(self) -> str:
        if self.not_rejected == 0:
            return (
                "The data show no taste for common friends, so there is none for hidden homophily to explain."
            )

        def size(strength: float) -> str:
            return f"{strength:.2f}" if np.isfinite(strength) else f"over {self._rows.index[-1]:g}"

        strongest = self.covariates["strength"].nlargest(1)
        beside = "".join(
            f" The strongest covariate, {name}, has {value:.2f}." for name, value in strongest.items()
        )
        return (
            f"A hidden likeness would need strength {size(self.explains)} to explain the estimate, and "
            f"{size(self.not_rejected)} to make it insignificant.{beside} You may claim a taste if so strong a "
            "likeness is implausible here, but not that none exists: small hidden cliques may need less."
        )


def sensitivity(
    fit: Fit, spec: Specification, term: str, level: float, rng: np.random.Generator, progress: bool | None
) -> Sensitivity:
    """See `ErgmFit.sensitivity`."""
    column, coef = spec.columns.index(term), spec.by_column(fit.coef.to_numpy())
    free = np.where(spec.by_column(np.isfinite(fit.se.to_numpy())), np.nan, 0.0)

    def refitted(model: Specification, held: np.ndarray) -> tuple[float, float]:
        with chain_for(model, progress) as chain:
            try:
                found = solve(chain, rng, held, _TOLERANCE).found
            except (ConvergenceError, IdentificationError):
                return np.nan, np.nan
        return found.coef[column], found.vcov[column, column] ** 0.5

    own = fit.tidy(level).loc[term, ["estimate", "lower", "upper"]]
    maps = [_with_places(spec, rng) for _ in range(3 if spec.net.n_links < 1000 else 1)]
    rows, first_se = {0.0: own.to_numpy()}, refitted(spec, free)[1]
    for strength in _STRENGTHS if own["estimate"] > 0 else ():
        found = pd.DataFrame(
            [refitted(replace(model, offset=model.offset + strength * close), free) for model, close in maps]
        )
        estimate, se = found.mean()
        if np.isnan(estimate):
            break
        rows[strength] = estimate + (rows[0.0] - own["estimate"]) * se / first_se
        if estimate < 0:
            break
    table = pd.DataFrame(rows, own.index).T.rename_axis(index="strength")

    share, covariates = spec.possible / spec.possible.sum(), {}
    for name, names in spec.covariate_terms.items():
        if (mine := np.isin(spec.columns, names) & np.isnan(free)).any() and INTERCEPT not in names:
            part = spec.raw @ (coef * mine)[: spec.raw.shape[1]]
            covariates[name] = (
                (share @ (part - share @ part) ** 2) ** 0.5,
                refitted(spec, np.where(mine, 0, free))[0],
            )
    beside = pd.DataFrame.from_dict(covariates, "index", float, ["strength", "without"])
    return Sensitivity(term, _first_zero(table["estimate"]), _first_zero(table["lower"]), beside, table)


def _with_places(spec: Specification, rng: np.random.Generator) -> tuple[Specification, np.ndarray]:
    """The model with cells fine enough for random places in a square, and each cell's closeness, standardised."""
    net = spec.net
    side = (
        1000
        if net.group_sizes @ net.group_sizes < _MOST_CELLS
        else max(int((_MOST_CELLS / spec.cells.types.n_slots) ** 0.25), 4)
    )
    place = rng.integers(side**2, size=net.n_nodes)
    finer = replace(spec.formula, node_columns=(*spec.formula.node_columns, "_place"))
    model = replace(spec, formula=finer).under(net.assign(_place=place))
    spot = np.column_stack(np.divmod(place, side)) / side
    close = -np.log(0.05 + np.linalg.norm(spot[model.cells.ego] - spot[model.cells.alter], axis=1))
    share = model.possible / model.possible.sum()
    close -= share @ close
    return model, close / (share @ close**2) ** 0.5


def _first_zero(values: pd.Series) -> float:
    if not len(below := np.flatnonzero(values <= 0)):
        return np.inf
    around = values.iloc[[below[0], max(below[0] - 1, 0)]]
    return float(np.interp(0, around, around.index))
