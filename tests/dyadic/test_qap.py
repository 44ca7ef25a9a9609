import jax
import numpy as np
import pytest

import jaxnet as jn
from jaxnet.dyadic.after.qap import permuted_statistics
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.inference.relabelling import permute_nodes
from tests.dyadic.reference import FORMULA, glm, long, network
from tests.helpers import compiles_nothing, pair_matrix


@pytest.mark.parametrize("permute", ["residual", "regressor"])
def test_refits_match_a_statsmodels_loop(permute):
    net, key = network(False, gaps=True), jax.random.key(3)
    fit, rows = jn.dyadic.fit(FORMULA, net, vcov="pair"), long(net)
    found = permuted_statistics(
        DyadicSpecification.read(FORMULA, net), "probit", fit.coef.to_numpy(), [2], 9, permute, key
    )

    age, others = net.nodes["age"].to_numpy(), rows.x[["Intercept", "kin"]].to_numpy()
    moves = abs(age[:, None] - age)
    if permute == "residual":
        constant, slope = np.linalg.lstsq(others, moves[rows.i, rows.j])[0]
        moves = moves - constant - slope * pair_matrix(net, "kin")
    group = np.append(net.nodes["village"], -1 - np.arange(48 - net.n_nodes))
    orders = [
        np.arange(48),
        *(np.asarray(permute_nodes(jax.random.fold_in(key, k), group)) for k in range(1, 10)),
    ]
    null = glm(rows.y, others, "probit").llf
    refits = [glm(rows.y, np.c_[others, moves[order[rows.i], order[rows.j]]], "probit") for order in orders]
    expected = np.array([np.sign(each.params[2]) * np.sqrt(2 * (each.llf - null)) for each in refits])
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-4)

    with compiles_nothing():
        table = fit.qap(permutations=9, permute=permute, alternative="greater", seed=key)
    assert list(table.index) == ["kin", "absdiff(age)"]
    assert table.loc["absdiff(age)", "p_value"] == np.mean(expected >= expected[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "kim"}, "Did you mean 'kin'"),
        ({"permutations": 0}, "at least 1"),
        ({"permute": "links"}, "residual"),
        ({"alternative": "both"}, "two-sided"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(jn.FormulaError, match=message):
        jn.dyadic.fit(FORMULA, network(True), vcov="pair").qap(seed=0, **options)


def test_a_trait_of_whole_groups_is_refused():
    net = network(True)
    net = net.assign(nearly=net.nodes["village"] + net.nodes["age"] / 1000)
    for term in ("ego(village)", "ego(nearly)"):
        with pytest.raises(jn.FormulaError, match="between groups"):
            jn.dyadic.fit(f"kin + {term}", net, vcov="pair").qap(term)
