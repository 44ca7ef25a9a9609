"""Experiments on real networks, where outcomes rise with degree and friends are alike."""

import warnings

import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks import data
from benchmarks.measure import study
from benchmarks.peers import designs
from jaxnet.inference.tables import inference_table

DIRECT, SPILLOVER = 1.0, 0.5


def quietly(*arguments: object, **options: object) -> jn.peers.ExperimentFit:
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        return jn.peers.experiment(*arguments, **options)


def cases() -> dict[str, tuple[jn.Network, float, dict]]:
    """Each network, the share treated, and the options of the fit."""
    homes, farmers = data.microfinance(), designs.insurance()
    homes = homes.subset(homes.group_codes < 12)
    farmers = farmers.assign(hamlet=farmers.nodes["hamlet"].fillna(-farmers.nodes["village"]))
    return {
        "Nyakatoke, any": (data.nyakatoke(), 0.1, {}),
        "12 villages, count": (homes, 0.1, {"within": "village", "exposure": "count"}),
        "insurance, share": (farmers, 0.3, {"within": "village", "exposure": "share"}),
        "insurance, any": (farmers, 0.5, {"within": "village"}),
        "insurance, any, overlap": (farmers, 0.5, {"within": "village", "weights": "overlap"}),
        "insurance by hamlet, any": (farmers, 0.3, {"cluster": "hamlet"}),
    }


@study("peers-experiments", "accuracy")
def experiments(quick: bool) -> pd.DataFrame:
    """Each node's outcomes are fixed, and the lottery is drawn afresh. The truth is that of the nodes compared."""
    rows, draws = [], 20 if quick else 1000
    for name, (net, share, options) in cases().items():
        rng = np.random.default_rng(0)
        net = designs.lottery(rng, net, share, options.get("within"), options.get("cluster"))
        untreated, response = designs.potential_outcomes(rng, net)
        fit = quietly("y", "treated", net.assign(y=untreated), **options)
        design, terms, found = fit._design, fit.coef.index, []
        effects = np.array([0, DIRECT, *SPILLOVER * np.arange(1, len(terms)), 0])
        truth = effects[1:-1] * (response @ design.importance) / design.importance.sum(axis=0)
        for treated in design.treated[design.lottery.redraw(rng, draws)]:
            condition = design.exposure.conditions(treated[:, None])[:, 0]
            outcome = untreated + effects[condition] * response
            contrasts = design._replace(outcome=outcome).contrasts(treated[:, None])
            plain = [
                outcome[condition == k].mean() - outcome[condition == 0].mean() if k in condition else np.nan
                for k in range(1, len(terms) + 1)
            ]
            found.append(
                [
                    [each.estimate[0], each.se[0], each.df[0], own]
                    for each, own in zip(contrasts, plain, strict=True)
                ]
            )
        for term, true, columns in zip(terms, truth, np.transpose(found, (1, 2, 0)), strict=True):
            estimate, se, df, plain = columns[:, ~np.isnan(columns[0])]
            table = inference_table(pd.Series(estimate), se, 0.95, df)
            rows.append(
                {
                    "design": name,
                    "term": term,
                    "truth": true,
                    "unweighted": plain.mean(),
                    "estimate": estimate.mean(),
                    "sd": estimate.std(),
                    "coverage": ((table["lower"] <= true) & (true <= table["upper"])).mean(),
                    "median width": (table["upper"] - table["lower"]).median(),
                    "no estimate": draws - len(estimate),
                }
            )
    return pd.DataFrame(rows)


@study("peers-spillover-test", "accuracy")
def spillover_test(quick: bool) -> pd.DataFrame:
    """Three microfinance villages with a tenth treated, and a direct effect that differs between nodes."""
    homes = data.microfinance()
    homes, rng, rows = homes.subset(homes.group_codes < 3), np.random.default_rng(0), []
    untreated, response = designs.potential_outcomes(rng, homes)
    for spillover, draws in {0.0: 400, 1.0: 50}.items():
        rejected = []
        for seed in range(3 if quick else draws):
            net = designs.lottery(rng, homes, 0.1, "village")
            treated = net.nodes["treated"].to_numpy(float)
            outcome = untreated + response * (
                DIRECT * treated + spillover * (net.sparse_adjacency() @ treated > 0)
            )
            fit = quietly("y", "treated", net.assign(y=outcome), "village", draws=1000)
            rejected.append(fit.spillover_test(draws=199, seed=seed)["p_value"].iloc[0] <= 0.05)
        rows.append({"spillover": spillover, "draws": len(rejected), "rejects": np.mean(rejected)})
    return pd.DataFrame(rows)
