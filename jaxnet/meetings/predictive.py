"""The posterior predictive check: statistics of the later waves, observed and simulated."""

from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxnet.inference.tables import tail_probability
from jaxnet.meetings.panel import Panel, with_density
from jaxnet.meetings.simulation import simulate_draws
from jaxnet.meetings.specification import ModelDesign
from jaxnet.network.blocks import each_link
from jaxnet.results.plots import panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def replicate_statistics(
    design: ModelDesign,
    panel: Panel,
    coefs: Float[np.ndarray, "draws p"],
    rounds: Int[np.ndarray, "groups periods draws"],
    key: PRNGKeyArray,
) -> tuple[pd.Series, pd.DataFrame]:
    """The statistics of the data and of each simulation, over the links that are observed."""
    covariates, directed = _covariates(design), design.net.directed
    sums, pairs, totals = np.zeros((len(coefs) + 1, 4 + len(covariates))), 0, np.zeros(len(covariates))
    for group, (regressors, links) in enumerate(zip(design.regressors, panel.links, strict=True)):
        size = links.shape[-1]
        values = np.array([each[group] for each in covariates.values()]).reshape(-1, size, size)
        chance = with_density(links[0])
        for period in range(panel.periods):
            start, end = links[period : period + 2]
            site_key = jax.random.fold_in(key, group * panel.periods + period)
            simulated = simulate_draws(regressors, chance, coefs, rounds[group, period], site_key)
            chance = np.where(np.isnan(end), simulated.mean(axis=0), end)  # the next period's start
            seen = each_link(size, directed) & ~np.isnan(end)
            sums += _sums(np.concatenate([end[None] > 0, simulated]) & seen, start, seen, values)
            pairs, totals = pairs + seen.sum(), totals + values[:, seen].sum(axis=1)

    linked, changed, returned, returnable = sums.T[:4]
    with np.errstate(all="ignore"):  # a simulation may have no links
        statistics = {"density": linked / pairs, "changes": changed / panel.changes.size}
        if directed:
            statistics["reciprocity"] = returned / returnable
        for term, on_links, total in zip(covariates, sums.T[4:], totals, strict=True):
            statistics[f"homophily: {term}"] = on_links / linked - total / pairs
    table = pd.DataFrame(statistics).rename_axis(columns="statistic")
    return table.iloc[0], table.iloc[1:]


def check_table(observed: pd.Series, simulated: pd.DataFrame, level: float) -> pd.DataFrame:
    """Each observed statistic beside the mean and the limits of its simulations."""
    tail = tail_probability(level)
    as_extreme = np.minimum(simulated.le(observed).sum(), simulated.ge(observed).sum())
    columns = {
        "observed": observed,
        "predicted": simulated.mean(),
        "lower": simulated.quantile(tail),
        "upper": simulated.quantile(1 - tail),
        "p_value": np.minimum(2 * (as_extreme + 1) / (simulated.count() + 1), 1).where(observed.notna()),
    }
    return pd.DataFrame(columns)


def plot_check(observed: pd.Series, simulated: pd.DataFrame) -> "Figure":
    """One histogram for each statistic."""
    figure, grid = panels(len(observed), (3.4, 2))
    for ax, (name, value) in zip(grid, observed.items(), strict=True):
        ax.hist(simulated[name].dropna(), bins=20, color="C0", alpha=0.6, label="simulated")
        ax.axvline(value, color="black", label="observed")
        ax.set_title(plain(name), fontsize="medium")
        ax.set_yticks([])
        ax.locator_params(axis="x", nbins=5)
        ax.spines["left"].set_visible(False)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _covariates(design: ModelDesign) -> dict[str, list[Float[np.ndarray, "n n"]]]:
    """The terms of the direct block, and those of meetings that ignore the link, for each group."""
    meeting, direct = design.blocks["meeting"], design.blocks["direct"]
    found = {
        term: [np.asarray(each.direct)[number] for each in design.regressors]
        for number, term in enumerate(direct.terms)
        if term != "Intercept"
    }
    for number, (term, values) in enumerate(zip(meeting.terms, meeting.values, strict=True)):
        if np.array_equal(*values):
            found.setdefault(term, [np.asarray(each.meeting)[number, 0] for each in design.regressors])
    return found


def _sums(
    links: Bool[np.ndarray, "draws n n"], start: np.ndarray, seen: np.ndarray, values: np.ndarray
) -> np.ndarray:
    changed = (links != (start > 0)) & seen & ~np.isnan(start)
    counts = [each.sum(axis=(1, 2)) for each in (links, changed, links & links.mT, links & seen.T)]
    return np.column_stack([*counts, links[:, seen] @ values[:, seen].T])
