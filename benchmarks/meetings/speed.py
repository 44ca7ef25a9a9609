"""The simulator against Numba, and the exact posterior against EP-ABC at the paper's size."""

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks.measure import clock, study, timed, with_peak_memory
from jaxnet.meetings import ABC, Sampling
from jaxnet.meetings.simulation import simulate_draws
from jaxnet.network.blocks import with_matrices

ROUNDS = 76


@study("meetings-simulator", "speed")
def simulator(quick: bool) -> pd.DataFrame:
    return pd.DataFrame([race(size, 4096 if quick else 102_400) for size in (10, 30)])


def race(size: int, chains: int) -> dict:
    """Each chain has its own 25 coefficients, as in ABC, so both sides also pay to set it up."""
    from benchmarks.meetings import reference

    school = jn.datasets.school(1, class_size=2 * size, seed=0)
    net = school.before.subset(school.before.nodes["id"] < size)
    (regressors,), start = school.model.regressors(net), net.adjacency()
    coefs = (school.coef.to_numpy() + 0.1 * np.random.default_rng(0).normal(size=(chains, 25))).astype(
        np.float32
    )
    blocks = regressors.meeting, regressors.direct, regressors.mutual, regressors.indirect
    flat = [np.reshape(block, (len(block), -1)).astype(np.float32) for block in blocks]
    ours = timed(lambda: simulate_draws(regressors, start, coefs, ROUNDS, jax.random.key(0)))
    theirs = timed(lambda: reference.simulate(*flat, start > 0, coefs, ROUNDS))
    np.testing.assert_allclose(
        ours.result.mean(axis=0), theirs.result.mean(axis=0), atol=3.5 / np.sqrt(chains)
    )
    return {
        "nodes": size,
        "chains": chains,
        "jaxnet, first call (s)": ours.cold,
        "Numba, first call (s)": theirs.cold,
        "jaxnet (s)": ours.warm,
        "Numba (s)": theirs.warm,
        "jaxnet over Numba": ours.warm / theirs.warm,
    }


@study("meetings-posterior", "speed")
def posterior(quick: bool) -> pd.DataFrame:
    results = [with_peak_memory(fit_school, method, quick) for method in ("ep-abc", "exact")]
    table = pd.DataFrame([row | {"peak memory (GB)": peak} for row, peak in results])
    table.insert(2, "over EP-ABC", table["seconds"] / table["seconds"][0])
    return table


def fit_school(method: str, quick: bool) -> dict:
    """One fit in a fresh process, with its compilation."""
    school = jn.datasets.school(6 if quick else 161, seed=0)
    if method == "exact":
        options = Sampling(warmup=20, draws=20) if quick else Sampling(warmup=100, draws=750)
    else:
        options = ABC(simulations=2000, acceptance=0.1) if quick else ABC()
    arguments = {"method": method, "rounds": school.rounds, "prior": 2.0, "options": options, "seed": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jn.JaxnetWarning)
        seconds, result = clock(
            lambda: jn.meetings.fit(school.model, school.before, school.after, **arguments, progress=False)
        )
    limits, changes = result.confint(), result.predictive_check(seed=0).loc["changes"]
    return {
        "method": method,
        "seconds": seconds,
        "least ESS": float(result.ess.min()) if method == "exact" else None,
        "inside 95% limits, of 25": int(school.coef.between(limits["lower"], limits["upper"]).sum()),
        "RMSE": float(np.sqrt(np.mean((result.coef - school.coef) ** 2))),
        "changes, fitted over observed": changes["predicted"] / changes["observed"],
    }


@study("meetings-replications", "speed")
def replications(quick: bool) -> pd.DataFrame:
    """The same schools, by `prepare` under `vmap` and by a loop of fits."""
    school, count = jn.datasets.school(16, class_size=4, rounds=12, traits=0, seed=0), 4 if quick else 8
    problem = jn.meetings.prepare(school.model, school.before, school.after, rounds=12)
    replicate = jax.tree_util.Partial(jax.jit(one_replication), problem, school.coef.to_numpy())
    with jax.enable_x64(True):
        ours = timed(lambda: jn.montecarlo.run(replicate, count, seed=0, progress=False).draws, repeats=1)

    def loop() -> list[pd.Series]:
        waves = (with_matrices(school.before, ends) for ends in ours.result["ends"][:4])
        options = {"method": "moments", "rounds": 12, "seed": 0, "progress": False}
        return [jn.meetings.fit(school.model, school.before, after, **options).coef for after in waves]

    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        fits = timed(loop, repeats=1)
    # A fit starts its search from its own data, so the two agree within Monte Carlo error.
    assert np.abs((np.array(fits.result) - ours.result["coef"][:4]) / ours.result["se"][:4]).max() < 0.5
    row = {
        "replications": count,
        "vectorised, first call (s)": ours.cold,
        "vectorised, each (s)": ours.warm / count,
        "loop of fits, each (s)": fits.warm / 4,
    }
    return pd.DataFrame([row | {"ratio": row["loop of fits, each (s)"] / row["vectorised, each (s)"]}])


def one_replication(problem: Any, truth: jax.Array, key: jax.Array) -> dict[str, jax.Array]:
    found = problem.estimate(ends := problem.draw(key, truth))
    return {"ends": ends[0], "coef": found.coef, "se": found.se}
