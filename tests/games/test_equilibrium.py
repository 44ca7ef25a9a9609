import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxnet as jn
from tests.games.reference import DenseGame, fit_in_two_steps
from tests.helpers import finite_differences, random_network

EXAMPLE = "ego(x) + absdiff(x) + alter_degree()", pd.DataFrame({"id": [1, 2, 3], "x": [0, 1, 1]})
TERMS = {
    "directed": ["same(x)", "alter_indegree(weight=w)", "supported()", "reciprocity()"],
    "bilateral": ["ego(x)", "alter_degree(weight=w, same=caste)", "alter_degree()", "alter_triangles()"],
}
TERMS["unilateral"] = TERMS["bilateral"]
COEF = np.array([-0.9, 0.4, 0.5, 0.6, 0.8])


def test_table_1_of_comola_and_dekel():
    found = jn.games.equilibrium(*EXAMPLE, [-1, 1, -0.5, 1], rule="bilateral")
    expected = [[0, 0.027, 0.027], [0.027, 0, 0.255], [0.027, 0.255, 0]]
    np.testing.assert_allclose(found.link_probability(), expected, atol=5e-4)
    np.testing.assert_allclose(found.proposal_probability()[1], [0.3133, 0, 0.5054], atol=1e-4)
    assert found.stable is True


def test_footnote_12_and_the_unstable_equilibrium_between():
    found = jn.games.equilibria(*EXAMPLE, [-1, 0, 0, 7], rule="bilateral")
    assert [each.stable for each in found] == [True, False, True]
    low, middle, high = (float(each.density()) for each in found)
    assert (low, high) == pytest.approx((0.037, 0.986), abs=5e-4)
    assert middle == pytest.approx(jax.scipy.stats.norm.cdf(-1 + 3.5 * middle) ** 2)
    assert "not exhaustive" in repr(found)
    with pytest.warns(jn.JaxnetWarning, match="unstable"):
        near = jn.games.equilibrium(*EXAMPLE, [-1, 0, 0, 7], rule="bilateral", start=middle + 0.02)
    assert near.density() == pytest.approx(middle)


@pytest.mark.parametrize("rule", ["directed", "bilateral", "unilateral"])
def test_type_space_and_dense_path_agree_with_algorithm_1(rule):
    net, formula = random_network(directed=rule == "directed"), " + ".join(TERMS[rule])
    by_type = jn.games.equilibrium(formula, net, COEF, rule=rule)
    dense = jn.games.equilibrium(f"{formula} + kin", net, [*COEF, 0], rule=rule)
    assert by_type.game.counts.max() > dense.game.counts.max() == 1
    np.testing.assert_allclose(by_type.link_probability(), dense.link_probability(), atol=1e-12)
    reference = DenseGame(net, ["Intercept", *TERMS[rule], "kin"], rule, []).equilibrium(
        np.array([*COEF, 0.5])
    )
    with_kin = jn.games.equilibrium(f"{formula} + kin", net, [*COEF, 0.5], rule=rule)
    np.testing.assert_allclose(with_kin.link_probability(), reference, atol=1e-11)


@pytest.mark.parametrize("rule", ["directed", "bilateral"])
def test_derivatives_match_finite_differences(rule):
    net = random_network(directed=rule == "directed")

    @jax.jit
    def spread(coef):
        return jnp.sum(
            jn.games.equilibrium(" + ".join(TERMS[rule]), net, coef, rule=rule).link_probability() ** 2
        )

    gradient = jax.jit(jax.grad(spread))
    np.testing.assert_allclose(gradient(COEF), finite_differences(spread, COEF), rtol=1e-6)
    if rule == "bilateral":
        np.testing.assert_allclose(jax.jacfwd(spread)(COEF), gradient(COEF), rtol=1e-9)
        np.testing.assert_allclose(jax.jacfwd(gradient)(COEF), finite_differences(gradient, COEF), rtol=1e-6)


def test_vmap_gives_flags_where_the_front_raises():
    formula, nodes = "log(alter_degree() - 0.2)", EXAMPLE[1]
    found = jax.vmap(lambda coef: jn.games.equilibrium(formula, nodes, coef, rule="bilateral"))(
        jnp.array([[2.0, 0.1], [-2.0, 0.1]])
    )
    assert found.converged.tolist() == [True, False]
    with pytest.raises(jn.ConvergenceError, match="No equilibrium was found"):
        jn.games.equilibrium(formula, nodes, [-2.0, 0.1], rule="bilateral")


def test_a_users_statistic_has_an_equilibrium():
    def reach(adjacency):
        return (adjacency.sum(axis=1)[None, :] - adjacency.T) / (len(adjacency) - 1)

    net = random_network(directed=False)
    own = jn.games.equilibrium("ego(x) + reach()", net, [-0.5, 0.4, 1], rule="bilateral", statistics=[reach])
    built_in = jn.games.equilibrium("ego(x) + alter_degree()", net, [-0.5, 0.4, 1], rule="bilateral")
    np.testing.assert_allclose(own.link_probability(), built_in.link_probability(), atol=1e-12)


@pytest.mark.parametrize("rule", ["directed", "bilateral"])
def test_draws_have_the_equilibrium_probabilities(rule):
    nodes = pd.DataFrame(
        {"id": np.arange(1200), "village": np.arange(1200) % 300, "x": np.arange(1200) // 300 % 2}
    )
    net = jn.read_network([], nodes, directed=rule == "directed", group="village")
    game = "ego(x) + same(x) + " + TERMS[rule][-1], net, [-0.5, 1, 0.7, 0.5]
    probability = np.asarray(jn.games.equilibrium(*game, rule=rule).link_probability())
    drawn = sum(jn.games.simulate(*game, rule=rule, seed=seed).adjacency() for seed in range(5))
    assert not drawn[probability == 0].any()
    # The villages are alike, so each pair of seats in a village is seen 1,500 times.
    seats = np.arange(1200).reshape(4, 300)
    frequency, expected = (m[seats[:, None], seats[None, :]].mean(axis=2) for m in (drawn / 5, probability))
    assert np.all(np.abs(frequency - expected) <= 3.5 * np.sqrt(expected * (1 - expected) / 1500))


def test_a_seed_fixes_the_network_and_size_costs_only_links():
    nodes = pd.DataFrame({"x": np.arange(100_000) % 2})
    first, again, other = (
        jn.games.simulate("same(x) + alter_degree()", nodes, [-2.7, 0.2, 500], rule="bilateral", seed=seed)
        for seed in (1, jax.random.key(1), 2)
    )
    pd.testing.assert_frame_equal(first.edges, again.edges)
    assert first.n_links != other.n_links
    fit = fit_in_two_steps("same(x)", first, rule="bilateral")
    assert fit.nobs == 100_000 * 99_999 // 2
    assert abs(fit.coef["same(x)"] - 0.2) < 4 * fit.se["same(x)"]
