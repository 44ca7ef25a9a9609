import numpy as np

import jaxnet as jn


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
