"""Do the one-wave model's intervals cover, and what do they say of real networks?"""

import warnings

import numpy as np
import pandas as pd

import jaxnet as jn
from benchmarks import data
from benchmarks.ergm.models import GIVEN_DEGREES, REFERENCE, glasgow, read
from benchmarks.measure import study

TERM = "gwesp(0.5)"


def _surveyed(design, seed):
    """A fifth of the nodes did not answer."""
    net = design.network
    return net.mark_surveyed(np.random.default_rng(seed).permutation(net.n_nodes) >= net.n_nodes // 5)


def _segregated(design, seed):
    """The same people, equally sociable, for whom distance matters far more."""
    coef = {**design.coef, "absdiff(place)": -8, "Intercept": -1.3 - 1.2 * design.coef[TERM]}
    return jn.ergm.simulate(design.formula, design.network, coef, sweeps=1000, seed=seed, progress=False)


# The design's options, the fit's sociability, a change to the network, a term to hide, and the number of draws.
DESIGNS = {
    "undirected": ({}, "auto", None, "", 200),
    "directed": ({"directed": True}, "auto", None, "", 200),
    "a fifth unsurveyed": ({}, "auto", _surveyed, "", 100),
    "classical model": ({}, "none", None, "", 60),
    "distance hidden": ({}, "auto", None, "absdiff(place) + ", 60),
    "a strong distance hidden": ({}, "auto", _segregated, "absdiff(place) + ", 60),
}


@study("ergm-coverage", "accuracy")
def coverage(quick):
    rows = []
    for name, (options, sociability, change, hidden, draws) in DESIGNS.items():
        for taste in (0.0, 0.4):
            tables, draws = [], 3 if quick else draws
            for seed in range(draws):
                design = jn.datasets.closure(**{"n": 60, **options}, taste=taste, sociability=0.7, seed=seed)
                net = change(design, seed) if change else design.network
                try:
                    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
                        table = jn.ergm.fit(
                            design.formula.replace(hidden, ""), net, sociability, seed=seed
                        ).tidy()
                except jn.ConvergenceError:
                    continue
                tables.append(
                    table.assign(
                        covers=design.coef.between(
                            *(table[end].reindex(design.coef.index) for end in ("lower", "upper"))
                        )
                    )
                )
            found = pd.concat(tables)
            own, others = found.loc[TERM], found.drop([TERM, "Intercept"], errors="ignore")
            rows.append(
                {
                    "design": name,
                    "taste": taste,
                    "draws": draws,
                    "refused": draws - len(own),
                    "mean estimate": round(own["estimate"].mean(), 3),
                    "s.e. / s.d.": own["se"].mean() / own["estimate"].std(),
                    "coverage": own["covers"].mean(),
                    "zero rejected": (own["p_value"] < 0.05).mean(),
                    "coverage of the other terms": others["covers"].mean(),
                }
            )
            print(*rows[-1].values(), flush=True)
    return pd.DataFrame(rows)


def _two_waves(name, **options):
    return lambda: read(name, "edges_1", True, **options)


def _knecht():
    folder = data.folder() / "knecht"
    return jn.read_network(folder / "dyads.csv", folder / "nodes.csv", directed=True, link="link_2")


_ONE_WAY = f"reciprocity() + {TERM}"
REAL = {
    "Nyakatoke": (
        GIVEN_DEGREES["Nyakatoke, given degrees"].network,
        GIVEN_DEGREES["Nyakatoke, given degrees"].formula,
        {},
    ),
    "Florentine marriages": (REFERENCE["Florentine"].network, TERM, {}),
    "microfinance, 38 villages": (
        data.microfinance,
        f"same(electricity) + same(leader) + same(religion) + {TERM}",
        {"cluster": True},
    ),
    "Karnataka, 9 villages": (
        lambda: data.karnataka(True),
        f"related + same(caste) + same(female) + {_ONE_WAY}",
        {},
    ),
    "Lazega, advice": (
        REFERENCE["Lazega, advice"].network,
        f"same(office) + same(practice) + {_ONE_WAY}",
        {},
    ),
    "Lazega, friendship": (
        REFERENCE["Lazega, friendship"].network,
        f"same(office) + same(status) + {_ONE_WAY}",
        {},
    ),
    "Lazega, co-work": (lambda: read("lazega", "cowork"), "same(office) + same(practice) + gwesp(1.5)", {}),
    "UK faculty": (lambda: read("ukfaculty", directed=True), f"same(school) + {_ONE_WAY}", {}),
    "s50": (_two_waves("s50"), f"absdiff(alcohol_1) + {_ONE_WAY}", {}),
    "Coleman": (_two_waves("coleman"), _ONE_WAY, {}),
    "Baerveldt, 4 schools": (_two_waves("baerveldt", group="school"), f"same(sex) + {_ONE_WAY}", {}),
    "Knecht": (_knecht, f"same(sex) + {_ONE_WAY}", {}),
    "Glasgow": (glasgow, f"same(sex) + {_ONE_WAY}", {"max_degree": 6}),
    "insurance, 47 villages": (
        lambda: read("insurance", directed=True, group="village", outsiders="drop").drop_missing("hamlet"),
        f"same(hamlet) + {_ONE_WAY}",
        {"cluster": True},
    ),
    "LastFM": (lambda: read("lastfm"), f"same(country) + {TERM}", {}),
}


@study("ergm-real", "accuracy")
def real(quick):
    rows = []
    for name, (network, formula, options) in list(REAL.items())[: 2 if quick else None]:
        others, _, term = formula.rpartition(" + ")
        with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
            net = network()
            row = {
                "network": name,
                "links": net.n_links,
                "other terms": others and f"`{others}`",
                "term": f"`{term}`",
            }
            try:
                fit = jn.ergm.fit(formula, net, **options)
            except jn.ConvergenceError:
                rows.append(row | {"95% interval": "refused"})
                continue
        estimate, lower, upper = fit.tidy().loc[term, ["estimate", "lower", "upper"]]
        rows.append(
            row
            | {
                "sociability": fit.sociability,
                "estimate": f"{estimate:.2f}",
                "95% interval": f"{lower:.2f} to {upper:.2f}",
            }
        )
        print(rows[-1], sorted(fit.codes), flush=True)
    return pd.DataFrame(rows)
