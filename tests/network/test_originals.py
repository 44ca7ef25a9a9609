import numpy as np
import pandas as pd

import jaxnet as jn
from tests import data


def test_the_stata_files_give_comola_and_dekel_table_3_column_1(data_folder):
    folder = data_folder / "nyakatoke" / "stata"
    net = jn.read_network(
        folder / "Nyakatoke directed.dta",
        dyads=folder / "Nyakatoke dyadic.dta",
        directed=False,
        source="hh1",
        target="hh2",
    )
    formula = "I(kinship != 'no blood relation') + I(clan1 == clan2) + I(religion1 == religion2)"
    fit = jn.games.fit(formula, net, rule="bilateral")
    assert (net.n_nodes, net.n_links) == (119, 490)
    np.testing.assert_allclose(fit.coef, [-0.8107, 0.9336, 0.1518, 0.1490], atol=5e-5)


def test_untidy_copies_of_the_tables_give_the_same_estimates(nyakatoke, tmp_path):
    paths = [tmp_path / name for name in ("edges.txt", "nodes.txt", "dyads.txt")]
    for clean, path in zip(data.tables("nyakatoke"), paths, strict=True):
        table = pd.read_csv(clean).sample(frac=1, random_state=0)
        for column in table.columns.intersection(["id", "source", "target"]):
            table[column] = table[column].map("{:04}".format)
        text = table.rename(columns=lambda name: f" {name.upper()}").to_csv(index=False, sep=";", decimal=",")
        path.write_text(f"Nyakatoke, 2000\n\n{text}", encoding="utf-16")
    formula = "family + same(clan) + same(religion)"
    fits = [
        jn.games.fit(formula, net, rule="bilateral")
        for net in (nyakatoke, jn.read_network(*paths, directed=False))
    ]
    pd.testing.assert_frame_equal(fits[0].tidy(), fits[1].tidy())
