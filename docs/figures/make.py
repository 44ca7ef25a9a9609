"""Draw the manual's figures again: `python docs/figures/make.py`."""

from pathlib import Path

import jaxnet as jn

HERE = Path(__file__).parent

village = jn.datasets.nyakatoke()
formula = "family + same(clan) + same(religion) + I(118 * alter_degree())"
options = {"rule": "bilateral", "types": ["religion", "clan"]}
fits = {
    "Default": jn.games.fit(formula, village, **options),
    "The papers' two steps": jn.games.fit(formula, village, method="two-step", **options),
}
labels = {
    "same(clan)": "Same clan",
    "same(religion)": "Same religion",
    "I(118 * alter_degree())": "Partner has one more link",
}
jn.compare(fits, terms=list(labels), labels=labels).plot().figure.savefig(HERE / "village.png", dpi=110)

net = jn.datasets.link_game(120, node_sociability=0.4, seed=0).network
check = jn.games.fit("same(x1) + absdiff(x2)", net, rule="bilateral").goodness_of_fit(draws=50)
check.plot().savefig(HERE / "goodness.png", dpi=80)
