"""The cost of an equilibrium with its gradient, and of a Monte Carlo study."""

import jax
import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks.games.dense import DenseDesign
from benchmarks.measure import clock, study, timed
from jaxnet.datasets.games import link_game_design
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import as_generator


@jax.jit
@jax.value_and_grad
def density(coef, game):
    return jn.games.kernels.solve(game, coef).value @ game.pairs / game.pairs.sum()


@study("games-equilibrium", "speed")
@in_float64
def equilibrium(quick):
    """The equilibrium density and its gradient, in the design with triangles, given the type counts."""
    rows = []
    for n in (60, 1000) if quick else (350, 1000, 1_000_000):
        nodes, formula, truth = link_game_design(n, "comola-dekel", "bilateral", as_generator(0))
        coef, game = truth.to_numpy(), jn.games.equilibrium(formula, nodes, truth, rule="bilateral").game
        ours = timed(lambda coef=coef, game=game: density(coef, game), repeats=50)
        rows.append({"nodes": n, "first call, s": ours.cold, "warm, ms": 1e3 * ours.warm})
        if n < 1000:
            theirs = timed(
                lambda nodes=nodes, coef=coef: by_finite_differences(DenseDesign(nodes, True), coef), 2
            )
            np.testing.assert_allclose(np.hstack(ours.result), theirs.result, rtol=1e-3)
            rows[-1] |= {"dense NumPy, ms": 1e3 * theirs.warm, "times faster": theirs.warm / ours.warm}
    return pd.DataFrame(rows)


def by_finite_differences(design, coef):
    """Forward differences, each solve starting from the unperturbed equilibrium."""
    sigma = design.equilibrium(coef)
    shifted = [design.equilibrium(coef + step, sigma).sum() for step in 1e-6 * np.eye(len(coef))]
    return np.hstack([sigma.sum(), (np.array(shifted) - sigma.sum()) / 1e-6]) / design.possible.sum()


@study("games-monte-carlo", "speed")
def monte_carlo(quick):
    """Comola and Dekel's study, with triangles and standard errors, against a loop of dense NumPy."""
    rows, replications = [], 20 if quick else 300
    for n in (40, 60) if quick else (40, 150, 350):
        options = {"design": "comola-dekel", "replications": replications, "seed": 0, "progress": False}
        ours = timed(lambda n=n, options=options: jn.studies.link_game(n, **options), repeats=1)
        nodes, formula, truth = link_game_design(n, "comola-dekel", "bilateral", as_generator(0))
        seconds, (g, estimates) = clock(
            lambda nodes=nodes, truth=truth: dense_study(nodes, truth, replications)
        )
        rows.append(
            {"nodes": n, "jaxnet cold, s": ours.cold, "jaxnet warm, s": ours.warm, "NumPy, s": seconds}
        )
    # The two draw different networks, so they are compared on one that the loop drew.
    net = jn.Network.from_adjacency(g, nodes, directed=False)
    fit = jn.games.fit(formula, net, rule="bilateral", vcov="published")
    np.testing.assert_allclose([fit.coef, fit.se], estimates, rtol=1e-3, atol=1e-4)
    table = pd.DataFrame(rows)
    table.loc[len(table)] = ["all", *table.iloc[:, 1:].sum()]
    return table.assign(**{"times faster, cold": table["NumPy, s"] / table["jaxnet cold, s"]})


def dense_study(nodes, truth, replications):
    design, rng = DenseDesign(nodes, triangles=True), np.random.default_rng(0)
    sigma = design.equilibrium(truth.to_numpy(), tolerance=1e-6)
    for _ in range(replications):
        g = design.draw(sigma, rng)
        estimates = design.estimate(g)
    return g, estimates


@study("games-counts", "speed")
def counts(quick):
    """A thousand replications of the spillover design, whose cell counts are drawn directly."""
    rows = []
    for n in (1000, 1_000_000):
        options = {"replications": 100 if quick else 1000, "seed": 0, "progress": False}
        ours = timed(lambda n=n, options=options: jn.studies.link_game(n, **options))
        ratio = ours.result.table["se_over_sd"].iloc[-1]
        rows.append({"nodes": n, "first call, s": ours.cold, "warm, s": ours.warm, "s.e. / s.d.": ratio})
    return pd.DataFrame(rows)
