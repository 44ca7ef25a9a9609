"""Closure and degree terms against loops and enumeration. Their simulator and path score are tested with the rest."""

import jax
import numpy as np
import pytest
from scipy import special

import jaxnet as jn
from jaxnet.meetings import Model, kernels
from jaxnet.meetings.kernels.flips import pick
from jaxnet.meetings.task import checked_task
from tests.helpers import assert_lowers_for_cuda, random_network
from tests.meetings import closure, literal

both_kinds = pytest.mark.parametrize("directed", [True, False])


@both_kinds
def test_chances_and_utilities_are_those_of_the_loops(directed):
    model, coef = closure.example(directed)
    assert model.names(literal.network(np.zeros((4, 4)), directed))[-1] == "closure.alter(x)"
    chances = jax.jit(lambda regressors, g: kernels.flip_probabilities(regressors.indices(coef), g))
    for seed in range(4):
        g = literal.random_matrix(4, directed, seed, density=0.7)
        net = literal.network(g, directed)
        np.testing.assert_allclose(chances(*model.regressors(net), g), closure.flip_chances(g, directed))
        table = model.utilities(net, coef)
        np.testing.assert_allclose(table["total"], [closure.utility(i, g, directed) for i in range(4)])
    assert list(table.columns[-2:]) == ["closure", "total"]


@both_kinds
def test_a_paths_density_is_that_of_its_networks_one_by_one(directed):
    net, rng = random_network((7,), directed=directed, density=0.5), np.random.default_rng(0)
    model, coef = closure.example(directed)
    (regressors,), g = model.regressors(net.assign(z=rng.normal(size=7))), net.adjacency()
    waves = kernels.Waves(np.array([g, g]), np.ones((2, 7, 7), bool), directed, True)
    cells = rng.choice(np.flatnonzero(regressors.possible if directed else np.triu(regressors.possible)), 30)
    times = np.sort(rng.random(30))
    path = kernels.Path(np.append(cells, [1, 1]).astype(np.int32), np.append(times, [np.inf, np.inf]))

    def density(coef):
        line = kernels.timeline(waves, path)
        return kernels.path_log_density(regressors.indices(coef), waves, line, np.array([40.0]))

    chances, expected = jax.jit(lambda g: 40 * kernels.flip_probabilities(regressors.indices(coef), g)), 0
    for cell, wait in zip(cells, np.diff(times, prepend=0), strict=True):
        rates, (i, j) = np.asarray(chances(g)), divmod(cell, 7)
        expected += np.log(rates[i, j]) - wait * rates.sum()
        g[i, j] = 1 - g[i, j]
        g[j, i] = g[j, i] if directed else g[i, j]
    assert jax.jit(density)(coef) == pytest.approx(expected - (1 - times[-1]) * np.sum(chances(g)))
    assert_lowers_for_cuda(jax.grad(density), coef)


@pytest.mark.parametrize(
    ("model", "size", "directed"),
    [
        (Model(direct="square(ego_outdegree()) + alter_indegree()"), 3, True),
        (Model(closure="alter(x)"), 4, False),
    ],
)
def test_degrees_and_triangles_have_a_potential(model, size, directed):
    net = literal.network(np.zeros((size, size)), directed)
    coef = np.array([-0.4, 0.6, 0.9, -0.5, 0.3])[: len(model.names(net))]
    potentials = jax.jit(jax.vmap(lambda g: kernels.potential(model.regressors(net)[0].indices(coef), g)))
    expected = special.softmax(potentials(model.states(net)))
    np.testing.assert_allclose(model.stationary_distribution(net, coef), expected)


def test_chains_of_a_larger_network_take_turns_and_agree_with_the_chain_of_rounds():
    """With a closure of zero the model is the paper's, whose simulator shares no step with this one."""
    net, keys = random_network((20,), directed=True), jax.random.split(jax.random.key(0), 1000)
    means = []
    for text, coef in [("0", [1.0, -1.0, 1.5, -0.1]), ("1", [1.0, -1.0, 1.5, -0.1, 0.0])]:
        indices = Model(meeting="linked()", closure=text).regressors(net)[0].indices(np.array(coef))
        chains = jax.vmap(lambda key, indices=indices: kernels.simulate(indices, net.adjacency(), key, 400))
        ends = np.asarray(jax.jit(chains)(keys))
        means.append(np.array([ends, ends & ends.mT, ends != net.adjacency()]).sum(axis=(2, 3)))
    errors = np.sqrt(np.var(means, axis=2).sum(axis=0) / len(keys))
    assert np.all(np.abs(np.diff(np.mean(means, axis=2), axis=0)) < 4 * errors)
    assert_lowers_for_cuda(chains, keys[:4])


