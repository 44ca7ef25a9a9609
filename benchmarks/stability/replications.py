"""Comola (2016): Tables 3 and 4 on Nyakatoke, and the simulation of section 4."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks.measure import study
from jaxnet.datasets.stability import FORMULA, village
from jaxnet.stability import kernels
from tests import data

SECOND, THIRD = "geodesic_gain(wealth, 2)", "geodesic_gain(wealth, 3)"
DIRECT = "same(religion) + blood_bond + alter(wealth)"
FULL = f"{DIRECT} + {SECOND} + {THIRD}"
FIRST_STAGE = "same(religion) + blood_bond + distance_km"
SHORT = {"alter(wealth)": "wealth", SECOND: "Λ₂", THIRD: "Λ₃"}


def nyakatoke() -> jn.Network:
    """Missing distances take the mean, which reproduces the paper's first stage."""
    return data.nyakatoke().assign_pairs(distance_km=lambda km: km.fillna(km.mean()))


@study("stability-table3", "accuracy")
def table_3(quick: bool) -> pd.DataFrame:
    net = data.nyakatoke()
    net = net.assign(counted=net.nodes["wealth"].where(net.nodes["id"] != 1, 0))
    printed = {2: (15.290, -21.740, 145.621, 18.206), 3: (-10.525, -108.732, 155.466, 20.399)}
    rows = []
    for step, name in ((2, "Λ₂"), (3, "Λ₃")):
        figures = {"printed": printed[step]}
        for source, column in (("jaxnet", "wealth"), ("jaxnet, without household 1's wealth", "counted")):
            gains = jn.stability.geodesic_gain(net, column, step)[np.triu_indices(net.n_nodes, 1)]
            figures[source] = (gains.mean(), gains.min(), gains.max(), gains.std(ddof=1))
        rows += [(name, source, *(f"{value:.3f}" for value in values)) for source, values in figures.items()]
    return pd.DataFrame(rows, columns=["gain", "source", "mean", "min", "max", "s.d."])


@study("stability-table4", "accuracy")
def table_4(quick: bool) -> pd.DataFrame:
    net, draws = nyakatoke(), 4 if quick else 50
    printed = {  # coefficient, p-value and marginal effect
        ("(1)", DIRECT): {"alter(wealth)": (0.0108, 0.0, 0.0032)},
        ("(2)", FULL): {
            "alter(wealth)": (0.0116, 0.0, 0.0029),
            SECOND: (-0.0023, 0.012, -0.0006),
            THIRD: (-0.0011, 0.052, -0.0003),
        },
    }
    rows = []
    for (column, formula), terms in printed.items():
        first_stage = FIRST_STAGE if formula == FULL else None
        fit = jn.stability.fit(formula, net, first_stage=first_stage, draws=draws, permutations=0, seed=0)
        effects = fit.marginal_effects("proposal")["estimate"]
        for term, (coef, p_value, effect) in terms.items():
            side = "greater" if coef > 0 else "less"
            test = fit.qap(
                term, permutations=5 if quick else None, permute="regressor", alternative=side, seed=1
            )
            rows.append(
                {
                    "column": column,
                    "term": SHORT[term],
                    "coefficient, printed": f"{coef:.4f}",
                    "ours (s.e.)": f"{fit.coef[term]:.4f} ({fit.se[term]:.4f})",
                    "p, printed": f"{p_value:.3f}",
                    "p, ours": f"{test['p_value'].item():.3f}",
                    "effect, printed": f"{effect:.4f}",
                    "effect, ours": f"{effects[term]:.4f}",
                }
            )
    return pd.DataFrame(rows)


@study("stability-instrument", "accuracy")
def instrument(quick: bool) -> pd.DataFrame:
    """Whether the externality on Nyakatoke survives once distance may also affect links directly."""
    net, rows = nyakatoke(), []
    for label, formula, first_stage in [
        ("distance as the instrument (the paper)", FULL, FIRST_STAGE),
        (
            "distance in both stages, clan as the instrument",
            f"{FULL} + distance_km",
            f"{FIRST_STAGE} + same(clan)",
        ),
        ("distance and clan in the formula, observed network", f"{FULL} + distance_km + same(clan)", None),
    ]:
        fit = jn.stability.fit(
            formula, net, first_stage=first_stage, draws=4 if quick else 50, permutations=0, seed=0
        )
        cells = {f"{SHORT[term]} (s.e.)": f"{fit.coef[term]:.4f} ({fit.se[term]:.4f})" for term in SHORT}
        rows.append({"specification": label, **cells})
    return pd.DataFrame(rows)


