"""Many fits, solves or redraws at once, against loops of them."""

import warnings

import jax
import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks.measure import study, timed
from benchmarks.peers import designs
from jaxnet.inference.assignment import Assignment
from jaxnet.peers import kernels

FORMULA = "y ~ x + z + peers(y)"


@study("peers-study", "speed")
def replications(quick: bool) -> pd.DataFrame:
    """The loop is given its draws, and fits a tenth of them. The batch also draws."""
    count, rows = 20 if quick else 1000, []
    for model, n in [("binary", 120), ("linear", 120)] + [("binary", 1000), ("linear", 1000)] * (not quick):
        rng = np.random.default_rng(0)
        net = designs.linear_outcome(rng, designs.friends(rng, [n]))
        net = net if model == "linear" else net.assign(y=1 * (net.nodes["y"] > 2))
        with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
            problem, fit = (
                getattr(jn.peers, f"prepare_{model}")(FORMULA, net),
                getattr(jn.peers, model),
            )
            truth = np.array([-0.5, 0.7, 0.7, 0.5])

            def replicate(key: jax.Array, problem: jn.Problem = problem, truth: np.ndarray = truth) -> dict:
                found = problem.estimate(drawn := problem.draw(key, truth))
                return {
                    "coef": found.coef,
                    "se": found.se,
                    "p": found.p_value,
                    "ok": found.converged,
                    "y": drawn,
                }

            compiled = jax.jit(replicate)
            batch = timed(lambda each=compiled: jn.montecarlo.run(each, count, seed=0).draws, 1)
            kept = np.flatnonzero(batch.result["ok"] & (batch.result["se"].max(axis=1) < 50))[: count // 10]
            nets = [net.assign(y=batch.result["y"][k].ravel()) for k in kept]
            loop = timed(
                lambda fit=fit, nets=nets: [fit(FORMULA, each).tidy().to_numpy() for each in nets], 1
            )
        ours = np.stack([batch.result["coef"], batch.result["se"]], axis=-1)[kept]
        np.testing.assert_allclose(ours, np.array(loop.result)[..., :2], rtol=1e-4, atol=1e-6)
        each = loop.warm / len(kept)
        rows.append(
            {
                "model": model,
                "nodes": n,
                "loop (ms a fit)": 1e3 * each,
                f"{count:,} in batches, cold (s)": batch.cold,
                "warm (s)": batch.warm,
                "warm speed-up": each * count / batch.warm,
            }
        )
    return pd.DataFrame(rows)


@study("peers-policy", "speed")
def policy(quick: bool) -> pd.DataFrame:
    """A subsidy for each node, with the rivals and all intervals."""
    n, formula = 10_000 if quick else 100_000, "y ~ x + z + peers(1) + peers(y)"
    net = designs.friends(np.random.default_rng(0), [n], degree=6)
    fit = jn.peers.binary(formula, jn.peers.simulate(formula, net, [-1.5, 0.6, 0.4, 0, 1.5], seed=0))
    with jax.enable_x64(True):
        sample = kernels.inputs(formula, fit.network).sample
        game = sample.game(kernels.Parameters(fit.coef.to_numpy(), np.zeros(0), np.zeros((0, 1))))
        solve = timed(lambda: kernels.equilibrium(game))
    best = timed(lambda: fit.best_policy(budget=n / 20, cap=0.5), 1)
    leads = best.result.tidy()["estimate"]
    assert best.result.converged and (leads >= 0).all()
    row = {"nodes": n, "one solve (s)": solve.warm, "cold (s)": best.cold, "warm (s)": best.warm}
    gains = {"gain over none": leads["none"], "over the best rival": leads.iloc[1:].min()}
    return pd.DataFrame([row | {"in solves": best.warm / solve.warm} | gains])


@study("peers-redraws", "speed")
def redraws(quick: bool) -> pd.DataFrame:
    """`randomization_test` on the insurance experiment. The loop refits a few of the redraws."""
    net, draws, rows = designs.insurance(), 19 if quick else 999, []
    net = net.assign(briefed=net.nodes["intensive"] * (1 - net.nodes["delay"]))
    net = net.assign(late=net.nodes["takeup"].where(net.nodes["delay"] == 1))
    strata, formula = ["village", "delay"], "late ~ peers(1) + peers(delay) + peers(briefed)"
    fits = {
        "experiment": (jn.peers.experiment("late", "briefed", net, strata, weights="overlap"), 2),
        "linear": (jn.peers.linear(formula, net, missing="keep", cluster="village"), 19),
    }
    for name, (fit, few) in fits.items():
        test = timed(lambda fit=fit: fit.randomization_test("briefed", strata, draws=draws), 1)
        donors = Assignment.of(net, "briefed", strata).redraw(np.random.default_rng(0), few)
        nets = [net.assign(briefed=net.nodes["briefed"].to_numpy()[each]) for each in donors]
        loop = timed(lambda fit=fit, nets=nets: [fit.refit(each).se for each in nets], 1).warm / few * draws
        rows.append({"fit": name, "loop (s)": loop, "test (s)": test.warm, "speed-up": loop / test.warm})
    return pd.DataFrame(rows)
