"""Controls for the sociability that formed the links."""

from dataclasses import replace

import numpy as np
import pytest

import jaxnet as jn
from benchmarks.peers import designs
from tests.peers.literal import dense_means, two_stage


def fits(net):
    links = jn.dyadic.fit(designs.FORMATION, net, fixed_effects=True, link="logit")
    return links, jn.peers.linear(designs.SOCIABLE, net, formation=links, cluster=False)


pytestmark = pytest.mark.filterwarnings("ignore:The instruments of")


@pytest.fixture(scope="module")
def case():
    net = designs.sociable(np.random.default_rng(0), 30)
    return net, *fits(net)


def test_it_is_2sls_with_a_cubic_in_the_effects(case):
    net, links, fit = case
    mean, x, y = dense_means(net), net.nodes[["x", "z"]].to_numpy(), net.nodes["y"].to_numpy()
    cubic = links.effects.to_numpy() ** [1, 2, 3]
    exogenous = np.column_stack([cubic - cubic.mean(axis=0), np.ones(300), x])
    regressors = np.column_stack([exogenous, mean @ y])
    coef, weights = two_stage(y, regressors, np.hstack([exogenous, mean @ x, mean @ mean @ x]))
    influence = (weights * (y - regressors @ coef))[3:]
    np.testing.assert_allclose(fit.coef, coef[3:], rtol=1e-7)
    np.testing.assert_allclose(fit.vcov, influence @ influence.T * 300 / 293, rtol=1e-6)
    np.testing.assert_allclose(
        fit.predict(), np.linalg.solve(np.eye(300) - coef[-1] * mean, exogenous @ coef[:-1])
    )
    assert fit.formation_test.df == 3 and fit.formation_test.p_value < 1e-6


def test_effects_join_by_id_and_survive_saving(case, tmp_path):
    net, links, fit = case
    shuffled = jn.read_network(net.edges, net.nodes[::-1], directed=False, group="group")
    jn.peers.linear(designs.SOCIABLE, shuffled, formation=links, cluster=False).save(tmp_path / "fit.jaxnet")
    other = jn.load(tmp_path / "fit.jaxnet")
    np.testing.assert_allclose(other.tidy(), fit.tidy(), rtol=1e-6)
    np.testing.assert_allclose(other.predict(net), fit.predict(), rtol=1e-6)
    np.testing.assert_allclose(other.weak_instrument_interval(), fit.weak_instrument_interval(), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")  # of the nodes without links
def test_a_sparse_directed_network_warns_and_the_normalisation_does_not_matter():
    net = designs.sociable(np.random.default_rng(0), 3, directed=True)
    links, fit = fits(net)
    assert np.isinf(links.effects).any(axis=None)
    assert [note for note in fit.notes if "is noise" in note] and not [
        n for n in fit.notes if "no peers" in n
    ]
    moved = replace(links, effects=links.effects + np.outer(net.nodes["group"], [2.0, -2.0]))
    other = jn.peers.linear(designs.SOCIABLE, net, formation=moved, cluster=False)
    np.testing.assert_allclose(other.tidy(), fit.tidy(), rtol=1e-6)


def test_other_fits_are_refused(case):
    net, links, fit = case
    with pytest.raises(jn.FormulaError, match="fixed_effects=True"):
        jn.peers.linear(designs.SOCIABLE, net, formation=fit)
    with pytest.raises(jn.DataError, match="no effects for nodes 0"):
        jn.peers.linear(designs.SOCIABLE, net, formation=replace(links, effects=links.effects[1:]))
