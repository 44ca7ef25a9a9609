import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxnet as jn
from tests import data
from tests.games.reference import fit_in_two_steps

HOMOPHILY = "family + same(clan) + same(religion)"
EXTERNALITIES = f"{HOMOPHILY} + alter_degree() + alter_triangles()"


def test_table_3_column_1_of_comola_and_dekel(nyakatoke):
    fit = fit_in_two_steps(HOMOPHILY, nyakatoke, rule="bilateral", vcov="published")
    np.testing.assert_allclose(fit.coef, [-0.8107, 0.9336, 0.1518, 0.1490], atol=5e-5)
    assert fit.se.round(2).tolist() == [0.03, 0.06, 0.05, 0.04]
    assert fit.nobs == 7021


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("bilateral", [-1.6222, 0.9355, 0.0930, 0.1550, 13.341, -113.89]),
        ("unilateral", [-2.9097, 1.0209, 0.1326, 0.1775, 14.802, -159.70]),
    ],
)
def test_nyakatoke_with_externalities(nyakatoke, rule, expected):
    fit = fit_in_two_steps(EXTERNALITIES, nyakatoke, rule=rule, types=["religion", "clan"])
    assert [
        round(value, digits) for value, digits in zip(fit.coef, [4, 4, 4, 4, 3, 2], strict=True)
    ] == expected
    assert "likely biased" in fit.summary()


def test_karnataka_is_a_probit_on_the_cell_means_of_counts(karnataka):
    """Leung's statistics, pair by pair in pandas."""
    g, (i, j) = karnataka.adjacency(), karnataka.all_pairs()
    counts = {
        "reciprocity()": g.T,
        "count(supported())": g.T @ g,
        "count(alter_indegree())": g.sum(axis=0) - g,
    }
    village, caste, female = (karnataka.nodes[name].to_numpy() for name in ("village", "caste", "female"))
    table = pd.DataFrame({name: values[i, j] for name, values in counts.items()})
    beliefs = table.groupby([village[i], caste[i], caste[j], female[i], female[j]]).transform("mean")
    design = np.column_stack([np.ones(len(i)), caste[i] == caste[j], female[i] == female[j], beliefs])
    fit = fit_in_two_steps(" + ".join(["same(caste)", "same(female)", *counts]), karnataka, rule="directed")
    assert fit.nobs == 492_690
    np.testing.assert_allclose(fit.coef, sm.Probit(g[i, j], design).fit(disp=0).params, rtol=1e-5)


@pytest.mark.parametrize("rule", ["bilateral", "unilateral"])
def test_undirected_karnataka(rule):
    formula = "related + same(hindu) + same(caste) + same(female) + alter_degree() + alter_degree(same=caste)"
    fit = fit_in_two_steps(formula, data.karnataka(directed=False), rule=rule)
    assert fit.nobs == 246_345
    assert (fit.confint()["lower"].iloc[1:6] > 0).all()  # as in Comola and Dekel's Table 4, friends included


def test_lazega_and_lastfm(data_folder):
    lawyers = jn.read_network(
        data_folder / "lazega/advice.csv", data_folder / "lazega/nodes.csv", directed=True
    )
    formula = "same(office) + same(practice) + same(status) + reciprocity() + alter_indegree() + supported()"
    listeners = jn.read_network(*data.tables("lastfm")[:2], directed=False)
    for fit in (
        fit_in_two_steps(formula, lawyers, rule="directed"),
        fit_in_two_steps("same(country) + alter_degree() + alter_triangles()", listeners, rule="bilateral"),
    ):
        assert fit.confint()["lower"].iloc[1] > 0
        assert fit.simulate(seed=0).n_links == pytest.approx(fit.network.n_links, rel=0.1)
