"""Linear projections of links on pair covariates (Alvarez, Pinto and Ponczek, Table 3)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.inference.clusters import cluster_meat
from jaxnet.inference.tables import inference_table
from jaxnet.meetings.after.predictive import over_draws
from jaxnet.meetings.data import groups
from jaxnet.meetings.specification import evaluate_block
from jaxnet.network import Network
from jaxnet.network.blocks import each_link
from jaxnet.numerics.diagnosis import check_rank

_MOMENTS = ["link mean", "link sd"]


def simulated_projection(
    formula: str, net: Network, links: Sequence[np.ndarray], level: float
) -> pd.DataFrame:
    """The mean and limits, over draws, of the coefficients and of the links' mean and standard deviation."""
    terms, matrices = _regressors(formula, net)
    x = np.vstack(matrices)
    check_rank(x, terms)
    scale, moments, count = np.linalg.norm(x, axis=0), np.zeros(()), np.zeros(())
    for matrix, draws in zip(matrices, links, strict=True):
        y = draws[:, each_link(draws.shape[-1], net.directed)]
        moments, count = moments + y @ (matrix / scale), count + y.sum(axis=1)
    coef = np.linalg.solve((x / scale).T @ (x / scale), np.transpose(moments)).T / scale
    mean = count / len(x)
    values = np.column_stack([coef, mean, np.sqrt(mean * (1 - mean))])
    return over_draws(pd.DataFrame(values, columns=[*terms, *_MOMENTS]), level)


def observed_projection(
    formula: str, net: Network, links: Sequence[np.ndarray], level: float
) -> pd.DataFrame:
    """The same for one observed wave, with limits clustered by group. One group alone gives no limits."""
    terms, matrices = _regressors(formula, net)
    outcomes = [matrix[each_link(len(matrix), net.directed)] for matrix in links]
    y, cluster = np.concatenate(outcomes), np.repeat(np.arange(len(links)), [len(each) for each in outcomes])
    seen = ~np.isnan(y)
    coef, coef_se = _clustered(np.vstack(matrices)[seen], y[seen], cluster[seen])
    (mean,), (mean_se,) = _clustered(np.ones((seen.sum(), 1)), y[seen], cluster[seen])
    sd = np.sqrt(mean * (1 - mean))
    sd_se = abs(1 - 2 * mean) / (2 * sd) * mean_se if sd else np.nan
    estimate = pd.Series([*coef, mean, sd], [*terms, *_MOMENTS])
    return inference_table(estimate, np.array([*coef_se, mean_se, sd_se]), level)[
        ["estimate", "lower", "upper"]
    ]


def _regressors(formula: str, net: Network) -> tuple[tuple[str, ...], list[Float[np.ndarray, "links k"]]]:
    """The terms, and their values on each group's possible links."""
    ego, alter = net.all_pairs()
    once = net.directed | (ego < alter)
    block = evaluate_block("projection", formula, net, (ego[once], alter[once]))
    return block.terms, np.split(block.values.T, np.cumsum(groups.pair_counts(net))[:-1])


def _clustered(x: np.ndarray, y: np.ndarray, cluster: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scale = np.linalg.norm(x, axis=0)
    influence = np.linalg.pinv(x / scale).T / scale
    coef = y @ influence
    sums = pd.DataFrame(influence * (y - x @ coef)[:, None]).groupby(cluster).sum().to_numpy()
    return coef, np.sqrt(cluster_meat(sums).diagonal()) if len(sums) > 1 else np.full(len(coef), np.nan)
