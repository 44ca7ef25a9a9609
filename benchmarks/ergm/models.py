"""One-wave models of real networks, with the values that other programs give."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

import jaxnet as jn
from benchmarks import data


def read(name, edges="edges", directed=False, **options):
    folder = data.folder() / name
    links = pd.read_csv(folder / f"{edges}.csv")[["source", "target"]]
    return jn.read_network(links, folder / "nodes.csv", directed=directed, **options)


def nyakatoke():
    """Missing distances are set to their mean."""
    return data.nyakatoke().assign_pairs(distance_km=lambda distance: distance.fillna(distance.mean()))


def glasgow():
    """The pupils who were present at the first wave."""
    folder, codes = data.folder() / "glasgow", {2: 1, 10: "unobserved"}
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):  # there is one self-link
        net = jn.Network.from_adjacency(
            folder / "wave_1.csv", folder / "nodes.csv", directed=True, codes=codes
        )
    return net.subset("present_1")


class Model(NamedTuple):
    """`coef` and the last term's `se` and `observed` statistic are from elsewhere. `in_r` is R's formula."""

    network: Callable[[], jn.Network]
    formula: str
    coef: tuple[float, ...] = ()
    se: float | None = None
    observed: float | None = None
    in_r: str | None = None
    max_degree: int | None = None

    def fit(self, net, **options):
        return jn.ergm.fit(self.formula, net, "none" if self.in_r else "auto", self.max_degree, **options)


def _gwesp(decay):
    return f"gwesp({decay}, fixed=TRUE)"


_KIN, _KIN_IN_R = "family + same(religion)", "edges + edgecov('family') + nodematch('religion')"
_LAWYERS, _LAWYERS_IN_R = (
    "reciprocity() + same(office) + gwesp(0.5)",
    f"edges + mutual + nodematch('office') + {_gwesp(0.5)}",
)

# Classical models, from long chains of ergmx 0.5.
REFERENCE = {
    "Florentine": Model(
        lambda: read("florentine"),
        "ends(wealth) + gwesp(0.5)",
        (-2.589, 0.01063, -0.012),
        0.268,
        8.393469,
        f"edges + nodecov('wealth') + {_gwesp(0.5)}",
    ),
    "Nyakatoke": Model(
        nyakatoke,
        f"{_KIN} + gwesp(0.5)",
        (-4.098, 1.898, 0.332, 0.741),
        0.065,
        521.028135,
        f"{_KIN_IN_R} + {_gwesp(0.5)}",
    ),
    "Nyakatoke, decay 0": Model(
        nyakatoke,
        f"{_KIN} + gwesp(0)",
        (-3.974, 2.057, 0.360, 0.880),
        0.098,
        394,
        f"{_KIN_IN_R} + {_gwesp(0)}",
    ),
    "Magnolia": Model(
        lambda: read("magnolia"),
        "same(Grade) + same(Race) + same(Sex) + gwesp(0.25)",
        (-9.777, 2.745, 0.907, 0.765, 1.799),
        0.050,
        375.373571,
        f"edges + nodematch('Grade') + nodematch('Race') + nodematch('Sex') + {_gwesp(0.25)}",
    ),
    "Lazega, advice": Model(
        lambda: read("lazega", "advice", True),
        _LAWYERS,
        (-5.065, 0.842, 0.697, 1.516),
        0.112,
        1338.24968,
        _LAWYERS_IN_R,
    ),
    "Lazega, friendship": Model(lambda: read("lazega", "friendship", True), _LAWYERS, in_r=_LAWYERS_IN_R),
    "Glasgow": Model(
        glasgow,
        "reciprocity() + same(sex) + gwesp(0.5)",
        (-5.360, 2.874, 0.771, 1.464),
        0.064,
        526.640175,
        f"edges + mutual + nodematch('sex') + {_gwesp(0.5)}",
        6,
    ),
}

# From a separate program that swaps pairs of links, as the mean of six runs.
GIVEN_DEGREES = {
    "Nyakatoke, given degrees": Model(
        nyakatoke, f"{_KIN} + log(0.05 + distance_km) + gwesp(0.5)", (1.698, 0.382, -1.167, 0.509), 0.077
    ),
    "first village": Model(
        lambda: data.microfinance().subset(lambda nodes: nodes["village"] == 1),
        "same(electricity) + same(leader) + gwesp(0.5)",
        (0.612, 0.142, 0.323),
        0.065,
    ),
    "UK faculty": Model(lambda: read("ukfaculty"), "same(school) + gwesp(0.5)", (3.071, 1.034), 0.294),
}
