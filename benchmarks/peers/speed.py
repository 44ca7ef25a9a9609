"""NPL against a loop of statsmodels probits, and how it scales."""

import warnings

import jax
import numpy as np
import pandas as pd
from scipy import sparse, special

import jaxnet as jn
from benchmarks import data
from benchmarks.measure import clock, study, timed, with_peak_memory

ATTRIBUTES = ["leader", "rooms", "electricity"]
FORMULA = f"loan ~ {' + '.join(ATTRIBUTES)} + peers(loan)"


def probit_loop(
    actions: np.ndarray, attributes: np.ndarray, mean: sparse.csr_array, warm_start: bool
) -> np.ndarray:
    """NPL from beliefs equal to the take-up, to jaxnet's tolerance. A probit may start from the last one."""
    from statsmodels.discrete.discrete_model import Probit

    coef, index = None, np.full(len(actions), special.ndtri(actions.mean()))
    for _ in range(200):
        regressors = np.column_stack([attributes, mean @ special.ndtr(index)])
        coef = Probit(actions, regressors).fit(start_params=coef if warm_start else None, disp=0).params
        index, last = regressors @ coef, index
        if np.abs(index - last).max() < 1e-9 * np.abs(last).max():
            return coef
    raise RuntimeError("The baseline did not converge.")


@study("peers-microfinance", "speed")
def microfinance(quick: bool) -> pd.DataFrame:
    """The loop and the kernel start from arrays and give estimates alone; the front does everything."""
    net = jn.read_network(*data.tables("microfinance")[:2], directed=False, group="village")
    actions, mean = net.nodes["loan"].to_numpy(float), jn.peers.kernels.row_normalised(net)
    attributes = np.column_stack([np.ones(net.n_nodes), net.nodes[ATTRIBUTES]])
    repeats = 3 if quick else 20

    loop = timed(lambda: probit_loop(actions, attributes, mean, False), repeats)
    tuned = timed(lambda: probit_loop(actions, attributes, mean, True), repeats)
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):  # of the isolates
        front = timed(lambda: jn.peers.binary(FORMULA, net).coef.to_numpy(), repeats)
        copies = [net.assign() for _ in range(repeats + 1)]
        fresh = timed(lambda: jn.peers.binary(FORMULA, copies.pop()).coef.to_numpy(), repeats)
    jax.clear_caches()
    with jax.enable_x64(True):
        arrays = jn.peers.kernels.inputs(FORMULA, net)[:3]
        kernel = timed(lambda: np.asarray(jn.peers.kernels.npl(*arrays).coef), repeats)
    runs = {
        "statsmodels loop, estimates only": loop,
        "the same, each probit starting from the last": tuned,
        "`kernels.npl`, estimates only": kernel,
        "`peers.binary`, with formula, checks and standard errors": front,
        "the same, building W each time": fresh,
    }
    for run in runs.values():
        np.testing.assert_allclose(run.result, loop.result, atol=1e-6)
    rows = [(name, run.cold, run.warm, loop.warm / run.warm) for name, run in runs.items()]
    return pd.DataFrame(rows, columns=["method", "cold (s)", "warm (s)", "warm speed-up"])


def fit_activities(n: int, degree: int) -> dict:
    dataset = jn.datasets.activities(n, groups=n // 1000, degree=degree, seed=0)

    def fit() -> jn.peers.BinaryFit:
        return jn.peers.binary(dataset.formula, dataset.network, group_effects=True)

    cold, result = clock(fit)
    warm = clock(fit)[0]
    links = dataset.network.n_links
    return {
        "nodes": n,
        "links": links,
        "cold (s)": cold,
        "warm (s)": warm,
        "warm µs per link": 1e6 * warm / links,
        "largest error": float((result.coef - dataset.coef).abs().max()),
    }


@study("peers-scale", "speed")
def scale(quick: bool) -> pd.DataFrame:
    """Two activities with group effects. The peak includes drawing the data."""
    rows = []
    for n in [10_000] if quick else [100_000, 1_000_000]:
        row, peak = with_peak_memory(fit_activities, n, 5)
        rows.append(row | {"peak memory (GB)": peak})
    return pd.DataFrame(rows)
