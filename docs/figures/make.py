"""Draw the manual's figures again: `python docs/figures/make.py`."""

from pathlib import Path

import jaxnet as jn

HERE = Path(__file__).parent

village = jn.datasets.nyakatoke().assign_pairs(distance_km=lambda km: km.fillna(km.mean()))
labels = {
    "family": "Kin",
    "same(religion)": "Same religion",
    "log(0.05 + distance_km)": "Log distance",
    "gwesp(0.5)": "Friends in common",
}
fits = {
    "Given each degree": jn.ergm.fit(" + ".join(labels), village),
    "Classical ERGM": jn.ergm.fit(" + ".join(labels), village, "none"),
}
jn.compare(fits, terms=list(labels), labels=labels).plot().figure.savefig(HERE / "village.png", dpi=110)

net = jn.datasets.link_game(120, node_sociability=0.4, seed=0).network
check = jn.games.fit("same(x1) + absdiff(x2)", net, rule="bilateral").goodness_of_fit(draws=50)
check.plot().savefig(HERE / "goodness.png", dpi=80)
