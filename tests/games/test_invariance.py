import numpy as np
import pytest

import jaxnet as jn
from tests.helpers import random_tables

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxnet.errors.JaxnetWarning"
)  # tiny networks have weak instruments

FORMULAS = {
    "directed": "kin + absdiff(w) + same(caste) + alter_indegree(weight=w) + supported() + reciprocity()",
    "bilateral": "kin + absdiff(w) + same(caste) + alter_degree(weight=w) + alter_triangles()",
}


def fit(tables, rule):
    net = jn.read_network(*tables, directed=rule == "directed", group="village", unlisted=0)
    return jn.games.fit(FORMULAS[rule], net, rule=rule, types=["caste", "w"])


@pytest.mark.parametrize("rule", FORMULAS)
def test_order_names_and_units_change_nothing(rule):
    edges, nodes, dyads = tables = random_tables((40, 30), directed=rule == "directed")
    base = fit(tables, rule).tidy()[["estimate", "se"]]

    new_id = dict(zip(nodes["id"], np.random.default_rng(1).permutation(len(nodes)) + 2**60, strict=True))
    shuffled = [
        table.assign(**{c: table[c].map(new_id) for c in ("id", "source", "target") if c in table}).sample(
            frac=1, random_state=2
        )
        for table in (edges, nodes.assign(village=9 - nodes["village"]), dyads)
    ]
    np.testing.assert_allclose(fit(shuffled, rule).tidy()[["estimate", "se"]], base, rtol=1e-6)

    rescaled = fit([edges, nodes.assign(w=nodes["w"] * 1e9), dyads.assign(kin=dyads["kin"] * 1e-9)], rule)
    units = np.array([1, 1e-9, 1e9, 1, 1e9, 1, 1])[: len(base), None]
    np.testing.assert_allclose(rescaled.tidy()[["estimate", "se"]] * units, base, rtol=1e-6)


def test_a_singleton_group_adds_nothing():
    edges, nodes, dyads = random_tables((40, 30), directed=False)
    hermit = nodes.head(1).assign(id="hermit", village=-1)
    with_hermit = fit([edges, nodes.merge(hermit, how="outer"), dyads], "bilateral")
    np.testing.assert_allclose(with_hermit.vcov, fit([edges, nodes, dyads], "bilateral").vcov, rtol=1e-6)


def test_the_spelling_of_a_smoothed_column_changes_nothing():
    net = jn.datasets.link_game(100, seed=0).network
    plain, capital = (
        jn.games.fit(
            "absdiff(x2) + alter_degree()",
            net,
            rule="bilateral",
            smoothing=jn.games.Smoothing(continuous=name, bandwidth=0.5),
        )
        for name in ("x2", "X2")
    )
    assert capital.types == ("x2",)
    np.testing.assert_array_equal(capital.coef, plain.coef)