@eqx.filter_jit
def add_links_only(key: jax.Array, wealth: jax.Array, distance: jax.Array) -> jax.Array:
    """The paper's algorithm: from the stable network without externalities, links are never severed."""
    direct = wealth[None, :] + distance

    def gain(adjacency: jax.Array) -> jax.Array:
        return jnp.where(adjacency, jnp.inf, direct + 0.5 * kernels.geodesic_gain(adjacency, wealth, 2))

    return kernels.improve(key, gain, kernels.deviations(jnp.zeros(direct.shape, bool), direct)).adjacency


def as_printed(key: jax.Array) -> dict[str, float]:
    for_village, for_order = jax.random.split(key)
    empty, distance = village(30, for_village), np.zeros((30, 30))
    dyads = empty.dyads
    distance[dyads["source"], dyads["target"]] = dyads["distance"]
    with jax.enable_x64(True):
        links = np.asarray(add_links_only(for_order, empty.nodes["wealth"].to_numpy(), distance), dtype=int)
    net = jn.Network.from_adjacency(links, empty.nodes, directed=False, dyads=dyads)
    try:
        coef = jn.stability.fit(FORMULA, net, first_stage=None, permutations=0, vcov="pair", seed=0).coef
    except (jn.IdentificationError, jn.ConvergenceError):
        coef = pd.Series(np.nan, [SECOND, "alter(wealth)"])
    return {
        "stable": jn.stability.check(FORMULA, net, [0, 1, 1, 0.5]).stable,
        "density": net.n_links / net.n_pairs,
        "coef": coef[SECOND],
        "ratio": coef[SECOND] / coef["alter(wealth)"],
    }


@study("stability-section4-printed", "accuracy")
def section_4_as_printed(quick: bool) -> pd.DataFrame:
    draws = jn.montecarlo.run(as_printed, 10 if quick else 500, seed=0, vectorize=False, progress=False).draws

    def quartiles(values: np.ndarray) -> str:
        return "{1:.2f} ({0:.2f} to {2:.2f})".format(*np.nanquantile(values, [0.25, 0.5, 0.75]))

    rows = [
        ("Networks", "500", f"{len(draws['stable'])}"),
        ("Mean density", "about 0.6", f"{draws['density'].mean():.2f}"),
        ("Pairwise stable at the end", "all", f"{int(draws['stable'].sum())}"),
        ("No finite estimate", "", f"{np.isnan(draws['coef']).sum()}"),
        ("Coefficient of Λ₂: median (quartiles)", "mode 0.48", quartiles(draws["coef"])),
        ("The same over the coefficient of wealth; the truth is 0.5", "", quartiles(draws["ratio"])),
    ]
    return pd.DataFrame(rows, columns=["", "printed", "ours"])


@study("stability-section4", "accuracy")
def section_4_with_shocks(quick: bool) -> pd.DataFrame:
    rows = []
    for externality, draws in [(0.0, 0), (0.5, 0), (0.5, 10)]:
        report = jn.studies.risk_sharing(
            externality=externality, draws=draws, replications=10 if quick else 300, seed=0, progress=False
        )
        result, cycles = report.table.loc[SECOND], report.failed.str.contains("No pairwise-stable").sum()
        rows.append(
            {
                "gains from": f"{draws} drawn networks (P2)" if draws else "the observed network",
                "truth": externality,
                "mean estimate": f"{externality + result['bias']:.3f} ± {result['bias_mcse']:.3f}",
                "s.d.": result["sd"],
                "s.e. / s.d.": result["se_over_sd"],
                "95% coverage": result["coverage"],
                "not stable": f"{cycles} of {report.replications}",
                "fit failed": int(report.failures - cycles),
            }
        )
    return pd.DataFrame(rows)
