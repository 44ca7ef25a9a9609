import itertools

import numpy as np
import pytest
import statsmodels.api as sm

import jaxnet as jn
from tests.dyadic.reference import FORMULA, network, quietly, read, tables
from tests.helpers import pair_matrix


@pytest.mark.parametrize("directed", [False, True])
def test_estimate_and_variance_match_all_tetrads_enumerated(directed):
    net = network(directed, gaps=True)
    links, age = net.adjacency(), net.nodes["age"].to_numpy()
    x = np.stack([pair_matrix(net, "kin"), abs(age[:, None] - age)], axis=-1)
    tetrads = np.array([four for members in net.group_members for four in itertools.permutations(members, 4)])
    a, b, c, d = tetrads.T
    a, b, c, d = tetrads[(links[a, b] == 1) & (links[c, d] == 1) & (links[a, d] == 0) & (links[c, b] == 0)].T
    copies = 2 if directed else 4  # the orders of four nodes that give one pattern
    contrast = x[a, b] + x[c, d] - x[a, d] - x[c, b]
    model = sm.Logit(np.arange(2 * len(a)) < len(a), np.vstack([contrast, -contrast])).fit(disp=0)
    miss = 1 - model.predict(contrast)
    by_pair = np.zeros(x.shape)
    for ends in [(a, b), (c, d), (a, d), (c, b)]:
        np.add.at(by_pair, (np.minimum(*ends), np.maximum(*ends)), miss[:, None] * contrast / copies)
    bread = np.linalg.inv(contrast.T @ (contrast * (miss * (1 - miss))[:, None]) / copies)

    fit = quietly(jn.dyadic.tetrad_logit, FORMULA, net)
    np.testing.assert_allclose(fit.coef, model.params, atol=1e-7)
    np.testing.assert_allclose(
        fit.vcov, bread @ np.einsum("ijp,ijq->pq", by_pair, by_pair) @ bread, rtol=1e-6
    )
    assert fit.details["Informative rewirings"] == len(a) // copies
    assert set(fit.dropped["id"]) == set(net.nodes.index[net.nodes["village"] == 2])


def test_order_and_units_do_not_matter():
    edges, nodes, dyads = tables(False, gaps=True)
    other = read(edges[::-1], nodes.assign(age=nodes["age"] * 1e9)[::-1], dyads, False)
    first, second = (
        quietly(jn.dyadic.tetrad_logit, FORMULA, net) for net in (network(False, gaps=True), other)
    )
    np.testing.assert_allclose(second.tidy()["z"], first.tidy()["z"], rtol=1e-6)


def test_terms_that_cannot_be_estimated_are_named():
    edges, nodes, _ = tables(False, gaps=True)
    net = read(edges, nodes, edges.dropna()[["source", "target"]][:4].assign(kin=1), False)
    for formula, error, message in [
        (FORMULA, jn.IdentificationError, "Separation: the term 'kin'"),
        ("kin + I(ego(x) + alter(x))", jn.IdentificationError, r"absorb 'I\(ego"),
        ("1", jn.FormulaError, "no term"),
    ]:
        with pytest.raises(error, match=message):
            jn.dyadic.tetrad_logit(formula, net)
    with pytest.raises(jn.FormulaError, match="rewiring"):
        jn.dyadic.tetrad_logit("common_friends()", network(False))
