import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxnet as jn
from jaxnet.inference.permutation import padded_rows, permutation_table
from jaxnet.inference.relabelling import permute_nodes, split_regressor
from jaxnet.network.cells import make_cells
from tests.helpers import random_network


def test_permutations_are_uniform_within_groups():
    group = np.array([1, 0, 1, 2, 0, 1])
    orders = np.asarray(
        jax.vmap(lambda key: permute_nodes(key, group))(jax.random.split(jax.random.key(0), 2400))
    )
    assert (group[orders] == group).all()
    assert (np.sort(orders) == np.arange(6)).all()
    counts = np.unique(orders, axis=0, return_counts=True)[1]
    assert len(counts) == 12
    assert stats.chisquare(counts).pvalue > 0.01


def test_pair_rows_follow_the_dense_cells():
    net = random_network((5, 1, 7), directed=True)
    cells = make_cells(net, None)
    for ego, alter in [net.all_pairs(), (cells.ego, cells.alter)]:
        np.testing.assert_array_equal(padded_rows(net)[0].find(ego, alter), np.arange(net.n_pairs))


def test_the_residual_is_that_of_least_squares():
    design = np.random.default_rng(0).normal(size=(30, 3)) * [1, 1e9, 1]
    stays, moves = split_regressor(jnp.asarray(design), jnp.arange(30) < 25, 2, "residual")
    others = design[:, :2] / [1, 1e9]
    np.testing.assert_allclose(stays, others @ np.linalg.lstsq(others[:25], design[:25, 2])[0], atol=1e-12)
    np.testing.assert_allclose(stays + moves, design[:, 2])


def test_p_values_count_ties_and_leave_out_failures():
    estimate, permuted = pd.Series({"x": 2.0}), np.array([-3, -1, 0, 0, 1, 1, 1, 2, 5.0])[:, None]
    for alternative, expected in {"greater": 0.3, "less": 0.9, "two-sided": 0.6}.items():
        table, notes = permutation_table(estimate, [2.0], permuted, alternative)
        assert (table.loc["x", "p_value"], notes) == (pytest.approx(expected), [])
    with pytest.warns(jn.JaxnetWarning, match="Left out 1 permutations of 'x'"):
        table, _ = permutation_table(estimate, [[0.0], [9]], [[[1], [np.nan]], [[1], [2]]], "greater")
    assert table.loc["x"].tolist() == [2, 0.5, 3]
    with pytest.raises(jn.ConvergenceError, match="'x'"):
        permutation_table(estimate, [2.0], np.full((3, 1), np.nan))
