"""Isolates, degrees and sums over peers."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxnet as jn
from benchmarks.peers import designs
from tests.peers.literal import dense_means, two_stage

T = "peers(y)"


@pytest.fixture(scope="module")
def net():
    rng = np.random.default_rng(0)
    return designs.linear_outcome(rng, designs.friends(rng, [250, 250], degree=3, directed=True))


@pytest.fixture(scope="module")
def acting(net):
    return jn.peers.simulate("y ~ x + z + peers(1) + peers(y)", net, [-0.3, 1, 0.7, -0.3, 1.2], seed=0)


@pytest.mark.parametrize("missing", ["error", "keep"])
@pytest.mark.parametrize("group_effects", [False, True])
def test_with_the_indicator_shifts_and_units_leave_the_peer_effect(net, group_effects, missing):
    rng = np.random.default_rng(1)
    net = designs.with_gaps(rng, net, "y") if missing == "keep" else net

    def results(net):
        fit = jn.peers.linear(
            designs.LINEAR, net, group_effects=group_effects, cluster=False, missing=missing
        )
        tests = fit.overidentification.statistic, fit.endogeneity.statistic
        return [fit.coef[T], fit.se[T], fit.first_stage["F"][T], *tests]

    before = results(net)
    for scale, shift, other in rng.normal(0, 20, (3, 3)):
        changed = net.assign(y=scale * net.nodes["y"] + shift, x=net.nodes["x"] + other)
        np.testing.assert_allclose(results(changed), before, rtol=1e-5)


def test_with_the_indicator_swapping_yes_and_no_leaves_the_peer_effect(acting):
    swapped = acting.assign(y=1 - acting.nodes["y"])
    one, other = (jn.peers.binary("y ~ x + z + peers(1) + peers(y)", each) for each in (acting, swapped))
    np.testing.assert_allclose(one.tidy().loc[T], other.tidy().loc[T], rtol=1e-4)
    with pytest.warns(jn.JaxnetWarning, match=r"no peers.*'peers\(y\)'.*Add peers\(1\)"):
        one, other = (jn.peers.binary("y ~ x + z + peers(y)", each) for each in (acting, swapped))
    assert abs(one.coef[T] - other.coef[T]) > 0.1


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("peers(x)", r"'peers\(x\)' then rest"),
        ("peers(1) + peers(y) + x:peers(y)", r"of 'x:peers\(y\)' then rest"),
        ("peers(1) + peers_sum(y)", r"Add degree\(\)"),
        ("peers_sum(x)", r"Add degree\(\)"),
        ("peers(1) + x:peers(1) + peers(y) + x:peers(y)", None),
        ("I(degree() == 0) + peers(y)", None),
        ("degree() + peers_sum(y)", None),
    ],
)
def test_it_warns_just_when_a_zero_matters(net, terms, message):
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        notes = jn.peers.linear(f"y ~ x + z + {terms}", net, cluster=False).notes
    found = [note for note in notes if "recoded or shifted" in note]
    assert len(found) == (message is not None)
    assert message is None or re.search(message, found[0])


def test_the_indicator_without_isolates_is_explained(example):
    with pytest.raises(jn.IdentificationError, match="Every node that is fitted has a peer"):
        jn.peers.binary("y2 ~ x2 + peers(1) + peers(y2)", example.network)


def test_the_glasgow_row(data_folder):
    nodes = pd.read_csv(data_folder / "glasgow/nodes.csv")
    links = pd.read_csv(data_folder / "glasgow/wave_2.csv", index_col=0).isin([1, 2]).to_numpy(int)
    school = jn.Network.from_adjacency(links, nodes, directed=True).subset("present_2")
    formula, term = "alcohol_2 ~ sex + age + parent_smoking + peers(alcohol_2)", "peers(alcohol_2)"
    with pytest.warns(jn.JaxnetWarning) as caught:
        fit = jn.peers.linear(formula, school.drop_missing("alcohol_2"))
    # From AER's ivreg.
    assert (fit.nobs, fit.sargan.df) == (124, 5)
    np.testing.assert_allclose([fit.coef[term], fit.se[term]], [0.000885, 0.124575], atol=5e-7)
    np.testing.assert_allclose(
        [fit.sargan.statistic, fit.wu_hausman.statistic], [2.42940, 4.96161], atol=5e-6
    )
    # The ten who name nobody would make the F 34.
    assert "(10 of them)" in str(caught[0].message) and "are weak" in str(caught[1].message)
    assert fit.first_stage["F"][term] < 3


def test_sums_are_the_local_aggregate_model(net):
    links, (x, z) = net.adjacency(), net.nodes[["x", "z"]].to_numpy().T
    inverse = np.linalg.inv(np.eye(500) - 0.2 * links)
    y = inverse @ (x + z + 0.3 * links @ x + np.random.default_rng(0).normal(size=500))
    # Some degrees pass 1 / 0.2, and yet the equilibrium is stable: there is no warning.
    fit = jn.peers.linear("y ~ x + degree() + peers_sum(x) + peers_sum(y)", net.assign(y=y), cluster=False)
    degree, mean = links.sum(axis=1), dense_means(net)
    exogenous = np.column_stack([np.ones(500), x, degree, links @ x])
    instruments = links @ np.column_stack([degree, links @ x, mean @ x, mean @ degree])
    coef, _ = two_stage(y, np.column_stack([exogenous, links @ y]), np.hstack([exogenous, instruments]))
    np.testing.assert_allclose(fit.coef, coef, rtol=1e-8)
    assert degree.max() * coef[4] > 1 and abs(coef[4] - 0.2) < 3 * fit.se.iloc[4]
    fewer = jn.read_network(net.edges[::2], net.nodes, directed=True)
    links = fewer.adjacency()
    index = np.column_stack([np.ones(500), x, links.sum(axis=1), links @ x]) @ coef[:4]
    np.testing.assert_allclose(
        fit.predict(fewer), np.linalg.solve(np.eye(500) - coef[4] * links, index), atol=1e-8
    )


def test_a_binary_game_counts_the_peers_who_act(acting):
    fit = jn.peers.binary("y ~ x + z + degree() + peers_sum(y)", acting)
    links = acting.adjacency()
    regressors = np.column_stack(
        [np.ones(500), acting.nodes[["x", "z"]], links.sum(axis=1), links @ fit.predict()]
    )
    np.testing.assert_allclose(
        fit.coef, sm.Probit(acting.nodes["y"], regressors).fit(disp=0).params, atol=1e-6
    )
