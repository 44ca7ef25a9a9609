"""Centeno's Tables 1 and 2, rerun with the corrected design. Each cell is ours, then the paper's in brackets."""

import itertools
import math

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.sparse import csgraph

import jaxnet as jn
from benchmarks.measure import study

SPARSITIES = {
    "log log n": lambda n: math.log(math.log(n)),
    "√(log n)": lambda n: math.sqrt(math.log(n)),
    "√(2 log n)": lambda n: math.sqrt(2 * math.log(n)),
    "log n": math.log,
}
DESIGNS = list(itertools.product([200, 250], [0.0, 0.5], SPARSITIES))
CRITICAL = stats.norm.isf(0.05)

TABLE_1_COLUMNS = ["β bias", "β corrected", "ρ bias", "ρ corrected", "β rejected", "ρ rejected"]
TABLE_1 = """
1.18 0.11 -0.01 -0.03 0.05 0.08
1.07 0.18 -0.00 -0.05 0.07 0.07
0.68 0.30 -0.11 -0.19 0.05 0.09
0.90 0.62 -0.12 -0.18 0.07 0.14
1.09 0.11 0.17 -0.17 0.12 0.09
0.60 0.19 0.46 -0.30 0.12 0.09
0.69 0.32 0.60 0.05 0.10 0.10
- - - - - -
0.80 0.01 0.03 0.03 0.9 0.05
1.10 0.14 -0.14 -0.09 0.14 0.10
0.96 0.28 -0.01 -0.13 0.11 0.07
0.70 0.35 -0.16 -0.30 0.12 0.11
1.00 0.06 0.33 -0.16 0.24 0.14
1.10 0.21 0.42 -0.15 0.21 0.12
1.04 0.26 0.64 0.17 0.23 0.12
0.67 0.35 0.55 0.45 0.19 0.01
"""
TABLE_2_COLUMNS = ["density", "mean degree", "median in", "median out", "component", "min. cut", "clustering"]
TABLE_2 = """
0.15 30.25 28.01 28.04 1.00 4.10 0.53
0.09 18.00 14.35 14.33 0.98 0.02 0.46
0.05 9.33 4.99 4.96 0.74 0.00 0.44
0.02 3.53 0.02 0.02 0.41 0.00 0.43
0.15 30.24 27.97 28.00 1.00 4.12 0.47
0.09 17.99 14.32 14.30 0.98 0.02 0.42
0.05 9.33 5.00 4.98 0.74 0.00 0.39
0.02 3.53 0.02 0.02 0.42 0.00 0.39
0.15 36.58 33.62 33.60 1.00 4.92 0.52
0.09 21.72 16.99 16.99 0.99 0.03 0.46
0.05 11.21 5.76 5.78 0.75 0.00 0.44
0.02 4.07 0.00 0.01 0.41 0.00 0.43
0.15 36.59 33.59 33.63 1.00 4.93 0.47
0.09 21.74 17.03 16.98 0.99 0.02 0.42
0.05 11.22 5.77 5.76 0.75 0.00 0.40
0.02 4.07 0.00 0.01 0.42 0.00 0.39
"""


def designs(quick: bool, printed: str) -> list:
    """Each design's seed, its settings and the paper's row."""
    rows = list(zip(itertools.count(), DESIGNS, map(str.split, printed.strip().splitlines())))
    return rows[:2] if quick else rows


def beside(columns: list[str], ours: list[float], theirs: list[str]) -> dict[str, str]:
    return {name: f"{value:.2f} ({text})" for name, value, text in zip(columns, ours, theirs, strict=True)}


@study("dyadic-centeno-estimates", "accuracy")
def estimates(quick: bool) -> pd.DataFrame:
    rows = []
    for seed, (n, rho, sparsity), printed in designs(quick, TABLE_1):
        replications = 20 if quick else 700 if sparsity in list(SPARSITIES)[:2] else 200
        options = {"sparsity": SPARSITIES[sparsity](n), "rho": rho, "seed": seed, "batch_size": 1}
        report = jn.studies.degree_heterogeneity(n, replications=replications, **options)
        draws = {name: values[report.draws["converged"]] for name, values in report.draws.items()}
        raw, corrected = (draws[name] - [1, rho] for name in ("uncorrected", "coef"))
        bias = np.column_stack([error.mean(axis=0) / error.std(axis=0) for error in (raw, corrected)])
        rejected = np.mean(np.abs(corrected / draws["se"]) > CRITICAL, axis=0)
        rows.append(
            {"n": n, "ρ": rho, "C_n": sparsity, "failed": f"{report.failures} of {replications}"}
            | beside(TABLE_1_COLUMNS, [*bias.ravel(), *rejected], printed)
            | {"transitivity rejected": f"{np.mean(np.abs(draws['transitivity']) > CRITICAL):.2f}"}
        )
    return pd.DataFrame(rows)


@study("dyadic-centeno-networks", "accuracy")
def networks(quick: bool) -> pd.DataFrame:
    rows, count = [], 2 if quick else 20
    for seed, (n, rho, sparsity), printed in designs(quick, TABLE_2):
        options = {"sparsity": SPARSITIES[sparsity](n), "rho": rho}
        drawn = (jn.datasets.degree_heterogeneity(n, seed=seed * count + k, **options) for k in range(count))
        means = np.mean([describe(each.network.sparse_adjacency()) for each in drawn], axis=0)
        rows.append({"n": n, "ρ": rho, "C_n": sparsity} | beside(TABLE_2_COLUMNS, means, printed))
    return pd.DataFrame(rows)


def describe(links: sparse.csr_array) -> list[float]:
    """Table 2's statistics. The component is strongly connected, and clustering ignores direction."""
    n, either = links.shape[0], ((links + links.T) > 0).toarray().astype(float)
    component = np.bincount(csgraph.connected_components(links, connection="strong")[1]).max()
    capacity = sparse.csr_array(links.toarray().astype(np.int32))
    # Any cut separates some node from the next one around a circle.
    cut = (
        min(csgraph.maximum_flow(capacity, i, (i + 1) % n).flow_value for i in range(n))
        if component == n
        else 0
    )
    paths = either @ either
    clustering = np.sum(paths * either) / (paths.sum() - paths.trace())
    medians = [np.median(links.sum(axis=axis)) for axis in (0, 1)]
    return [links.sum() / (n * (n - 1)), links.sum() / n, *medians, component / n, cut, clustering]
