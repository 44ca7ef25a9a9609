"""The posterior predictive check: statistics of the later waves, observed and simulated."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxnet.meetings.data.panel import Panel
from jaxnet.meetings.simulation import simulate_draws
from jaxnet.network import Network
from jaxnet.network.blocks import each_link, paired_groups
from jaxnet.results.beside import beside_draws
from jaxnet.results.plots import panels, plain
from jaxnet.runtime.progress import progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def replicate_period(
    panel: Panel, group: int, period: int, coefs: np.ndarray, rounds: np.ndarray, key: PRNGKeyArray
) -> Bool[np.ndarray, "draws n n"]:
    """One group at the end of a period, simulated from its start at each row of `coefs`."""
    regressors, start, _ = panel.period(group, period)
    key = jax.random.fold_in(key, group * panel.periods + period)
    return simulate_draws(regressors, start, coefs, rounds[group, period], key)


def replicate_waves(panel: Panel, coefs: np.ndarray, rounds: np.ndarray, key: PRNGKeyArray) -> list[Network]:
    """All waves, each simulated from the one before. Gaps, and the links that newcomers bring, stay as they are."""
    first, waves = panel.first, [panel.first]
    for period in range(panel.periods):
        links, parts = [each.copy() for each in panel.links], []
        for group, nodes in enumerate(paired_groups(first)):
            end, drawn = (
                links[group][period + 1],
                replicate_period(panel, group, period, coefs, rounds, key)[0],
            )
            np.copyto(end, drawn, where=panel.playing[group][period] & ~np.isnan(end))
            listed = (end != 0) & each_link(len(end), first.directed)
            parts.append((*nodes[np.argwhere(listed)].T, end[listed]))
        waves.append(first.with_links(*map(np.concatenate, zip(*parts, strict=True))))
        panel = replace(panel, links=links)
    return waves


def replicate_statistics(
    panel: Panel,
    coefs: Float[np.ndarray, "draws p"],
    rounds: Int[np.ndarray, "groups periods draws"],
    key: PRNGKeyArray,
) -> tuple[pd.Series, pd.DataFrame]:
    """The statistics of the data and of each simulation, over the links that are observed."""
    covariates, directed = panel.design.covariates, panel.first.directed
    sums: Any = Counter()
    with progress_bar(panel.changes.size, None, desc="Simulating") as bar:
        for group, period in np.ndindex(panel.changes.shape):
            regressors, _, (start, end) = panel.period(group, period)
            if (seen := regressors.possible & ~np.isnan(end)).any():
                simulated = replicate_period(panel, group, period, coefs, rounds, key)
                links, once = (
                    np.concatenate([end[None] > 0, simulated]) & seen,
                    seen & each_link(len(end), directed),
                )
                sums.update(shape_sums(links, seen))
                sums["changes"] += ((links != (start > 0)) & once & ~np.isnan(start)).sum(axis=(1, 2))
                for term, values in covariates.items():
                    sums["links", term] += links[:, seen] @ values[group][seen]
                    sums["pairs", term] += values[group][seen].sum()
            bar.update()

    table = shape_table(sums, directed)
    table.insert(1, "changes", sums["changes"] / panel.changes.size)
    with np.errstate(all="ignore"):  # a simulation may have no links
        for term in covariates:
            gap = sums["links", term] / sums["links"] - sums["pairs", term] / sums["pairs"]
            table.insert(len(table.columns) - 3 - directed, f"homophily: {term}", gap)
    return table.iloc[0], table.iloc[1:]


def shape_sums(links: Bool[np.ndarray, "draws n n"], seen: Bool[np.ndarray, "n n"]) -> dict[str, Any]:
    """Counts that add up over networks, for `shape_table`. Undirected links count twice."""
    tied = links | links.mT
    neighbours, asked, named = tied.sum(axis=2), seen.any(axis=1), seen.any(axis=0)
    sums = {
        "links": links.sum(axis=(1, 2)),
        "pairs": seen.sum(),
        "returned": (links & links.mT).sum(axis=(1, 2)),
        "returnable": (links & seen.T).sum(axis=(1, 2)),
        "closed": np.array([_closed(each) for each in tied]),
        "two-paths": (neighbours * (neighbours - 1)).sum(axis=1),
        "isolates": (neighbours[:, asked | named] == 0).sum(axis=1),
        "networks": 1,
    }
    for end, degrees in {"out": links.sum(axis=2)[:, asked], "in": links.sum(axis=1)[:, named]}.items():
        sums |= {f"{end} squares": degrees.var(axis=1) * degrees.shape[1], f"{end} nodes": degrees.shape[1]}
    return sums


def _closed(tied: Bool[np.ndarray, "n n"]) -> float:
    g = tied.astype(np.float32)
    return float((g @ g)[tied].sum(dtype=np.float64))


def shape_table(sums: Mapping[str, Any], directed: bool) -> pd.DataFrame:
    """A row for each draw. Transitivity ignores directions, and the spread of degrees is within networks."""
    with np.errstate(all="ignore"):
        spread = {end: np.sqrt(sums[f"{end} squares"] / sums[f"{end} nodes"]) for end in ("in", "out")}
        columns = {
            "density": sums["links"] / sums["pairs"],
            **({"reciprocity": sums["returned"] / sums["returnable"]} if directed else {}),
            "transitivity": sums["closed"] / sums["two-paths"],
            **(
                {f"{end}-degree s.d.": spread[end] for end in spread}
                if directed
                else {"degree s.d.": spread["in"]}
            ),
            "isolates": sums["isolates"] / sums["networks"],
        }
    return pd.DataFrame(columns).rename_axis(columns="statistic")


def check_table(observed: pd.Series, simulated: pd.DataFrame, level: float) -> pd.DataFrame:
    """Each observed statistic beside the mean and the limits of its simulations."""
    as_extreme = np.minimum(simulated.le(observed).sum(), simulated.ge(observed).sum())
    p_value = np.minimum(2 * (as_extreme + 1) / (simulated.count() + 1), 1).where(observed.notna())
    return (
        beside_draws(observed, simulated, level).rename(columns={"mean": "predicted"}).assign(p_value=p_value)
    )


def over_draws(drawn: pd.DataFrame, level: float) -> pd.DataFrame:
    """The mean of each column as its `estimate`, with its `lower` and `upper` limits."""
    return (
        beside_draws(drawn.mean(), drawn, level).drop(columns="observed").rename(columns={"mean": "estimate"})
    )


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
