import numpy as np
import pytest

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


@pytest.mark.parametrize(
    ("rule", "pairs"), [("directed", 492_690), ("bilateral", 246_345), ("unilateral", 246_345)]
)
def test_karnataka(rule, pairs):
    degree = "alter_outdegree" if rule == "directed" else "alter_degree"
    formula = f"related + same(hindu) + same(caste) + same(female) + {degree}() + {degree}(same=caste)"
    fit = fit_in_two_steps(formula, data.karnataka(rule == "directed"), rule=rule)
    assert fit.nobs == pairs
    assert (fit.confint()["lower"].iloc[1:5] > 0).all()  # Leung's Table 2 finds all four kinds of homophily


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
