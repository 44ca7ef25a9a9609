import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxnet as jn
from jaxnet.meetings import Model, kernels
from tests.helpers import finite_differences, random_network
from tests.meetings import closure, literal


def test_names_follow_the_blocks():
    model = Model(
        meeting="same(x) + linked() + C(ego(caste))", direct="absdiff(age)", mutual="1", indirect="0"
    )
    names = model.names(random_network(directed=True))
    assert names[:2] == ["meeting.same(x)", "meeting.linked()"]
    assert names[4:] == ["direct.Intercept", "direct.absdiff(age)", "mutual.Intercept"]
    assert Model().names(random_network(directed=False)) == ["direct.Intercept", "indirect.Intercept"]


def test_utilities_are_those_of_equation_6():
    links = literal.random_matrix(4, True, seed=0, density=0.7)
    table = literal.DIRECTED.utilities(literal.network(links), literal.DIRECTED_COEF)
    expected = np.array([literal.utility(i, links) for i in range(4)])
    assert np.abs(expected).sum(axis=0).all()
    np.testing.assert_allclose(table, np.column_stack([expected, expected.sum(axis=1)]), atol=1e-12)


def test_an_undirected_link_is_worth_its_marginal_utility_to_each_end():
    links = np.array([[0, 0, 1, 1], [0, 0, 1, 0], [1, 1, 0, 0], [1, 0, 0, 0]])
    (regressors,) = literal.UNDIRECTED.regressors(literal.network(links, False))
    indices, added = regressors.indices(literal.UNDIRECTED_COEF), links.copy()
    added[0, 1] = added[1, 0] = 1
    gains = (kernels.utilities(indices, added) - kernels.utilities(indices, links)).sum(axis=1)
    np.testing.assert_allclose(gains[:2], kernels.marginal_utility(indices, links)[0, 1])


@pytest.mark.parametrize(("size", "directed"), [(3, True), (4, False)])
def test_transition_matrix_is_that_of_equation_2(size, directed):
    model, coef = literal.example(directed)
    net = literal.network(np.zeros((size, size)), directed)
    expected = np.zeros((64, 64))
    for state, links in enumerate(model.states(net).astype(int)):
        for other, chance in literal.next_networks(links, directed):
            expected[state, literal.state_numbers(other, directed)] = chance
    expected += np.diag(1 - expected.sum(axis=1))
    np.testing.assert_allclose(model.transition_matrix(net, coef), expected, atol=1e-14)


@pytest.mark.parametrize(("size", "directed"), [(3, True), (4, False)])
def test_stationary_distribution_is_exp_potential_if_meetings_ignore_the_network(size, directed):
    model = Model(
        meeting="alter(z)", direct="ego(x)", mutual="absdiff(x)" if directed else "1", indirect="absdiff(z)"
    )
    net = literal.network(np.zeros((size, size)), directed)
    coef = np.array([0.8, -0.4, 0.6, 0.9, -0.5, 0.3, -0.7])[: len(model.names(net))]
    indices, states = model.regressors(net)[0].indices(coef), model.states(net)
    potentials = jax.vmap(kernels.potential, (None, 0))(indices, states)
    np.testing.assert_allclose(
        model.stationary_distribution(net, coef), special.softmax(potentials), rtol=1e-9
    )
    assert model.potential(literal.network(states[45], directed), coef) == pytest.approx(potentials[45])


def test_asymmetric_preferences_have_no_potential():
    with pytest.raises(jn.FormulaError, match="no potential"):
        literal.DIRECTED.potential(literal.network(np.zeros((3, 3))), literal.DIRECTED_COEF)


