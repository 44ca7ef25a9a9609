from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import jaxnet as jn
from tests.helpers import finite_differences
from tests.peers.literal import ExampleOne


def responses(model, vector):
    """∂Ψ[i, m] / ∂index[j, l] at [i, m, j, l], by a dense inverse, and the densities."""
    slope = stats.norm.pdf(model.index(vector))
    feedback = np.kron(model.mean, np.array([[vector[3], vector[4]], [vector[0], 0]]).T)
    matrix = np.linalg.solve(np.eye(1000) - slope.reshape(-1, 1) * feedback, np.diag(slope.ravel()))
    return matrix.reshape(500, 2, 500, 2), slope


def test_marginal_effects_and_multiplier_match_a_dense_inverse(example, example_fit):
    model, vector = ExampleOne(example.network), ExampleOne.vector(example_fit)
    matrix, slope = responses(model, vector)
    table = example_fit.marginal_effects("x2", probes=256)["estimate"].droplevel("term").unstack()
    effect = matrix @ vector[[2, 6]]
    np.testing.assert_allclose(table["direct"], np.einsum("imi->m", effect) / 500, rtol=1e-8)
    np.testing.assert_allclose(table["indirect"], table["total"] - table["direct"])
    shifted = finite_differences(
        lambda x: special.ndtr(model.index(vector, model.x + x)).mean(axis=0), [0, 0]
    )
    np.testing.assert_allclose(table["total"], shifted[:, 1], rtol=1e-6)
    multiplier = np.einsum("imjm->m", matrix) / slope.sum(axis=0)
    np.testing.assert_allclose(example_fit.social_multiplier()["estimate"], multiplier, rtol=1e-8)


def test_counterfactual_follows_new_attributes_and_links(example, example_fit):
    net, vector = example.network, ExampleOne.vector(example_fit)
    nodes = net.nodes.iloc[::-1].assign(x1=lambda nodes: nodes["x1"] + 0.5)
    changed = jn.read_network(net.edges.iloc[20:], nodes, directed=True, group="group")
    before, after = (special.ndtr(ExampleOne(each).index(vector)) for each in (net, changed))
    np.testing.assert_allclose(example_fit.predict(changed), after, atol=1e-10)
    table = example_fit.counterfactual(changed)["estimate"].unstack()
    np.testing.assert_allclose(table["effect"], after.mean(axis=0) - before.mean(axis=0))
    with pytest.raises(jn.DataError, match="'group' has the values 7"):
        example_fit.counterfactual(net.assign(group=7))
    with pytest.raises(jn.DataError, match="The scenario is a dict"):
        example_fit.counterfactual({"x1": 1})


def test_the_take_up_has_the_error_of_a_sample_mean(example, example_fit):
    # With group effects the fitted take-up tracks the observed one, so nearly all its error is theirs.
    probability = example_fit.predict()
    se = example_fit.counterfactual(example.network).xs("baseline", level="quantity")["se"]
    np.testing.assert_allclose(se, np.sqrt((probability * (1 - probability)).sum()) / 500, rtol=0.06)


def test_the_delta_method_carries_the_coefficients_error(example, example_fit):
    fixed = replace(
        example_fit, _effect_slope=0 * example_fit._effect_slope, _effect_vcov=0 * example_fit._effect_vcov
    )
    changed = example.network.assign(x2=1.0)
    model, vector = ExampleOne(changed), ExampleOne.vector(example_fit)
    jacobian = finite_differences(lambda v: special.ndtr(model.index(v)).mean(axis=0), vector)[:, :8]
    expected = np.sqrt(np.diag(jacobian @ example_fit.reduced_form.vcov.to_numpy() @ jacobian.T))
    np.testing.assert_allclose(
        fixed.counterfactual(changed).xs("scenario", level="quantity")["se"], expected, rtol=2e-3
    )
