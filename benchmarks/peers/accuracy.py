"""Do the intervals of the peer-effect models cover?"""

import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

import jaxnet as jn
from benchmarks.measure import study
from jaxnet.runtime.random import as_generator

COLUMNS = ["truth", "bias", "sd", "se_over_sd", "coverage"]


def rows(reports: dict[str, jn.montecarlo.Report], label: str) -> pd.DataFrame:
    tables = {name: report.table[COLUMNS].assign(failed=report.failures) for name, report in reports.items()}
    return pd.concat(tables, names=[label, "term"]).reset_index()


@study("peers-example", "accuracy")
def example(quick: bool) -> pd.DataFrame:
    """Centeno's Example 1 with correlated shocks."""
    replications = 10 if quick else 500
    methods = ["npl"] if quick else ["npl", "mle"]
    reports = {
        method: jn.studies.activities(method=method, replications=replications, seed=0) for method in methods
    }
    return rows(reports, "method")


@study("peers-effects", "accuracy")
def effects(quick: bool) -> pd.DataFrame:
    """Equilibrium effects and the linear model, on a fixed network with true values from dense matrices."""
    net = jn.datasets.activities(3000, groups=50, seed=1).network
    large = net.assign(group=net.nodes["group"] // 5)
    designs = {"binary": _binary_design(large), "linear": _linear_design(net)}
    reports = {}
    for name, (replicate, truth) in designs.items():
        run = jn.montecarlo.run(replicate, 10 if quick else 200, seed=0, vectorize=False)
        reports[name] = jn.montecarlo.report(run, truth)
    return rows(reports, "model")


FORMULA = "y ~ x1 + peers(x1) + x2 + peers(y)"
BINARY = pd.Series({"x1": 0.6, "peers(x1)": 0.2, "x2": 1.0, "peers(y)": 1.2})
LINEAR = pd.Series({"x1": 0.6, "peers(x1)": 0.2, "x2": 1.0, "peers(y)": 0.4})
DERIVED = ["direct effect of x1", "indirect effect of x1", "social multiplier", "mean outcome if x1 = 1"]


def _exogenous_index(net: jn.Network, effects: pd.Series) -> np.ndarray:
    mean, (x1, x2) = jn.peers.kernels.row_normalised(net), net.nodes[["x1", "x2"]].to_numpy().T
    return 0.6 * x1 + 0.2 * (mean @ x1) + x2 + effects[net.nodes["group"]].to_numpy()


def _truth(net: jn.Network, coef: pd.Series, slope: np.ndarray, counterfactual: float) -> pd.Series:
    mean = jn.peers.kernels.row_normalised(net).toarray()
    response = np.linalg.inv(np.eye(len(mean)) - coef["peers(y)"] * slope[:, None] * mean) * slope
    direct = 0.6 * np.diagonal(response).mean() + 0.2 * np.sum(response * mean.T) / len(mean)
    total = 0.8 * response.sum() / len(mean)  # every node has a link
    derived = [direct, total - direct, response.sum() / slope.sum(), counterfactual]
    return pd.concat([coef, pd.Series(derived, DERIVED)])


def _estimates(fit: jn.peers.BinaryFit | jn.peers.LinearFit) -> dict[str, np.ndarray]:
    parts = [
        fit.tidy(),
        fit.marginal_effects("x1", probes=4).iloc[:2],
        fit.social_multiplier(),
        fit.counterfactual(fit.network.assign(x1=1.0)).iloc[1:2],
    ]
    return {
        name: np.concatenate([part[column] for part in parts])
        for name, column in [("coef", "estimate"), ("se", "se")]
    }


def _binary_design(net: jn.Network) -> tuple[partial, pd.Series]:
    effects = pd.Series(np.linspace(-1.2, -0.3, 10))
    with jax.enable_x64(True):
        before, after = (
            np.asarray(jn.peers.equilibrium(FORMULA, each, BINARY, group_effects=effects).probability)[:, 0]
            for each in (net, net.assign(x1=1.0))
        )
    truth = _truth(net, BINARY, stats.norm.pdf(special.ndtri(before)), after.mean())
    return partial(_binary_replicate, net=net, effects=effects), truth


def _binary_replicate(key: jax.Array, net: jn.Network, effects: pd.Series) -> dict[str, np.ndarray]:
    drawn = jn.peers.simulate(FORMULA, net, BINARY, group_effects=effects, seed=key)
    return _estimates(jn.peers.binary(FORMULA, drawn, group_effects=True))


def _linear_design(net: jn.Network) -> tuple[partial, pd.Series]:
    effects = pd.Series(np.linspace(-1, 1, 50))
    inverse = np.linalg.inv(np.eye(net.n_nodes) - 0.4 * jn.peers.kernels.row_normalised(net).toarray())
    after = inverse @ _exogenous_index(net.assign(x1=1.0), effects)
    truth = _truth(net, LINEAR, np.ones(net.n_nodes), after.mean())
    return partial(_linear_replicate, net=net, index=_exogenous_index(net, effects), inverse=inverse), truth


def _linear_replicate(
    key: jax.Array, net: jn.Network, index: np.ndarray, inverse: np.ndarray
) -> dict[str, np.ndarray]:
    shocks = as_generator(key).normal(0, 0.5 + 0.5 * np.abs(net.nodes["x1"]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jn.JaxnetWarning)
        return _estimates(
            jn.peers.linear(FORMULA, net.assign(y=inverse @ (index + shocks)), group_effects=True)
        )