def test_a_long_row_is_searched_by_blocks_as_by_its_running_sum():
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=555) * (rng.random(555) < 0.3) * (np.arange(555) < 500)
    uniforms, running = np.append(rng.random(2000), [1e-12, 1]), np.cumsum(weights)
    found = jax.jit(jax.vmap(pick, (None, 0)))(weights, uniforms)
    np.testing.assert_array_equal(found, np.searchsorted(running, uniforms * running[-1]))


def test_single_precision_survives_a_weight_that_comes_and_goes():
    """The open two-path weighs e^100, so it closes at once. Then all pairs meet alike."""
    start = np.array([[0, 1, 0], [0, 0, 1], [0, 0, 0]])
    model = Model(meeting="unlinked():two_paths()", mutual="0", indirect="0")
    (regressors,) = model.regressors(literal.network(start))
    with jax.enable_x64(False):
        indices = regressors.indices(np.array([100, 30], np.float32))
        chains = jax.jit(jax.vmap(lambda key: kernels.simulate(indices, start, key, 2)))
        ends = np.asarray(chains(jax.random.split(jax.random.key(0), 4000)))
    np.testing.assert_allclose(
        ends.mean(axis=0), np.triu(np.ones((3, 3)), 1) + np.tri(3, k=-1) / 6, atol=0.025
    )


def test_welfare_counts_closure_and_the_projection_leaves_out_degrees():
    model, before = (
        Model(direct="same(x) + ego_outdegree()", closure="1"),
        random_network((8,), directed=True),
    )
    coef = [-1.0, 0.5, -0.2, 1.0, 0.0, 0.8]
    task = checked_task(model, before, model.simulate(before, coef, rounds=60, seed=0), 60, "exact")
    truth = task.posterior("truth", {}, [], samples=np.tile(coef, (1, 4, 1)), independent_draws=4.0)
    result = truth.counterfactual("random friendships", draws=4, seed=0)
    gaps = [
        (model.utilities(new, coef) - model.utilities(old, coef)).mean()
        for new, old in zip(result.networks(), result.networks(baseline=True), strict=True)
    ]
    final = result.welfare().xs(60, level="time")["estimate"]
    np.testing.assert_allclose(final, (sum(gaps) / 4)[final.index])
    assert final["closure"] != 0
    assert list(result.projection().index[:-2]) == ["Intercept", "same(x)"]


@pytest.mark.parametrize(
    ("formulas", "directed", "message"),
    [
        ({"direct": "two_paths()"}, True, "Use closure="),
        ({"direct": "alter_outdegree()"}, True, "Use indirect="),
        ({"direct": "ego_degree()"}, False, "Use indirect="),
        ({"mutual": "ego_outdegree()"}, True, "direct and meeting"),
        ({"meeting": "alter_degree()"}, True, r"alter_indegree\(\)"),
        ({"meeting": "log(two_paths())"}, True, "log1p"),
        ({"direct": "same(x):ego_outdegree()"}, True, "no covariate"),
        ({"meeting": "ego(x):ego_degree()"}, False, "both ends"),
    ],
)
def test_terms_in_the_wrong_place_are_refused(formulas, directed, message):
    with pytest.raises(jn.FormulaError, match=message):
        Model(**formulas).names(random_network(directed=directed))


def test_two_names_for_one_count_are_collinear_and_directed_closure_has_no_potential():
    before, after = (random_network(directed=False, density=density) for density in (0.3, 0.4))
    with pytest.raises(jn.IdentificationError, match="collinear"):
        checked_task(Model(meeting="two_paths() + common_friends()"), before, after, None, "mle")
    with pytest.raises(jn.FormulaError, match="no potential"):
        Model(closure="1").potential(random_network(directed=True), [0, 0, 0, 1])
