"""Comola (2016): Tables 3 and 4 on Nyakatoke, and the simulation of section 4."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks import data
from benchmarks.measure import study
from jaxnet.datasets.stability import FORMULA, village
from jaxnet.links.correlation import fit_given_correlation
from jaxnet.runtime.precision import in_float64
from jaxnet.stability import kernels
from jaxnet.stability.estimators.second_stages import DrawnNetworks

SECOND, THIRD = "geodesic_gain(wealth, 2)", "geodesic_gain(wealth, 3)"
DIRECT = "same(religion) + blood_bond + alter(wealth)"
FULL = f"{DIRECT} + {SECOND} + {THIRD}"
FIRST_STAGE = "same(religion) + blood_bond + distance_km"
SHORT = {"alter(wealth)": "wealth", SECOND: "Λ₂", THIRD: "Λ₃"}
TABLE_4 = {  # the coefficient and the marginal effect, each with its p-value
    ("(1)", DIRECT): {"alter(wealth)": (0.0108, 0.0, 0.0032, 0.0)},
    ("(2)", FULL): {
        "alter(wealth)": (0.0116, 0.0, 0.0029, 0.0),
        SECOND: (-0.0023, 0.012, -0.0006, 0.024),
        THIRD: (-0.0011, 0.052, -0.0003, 0.080),
    },
}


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
    rows = []
    for (column, formula), terms in TABLE_4.items():
        first_stage = FIRST_STAGE if formula == FULL else None
        fit = jn.stability.fit(formula, net, first_stage=first_stage, draws=draws, permutations=0)
        for term, (coef, p_value, effect, effect_p_value) in terms.items():
            side = "greater" if coef > 0 else "less"
            options = {
                "permutations": 5 if quick else None,
                "permute": "regressor",
                "alternative": side,
                "seed": 1,
            }
            of_coef, of_effect = (
                fit.qap(term, compare=each, **options).iloc[0] for each in ("coefficient", "effect")
            )
            rows.append(
                {
                    "column": column,
                    "term": SHORT[term],
                    "effect (p), printed": f"{effect:.4f} ({effect_p_value:.3f})",
                    "effect (p), ours": f"{of_effect['estimate']:.4f} ({of_effect['p_value']:.3f})",
                    "coefficient (p), printed": f"{coef:.4f} ({p_value:.3f})",
                    "coefficient (p), ours": f"{of_coef['estimate']:.4f} ({of_coef['p_value']:.3f})",
                }
            )
    return pd.DataFrame(rows)


@study("stability-table4-correlation", "accuracy")
@in_float64
def table_4_with_correlation(quick: bool) -> pd.DataFrame:
    """The coefficients at the correlation that the likelihood prefers, and at the limit of -0.99."""
    net, rows = nyakatoke(), []
    for (column, formula), terms in TABLE_4.items():
        first_stage = FIRST_STAGE if formula == FULL else None
        fit = jn.stability.fit(
            formula, net, first_stage=first_stage, draws=2 if quick else 20, permutations=0, correlation=True
        )
        sample, at_limit = fit._stages.sample, []
        for features, coef in zip(fit._stages.features, fit.coef_by_draw.to_numpy(), strict=True):
            for rho in (0.0, -0.8, -0.99):
                coef = fit_given_correlation(
                    sample.regressors(features), sample.counts, sample.mirror, "bilateral", rho, coef[:-1]
                )[0].coef
            at_limit.append(coef)
        limit, loglik = pd.Series(np.mean(at_limit, axis=0), fit.coef.index), fit.profile["loglik"]
        rows += [
            (column, SHORT[term], *(f"{x:.4f}" for x in (terms[term][0], limit[term], fit.coef[term])))
            for term in terms
        ]
        rho = "{estimate:.2f} ({lower:.2f} to {upper:.2f})".format(**fit.tidy().loc["rho"])
        rows.append((column, "ρ (95% interval)", "", "-0.99", rho))
        rows.append((column, "log likelihood", "", f"{loglik.iloc[0]:.1f}", f"{loglik.max():.1f}"))
    return pd.DataFrame(
        rows, columns=["column", "term", "printed", "ours, at ρ = -0.99", "ours, at the best ρ"]
    )


@study("stability-first-stage", "accuracy")
@in_float64
def section_7_1(quick: bool) -> pd.DataFrame:
    """Section 7.1, and the rows of Table 1 that describe drawn networks."""
    net, draws = nyakatoke(), 4 if quick else 50
    fit = jn.stability.fit(
        FULL, net, first_stage=FIRST_STAGE, draws=draws, average="regressors", permutations=0
    )
    table = fit.first_stage_check()
    printed = {
        "share of observed links present": ("", "0.17", "0.07"),
        "density where blood_bond": ("0.65", "0.50 to 0.60", "0.10"),
        "share of nodes with degree up to 4": ("0.19", "0.11", "0.06"),
    }
    rows = []
    for measure, theirs in printed.items():
        ours = table.loc[measure]
        drawn = "{mean:.2f} ({lower:.2f} to {upper:.2f})".format(**ours)
        rows += [
            (measure, "printed", *theirs),
            ("", "ours", f"{ours['observed']:.2f}", drawn, f"{ours['uniform']:.2f}"),
        ]
    ego, alter = net.all_pairs()
    gains = DrawnNetworks.of(
        fit._stages.spec, fit.first_stage.predict()[ego, alter], draws, 0, False
    ).features[:, ego < alter]
    for number, (name, theirs) in enumerate(
        {"Λ₂": "15.8, 14.0, -28.0, 131.5", "Λ₃": "-11.6, 18.8, -109.9, 358.8"}.items()
    ):
        ours = ", ".join(f"{each(gains[..., number]):.1f}" for each in (np.mean, np.std, np.min, np.max))
        rows += [(f"{name}: mean, s.d., min, max", "printed", "", theirs, ""), ("", "ours", "", ours, "")]
    return pd.DataFrame(rows, columns=["measure", "source", "observed", "drawn networks", "uniform networks"])


def _with_interval(row: pd.Series) -> str:
    limits = "{lower:.4f} to {upper:.4f}".format(**row) if np.isfinite(row["upper"]) else "unbounded"
    return f"{row['estimate']:.4f} ({limits})"


@study("stability-instrument", "accuracy")
def instrument(quick: bool) -> pd.DataFrame:
    """Whether the externality on Nyakatoke survives once distance may also affect links directly."""
    net, rows = nyakatoke(), []
    for label, formula, first_stage in [
        ("P2, distance excluded (the paper)", FULL, FIRST_STAGE),
        (
            "P2, distance in both stages, clan excluded",
            f"{FULL} + distance_km",
            f"{FIRST_STAGE} + same(clan)",
        ),
        ("distance and clan in the formula, observed network", f"{FULL} + distance_km + same(clan)", None),
    ]:
        fit = jn.stability.fit(
            formula, net, first_stage=first_stage, draws=4 if quick else 50, permutations=0, seed=0
        )
        cells = {SHORT[term]: _with_interval(fit.tidy().loc[term]) for term in SHORT}
        rows.append({"specification": label, **cells})
    wealths = f"{FIRST_STAGE} + I(ego(wealth) + alter(wealth))"
    for label, formula, first_stage in [
        ("instrumented, distance excluded", FULL, FIRST_STAGE),
        ("instrumented, distance in both stages", f"{FULL} + distance_km", wealths),
    ]:
        table = jn.stability.fit(formula, net, first_stage=first_stage, method="instrumented").tidy()
        rows.append(
            {"specification": label, **{SHORT[term]: _with_interval(table.loc[term]) for term in SHORT}}
        )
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


def mode(values: np.ndarray) -> float:
    """The peak of an Epanechnikov density with Silverman's bandwidth, without the most extreme 1%."""
    low, first, third, high = np.nanquantile(values, [0.005, 0.25, 0.75, 0.995])
    values, grid = values[(values >= low) & (values <= high)], np.linspace(low, high, 10_000)
    reach = 5**0.5 * 0.9 * min(values.std(), (third - first) / 1.349) * len(values) ** -0.2
    return grid[np.maximum(1 - ((grid[:, None] - values) / reach) ** 2, 0).sum(axis=1).argmax()]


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
        ("Coefficient of Λ₂: median (quartiles)", "", quartiles(draws["coef"])),
        ("Its mode, as in Figure 1", "0.48", f"{mode(draws['coef']):.2f}"),
        ("Over the coefficient of wealth; the truth is 0.5", "", quartiles(draws["ratio"])),
        ("The mode of that ratio", "", f"{mode(draws['ratio']):.2f}"),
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
