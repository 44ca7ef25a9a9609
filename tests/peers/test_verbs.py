"""The verbs that every family shares."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxnet as jn
from benchmarks.peers import designs
from tests.peers.literal import ExampleOne, bivariate_cdf, dense_means, index_in_equilibrium, linear_arrays


@pytest.fixture(scope="module")
def linear():
    rng = np.random.default_rng(0)
    net = designs.linear_outcome(rng, designs.friends(rng, [250, 250], degree=3, directed=True))
    return jn.peers.linear(designs.LINEAR, designs.with_gaps(rng, net, "y"), missing="keep", cluster=False)


def test_simulated_actions_have_the_fitted_chances_and_correlation(example_fit):
    drawn = np.array([example_fit.simulate(seed=seed).nodes[["y1", "y2"]] for seed in range(60)])
    chance = example_fit.predict().to_numpy()
    assert np.mean((drawn.mean(axis=0) - chance) ** 2) == pytest.approx(
        np.mean(chance * (1 - chance)) / 60, rel=0.2
    )
    index, rho = special.ndtri(chance), example_fit.coef["corr(y1, y2)"]
    assert drawn.prod(axis=2).mean() == pytest.approx(bivariate_cdf(*index.T, rho).mean(), abs=0.008)
    np.testing.assert_array_equal(example_fit.simulate(seed=0).nodes[["y1", "y2"]], drawn[0])


def test_a_simulated_linear_outcome_keeps_its_gaps_and_gives_the_fit_back(linear):
    drawn = linear.simulate(seed=0)
    assert drawn.nodes["y"].isna().equals(linear.network.nodes["y"].isna())
    again = jn.peers.linear(designs.LINEAR, drawn, missing="keep", cluster=False)
    assert ((again.coef - linear.coef).abs() < 3.5 * again.se).all()
    with pytest.raises(jn.FormulaError, match="not a column's name"):
        jn.peers.linear("I(2 * x) ~ z", drawn, cluster=False).simulate(seed=0)


def test_goodness_of_fit_passes_the_true_model_and_fails_one_without_peers(linear, example_fit):
    for fit in (linear, example_fit):
        table = (result := fit.goodness_of_fit(seed=0, draws=100)).tidy()
        assert (
            (table["observed"] - table["mean"]).abs() < table["upper"] - table["lower"]
        ).all()  # four s.d.
        assert len(result.plot().axes) == len(fit.formulas)
    actions = example_fit.network.nodes["y1"]
    observed = np.corrcoef(actions, dense_means(example_fit.network) @ actions)[0, 1]
    assert table.loc[("y1", "correlation with peers' mean"), "observed"] == pytest.approx(observed)
    alone = jn.peers.linear("y ~ x + z", linear.network, missing="keep", cluster=False)
    assert re.search(
        "correlation with peers' mean.*too low", alone.goodness_of_fit(seed=0, draws=40).summary()
    )


def test_a_counterfactual_is_a_data_frame_with_tidy(linear):
    result = linear.counterfactual(linear.network.assign(z=1.0))
    assert isinstance(result, pd.DataFrame) and type(result.tidy()) is pd.DataFrame
    np.testing.assert_array_equal(result, result.tidy())
    pd.testing.assert_frame_equal(
        result.tidy(0.5), linear.counterfactual(linear.network.assign(z=1.0), level=0.5).tidy()
    )
    with pytest.raises(jn.FormulaError, match="changes nothing"):
        linear.counterfactual()


def test_a_counterfactual_fixes_coefficients(linear, example_fit):
    mean, exogenous, _ = linear_arrays(linear.network)
    for effect in (0.0, 0.99):
        weights = np.linalg.solve(np.eye(500) - effect * mean, exogenous).mean(axis=0)
        expected = weights @ linear.coef[:5], np.sqrt(weights @ linear.vcov.iloc[:5, :5] @ weights)
        row = linear.counterfactual(coef={"peers(y)": effect}).loc["scenario"]
        np.testing.assert_allclose(row[["estimate", "se"]], expected, rtol=1e-4)
    with (
        pytest.warns(jn.JaxnetWarning, match="neither unique nor stable"),
        pytest.raises(jn.ConvergenceError),
    ):
        linear.counterfactual(coef={"peers(y)": 1.5})

    vector = ExampleOne.vector(example_fit)
    vector[[3, 4]] = 0  # y1 feels its peers' y1 only through the intention y2
    table = example_fit.counterfactual(coef={"y2.peers(y1)": 0}).xs("scenario", level="quantity")
    np.testing.assert_allclose(
        table["estimate"], special.ndtr(ExampleOne(example_fit.network).index(vector)).mean(0)
    )
    with pytest.raises(jn.FormulaError, match="effect of an intention"):
        example_fit.counterfactual(coef={"y1.y2": 0})
    with pytest.raises(jn.FormulaError, match="no coefficient 'gamma'"):
        linear.counterfactual(coef={"gamma": 0})


def test_by_variable_moves_a_binary_attribute_from_one_level_to_the_other():
    net = designs.friends(np.random.default_rng(0), [500], degree=4)
    net = net.assign(x=1 + (net.nodes["x"] > 1))
    formula = "y ~ x + z + peers(1) + peers(y)"
    fit = jn.peers.binary(formula, jn.peers.simulate(formula, net, [-5, 3, 0.7, 0, 1.2], seed=0))
    mean, coef, (x, z) = dense_means(net), fit.coef.to_numpy(), net.nodes[["x", "z"]].to_numpy().T

    def chances(x):
        base = coef[0] + coef[1] * x + coef[2] * z + coef[3] * mean.sum(axis=1)
        return special.ndtr(index_in_equilibrium(mean, base[:, None], coef[4:, None]))[:, 0]

    by_term, by_variable = (fit.marginal_effects(by=by)["estimate"] for by in ("term", "variable"))
    np.testing.assert_allclose(by_variable["z"], by_term["z"])
    assert by_variable["x", "total"] == pytest.approx(np.mean(chances(2) - chances(1)))
    # One node at a time, by the equation of its own chance with all others in equilibrium.
    own = np.arange(500)
    alone = [chances(np.where(own == i, 3 - x, x))[i] for i in own]
    direct = np.mean((alone - chances(x)) * (3 - 2 * x))
    assert by_variable["x", "direct"] == pytest.approx(direct, rel=0.01)
    assert abs(by_term["x", "direct"] - direct) > 0.03
    with pytest.raises(jn.FormulaError, match="by='column'"):
        fit.marginal_effects(by="column")


def test_by_variable_changes_nothing_in_a_linear_model(linear):
    net = linear.network.assign(kind=np.array(["a", "b", "c"])[np.arange(500) % 3])
    fit = jn.peers.linear(f"{designs.LINEAR} + kind + peers(kind)", net, missing="keep", cluster=False)
    np.testing.assert_allclose(
        *(fit.marginal_effects("kind", by=by) for by in ("term", "variable")), atol=1e-4
    )


def test_progress_shows_on_request_alone(linear, capsys):
    for progress in (None, False, True):
        linear.counterfactual(coef={"x": 0}, progress=progress)
        assert ("100%" in capsys.readouterr().err) == bool(progress)