@pytest.mark.parametrize(
    ("terms", "size", "directed"),
    [(literal, 3, True), (literal, 4, True), (literal, 4, False), (closure, 4, True), (closure, 4, False)],
)
def test_simulated_frequencies_match_enumeration(terms, size, directed):
    model, coef = terms.example(directed)
    start, count = literal.random_matrix(size, directed, seed=3), 20_000
    matrix = model.transition_matrix(literal.network(start, directed), coef)
    chance = np.eye(1, len(matrix), literal.state_numbers(start, directed))[0]
    for _ in range(9):  # the chain is padded to ten rounds, so this also checks that it stops
        chance = chance @ matrix
    links = model.simulate(literal.copies([start] * count, directed), coef, rounds=9, seed=0).edges
    ends = np.zeros((count, size, size))
    ends[links["source"] // size, links["source"] % size, links["target"] % size] = 1
    counts, common = (
        np.bincount(literal.state_numbers(ends, directed), minlength=len(chance)),
        chance * count > 5,
    )
    observed, expected = (
        np.append(each[common], each[~common].sum() + 1e-9) for each in (counts, chance * count)
    )
    assert stats.chisquare(observed, expected).pvalue > 0.001


@pytest.mark.parametrize("size", [70, 150])
def test_one_round_of_a_large_network_has_the_right_chances(size):
    """Rows of links span several words here, and the larger size takes running sums another way."""
    net = random_network((size,), directed=True, density=0.1)
    model = Model(
        meeting="ego(age) + alter(age) + linked()", direct="1", indirect="ego(x)", popularity="alter(x)"
    )
    indices = model.regressors(net)[0].indices(np.array([0.2, -0.15, 1.0, -1.0, 1.0, 0.1, -0.2, -0.1, 0.25]))
    links, keys = net.adjacency() > 0, jax.random.split(jax.random.key(0), 3000)
    flips = jax.jit(
        lambda: jax.lax.map(
            lambda key: kernels.simulate(indices, links, key, 1) ^ links, keys, batch_size=500
        )
    )
    counts, expected = (
        np.sum(np.asarray(flips()), axis=0).ravel(),
        3000 * np.ravel(kernels.flip_probabilities(indices, links)),
    )
    likely = expected > 4
    assert likely.sum() > 20
    assert stats.chi2.sf(np.sum((counts - expected)[likely] ** 2 / expected[likely]), likely.sum()) > 0.001
    assert abs(counts.sum() - expected.sum()) < 4 * np.sqrt(expected.sum())


def test_simulation_keeps_unequal_interleaved_groups_apart():
    net = random_network((7, 1, 4, 8), directed=True)
    model = Model(meeting="kin")
    after = model.simulate(net, [0.5, 0, 0.5, 0], rounds={0: 40, 2: 0, 3: 40}, seed=1)
    village, changed = net.nodes["village"].to_numpy(), after.adjacency() != net.adjacency()
    assert not changed[village[:, None] != village].any()
    assert set(village[changed.any(axis=1)]) == {0, 3}
    assert not np.diagonal(after.adjacency()).any()
    pd.testing.assert_frame_equal(after.dyads, net.dyads)


def test_likelihood_sums_over_unobserved_links_and_multiplies_over_waves():
    model, coef = literal.example(True)
    matrices = np.array([literal.random_matrix(3, True, seed) for seed in (1, 2, 4)])
    first = literal.network(matrices[0])
    powers = [np.linalg.matrix_power(model.transition_matrix(first, coef), count) for count in (6, 5)]
    a, b, c = literal.state_numbers(matrices, True)
    matrices[1, 0, 1] = np.nan  # the lowest bit
    later = [literal.network(matrix) for matrix in matrices[1:]]

    def log_likelihood(coef):
        return model.log_likelihood(first, later, coef, rounds=[6, 5])

    expected = sum(powers[0][a, middle] * powers[1][middle, c] for middle in (b, b ^ 1))
    assert log_likelihood(coef) == pytest.approx(np.log(expected), rel=1e-12)
    np.testing.assert_allclose(
        jax.grad(log_likelihood)(coef), finite_differences(log_likelihood, coef), atol=1e-7
    )


def test_school_has_the_size_of_the_papers():
    school = jn.datasets.school(seed=0)
    assert (school.before.nodes["classroom"].nunique(), len(school.coef), school.rounds) == (161, 25, 76)
    assert 1500 < school.before.n_nodes < 1700
    assert 0.1 < school.after.n_links / school.after.n_pairs < 0.3
