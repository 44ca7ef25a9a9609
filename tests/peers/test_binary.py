import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import jaxnet as jn
from tests.helpers import compiles_nothing, finite_differences
from tests.peers.literal import ExampleOne, dense_means, dummies, joint_loglik


def test_microfinance_row(data_folder):
    tables = (data_folder / "microfinance" / name for name in ("edges.csv", "nodes.csv"))
    net = jn.read_network(*tables, directed=False, group="village")
    with pytest.warns(jn.JaxnetWarning, match=r"no peers \(445 of them\)"):
        fit = jn.peers.binary("loan ~ leader + rooms + electricity + peers(loan)", net)
    assert list(fit.coef.index) == ["Intercept", "leader", "rooms", "electricity", "peers(loan)"]
    np.testing.assert_allclose(fit.coef, [-1.1373, 0.2314, -0.0734, 0.0471, 1.2539], atol=5e-5)
    assert fit.unique and fit.nobs == 8622


@pytest.mark.filterwarnings("ignore:Some nodes have no peers")
def test_smoking_and_drinking_in_glasgow(data_folder):
    net = jn.read_network(data_folder / "s50/edges_2.csv", data_folder / "s50/nodes.csv", directed=True)
    net = net.assign(smokes=lambda nodes: nodes["smoking_2"] > 1, drinks=lambda nodes: nodes["alcohol_2"] > 2)
    fit = jn.peers.binary(["smokes ~ smoking_1 + peers(smokes)", "drinks ~ alcohol_1 + peers(drinks)"], net)
    beliefs = fit.predict()
    for outcome, earlier in [("smokes", "smoking_1"), ("drinks", "alcohol_1")]:
        regressors = np.column_stack([np.ones(50), net.nodes[earlier], dense_means(net) @ beliefs[outcome]])
        probit = sm.Probit(net.nodes[outcome].to_numpy(float), regressors).fit(disp=0)
        np.testing.assert_allclose(fit.coef.filter(like=f"{outcome}."), probit.params, atol=1e-6)


def test_npl_is_a_fixed_point_of_probits_with_dummies(example, example_fit):
    model, vector = ExampleOne(example.network), ExampleOne.vector(example_fit)
    index = model.index(vector)
    np.testing.assert_allclose(example_fit.predict(), special.ndtr(index), atol=1e-10)
    peers = model.mean @ special.ndtr(index)
    first = sm.Probit(model.actions[:, 0], np.column_stack([peers[:, 1], model.x, peers[:, 0], model.groups]))
    second = sm.Probit(model.actions[:, 1], np.column_stack([peers[:, 0], model.x, model.groups]))
    np.testing.assert_allclose(first.fit(disp=0).params, [*vector[:4], *vector[8::2]], atol=1e-7)
    np.testing.assert_allclose(second.fit(disp=0).params, [*vector[4:7], *vector[9::2]], atol=1e-7)
    np.testing.assert_allclose(example_fit.coef, ExampleOne.structural(vector), atol=1e-9)
    assert example_fit.loglik == pytest.approx(model.loglik(vector))
    assert finite_differences(model.loglik, vector)[7] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("cluster", [False, "block"])
def test_variance_is_the_sandwich_of_the_stacked_equations(example, fit_quietly, cluster):
    net = example.network.assign(block=np.arange(500) % 40)
    fit = fit_quietly(example.formula, net, group_effects=True, cluster=cluster)
    model, vector = ExampleOne(net), ExampleOne.vector(fit)
    index = model.index(vector)
    peers, groups = model.mean @ special.ndtr(index), model.groups

    def scores(actions):
        p = special.ndtr(index)
        one, two = ((actions - p) * stats.norm.pdf(index) / (p * (1 - p))).T[:, :, None]
        rho = finite_differences(lambda rho: joint_loglik(index, rho[0], actions), vector[7:8])
        effects = np.stack([one * groups, two * groups], axis=2).reshape(500, -1)
        columns = (
            np.column_stack([peers[:, 1], model.x, peers[:, 0]]),
            np.column_stack([peers[:, 0], model.x]),
        )
        return np.hstack([one * columns[0], two * columns[1], rho, effects])

    cells = [np.tile(cell, (500, 1)) for cell in [(0, 0), (0, 1), (1, 0), (1, 1)]]
    cell_scores = [scores(cell) for cell in cells]

    def expected_scores(truth):
        true_index = model.index(truth)
        return sum(
            np.exp(joint_loglik(true_index, truth[7], cell)) @ s
            for cell, s in zip(cells, cell_scores, strict=True)
        )

    with np.errstate(all="ignore"):
        bread = finite_differences(expected_scores, vector)
    influence = (
        scores(model.actions) @ np.linalg.inv(bread).T @ finite_differences(ExampleOne.structural, vector).T
    )
    if cluster:
        influence = dummies(net.nodes["block"]).T @ influence * np.sqrt(40 / 39)
    np.testing.assert_allclose(fit.vcov, influence.T @ influence, rtol=1e-3, atol=1e-6)


def test_full_ml_maximises_the_bivariate_likelihood(example, example_fit, fit_quietly):
    fit = fit_quietly(example.formula, example.network, group_effects=True, method="mle")
    model, vector = ExampleOne(example.network), ExampleOne.vector(fit)
    assert fit.loglik == pytest.approx(model.loglik(vector)) and fit.loglik > example_fit.loglik
    np.testing.assert_allclose(finite_differences(model.loglik, vector), 0, atol=1e-4)


def test_rows_ids_and_units_do_not_matter_and_nothing_compiles_again(example, example_fit, fit_quietly):
    net = example.network
    nodes = net.nodes.sample(frac=1, random_state=0).reset_index(drop=True)
    nodes = nodes.assign(id="n" + nodes["id"].astype(str), x1=nodes["x1"] * 1e9)
    edges = "n" + net.edges[["source", "target"]].sample(frac=1, random_state=1).astype(str)
    changed = jn.read_network(edges, nodes, directed=True, group="group")
    other = jn.datasets.activities(490, groups=4, seed=5)
    with compiles_nothing():
        fit = fit_quietly(example.formula, changed, group_effects=True)
        fit_quietly(other.formula, other.network, group_effects=True)
    units = np.where(fit.coef.index.str.endswith("x1"), 1e9, 1)
    np.testing.assert_allclose(fit.coef * units, example_fit.coef, rtol=1e-7)
    np.testing.assert_allclose(fit.se * units, example_fit.se, rtol=1e-6)


def test_a_group_where_nobody_acts_is_named_and_counts_for_nothing(example):
    net = example.network.assign(y2=lambda nodes: nodes["y2"] * (nodes["group"] != 1))
    formula = "y2 ~ x1 + x2 + peers(y2)"
    with pytest.warns(jn.JaxnetWarning, match="Nobody acts in 'y2' among the members of 1 of 'group'"):
        fit = jn.peers.binary(formula, net, group_effects=True)
    assert fit.group_effects.loc[1, "y2"] == -np.inf and "Nobody acts" in fit.notes[0]
    kept = net.nodes["group"].to_numpy() != 1
    beliefs = fit.predict().to_numpy()
    regressors = np.column_stack([net.nodes[["x1", "x2"]], dense_means(net) @ beliefs])[kept]
    regressors = np.column_stack([regressors, dummies(net.nodes["group"][kept])])
    probit = sm.Probit(net.nodes["y2"].to_numpy()[kept], regressors).fit(disp=0)
    np.testing.assert_allclose(fit.coef, probit.params[:3], atol=1e-7)
    assert beliefs[~kept].max() < 1e-100
    with pytest.warns(jn.JaxnetWarning, match="Everybody acts in 'y2' among the members of 1 of"):
        mirrored = jn.peers.binary(formula, net.assign(y2=1 - net.nodes["y2"]), group_effects=True)
    np.testing.assert_allclose(mirrored.coef * [-1, -1, 1], fit.coef, atol=1e-7)
    np.testing.assert_allclose(mirrored.se, fit.se, rtol=1e-5)


def test_an_estimate_outside_the_uniqueness_region_warns(example):
    formula, effects = "y ~ x1 + x2 + peers(y)", pd.Series([-2.0, -2.0, -2.0])
    with pytest.warns(jn.JaxnetWarning, match="may not be unique"):
        net = jn.peers.simulate(formula, example.network, [2, 1, 4], group_effects=effects, seed=0)
    with pytest.warns(
        jn.JaxnetWarning, match="outside the region where the equilibrium is known to be unique"
    ):
        fit = jn.peers.binary(formula, net, group_effects=True)
    assert not fit.unique and fit.contraction == pytest.approx(fit.coef["peers(y)"] / np.sqrt(2 * np.pi))
    assert "outside the region" in fit.summary()


def test_strong_substitutes_fit_where_best_responses_oscillate(example):
    net = example.network
    mean, x, beliefs = dense_means(net), net.nodes["x1"].to_numpy(), np.full(500, 0.5)
    for _ in range(300):
        beliefs += (special.ndtr(1.5 + 0.7 * x - 3 * mean @ beliefs) - beliefs) / 3
    net = net.assign(y=np.random.default_rng(0).random(500) < beliefs)
    with pytest.warns(jn.JaxnetWarning, match="which best responses do not return to"):
        fit = jn.peers.binary("y ~ x1 + peers(y)", net)
    regressors = np.column_stack([np.ones(500), x, mean @ fit.predict()])
    np.testing.assert_allclose(
        fit.coef, sm.Probit(net.nodes["y"] * 1, regressors).fit(disp=0).params, atol=1e-6
    )
    slope = stats.norm.pdf(regressors @ fit.coef)
    moved = np.linalg.solve(np.eye(500) - fit.coef["peers(y)"] * mean * slope, regressors)
    probability = fit.predict().to_numpy()
    instruments = regressors * (slope / (probability * (1 - probability)))[:, None]
    influence = np.linalg.solve(
        (instruments.T * slope) @ moved, instruments.T * (net.nodes["y"].to_numpy() - probability)
    )
    np.testing.assert_allclose(fit.vcov, influence @ influence.T, rtol=1e-5)


def test_a_peer_effect_that_no_attribute_moves_is_refused(example):
    with pytest.raises(jn.IdentificationError, match=r"'peers\(y1\)'.*needs attributes"):
        jn.peers.binary("y1 ~ I(group > 0) + peers(y1)", example.network)


def test_separation_is_refused(example):
    net = example.network.assign(
        sure=lambda nodes: nodes["y2"] * (nodes["x1"] > 1), sign=lambda nodes: nodes["x1"] > 0
    )
    with pytest.raises(jn.IdentificationError, match="Separation: the term 'sure'"):
        jn.peers.binary("y2 ~ sure + x2 + peers(y2)", net, group_effects=True)
    with pytest.raises(jn.IdentificationError, match=r"Separation.*'x1'"):
        jn.peers.binary("sign ~ x1 + x2 + peers(sign)", net, group_effects=True)


def test_a_correlation_at_its_limit_is_left_out(example, fit_quietly):
    net = example.network.assign(y1=lambda nodes: nodes["y2"])
    with pytest.warns(jn.JaxnetWarning, match=r"corr\(y1, y2\) runs to its limit"):
        fit = jn.peers.binary(
            ["y1 ~ peers(y2) + x1 + x2", "y2 ~ peers(y1) + x1 + x2 + peers(x1)"], net, group_effects=True
        )
    assert len(fit.coef) == 7 and fit.loglik is None


@pytest.mark.parametrize(
    ("formulas", "options", "error", "message"),
    [
        (["y1 ~ y2 + x1", "y2 ~ x1"], {}, jn.IdentificationError, "'y1' is not identified.*order condition"),
        (
            ["y1 ~ y2 + y3 + x1", "y2 ~ y3 + x1", "y3 ~ x1 + x2 + peers(x1)"],
            {},
            jn.IdentificationError,
            "'y1' is not identified.*rank condition",
        ),
        ("group ~ x1", {}, jn.DataError, "'group' is not 0 or 1: it holds 2, at nodes 334"),
        ("word ~ x1", {}, jn.DataError, "'word' is not 0 or 1: it holds 'never'"),
        ("I(y1 * 0) ~ x1", {}, jn.DataError, "Nobody acts"),
        (
            "y1 ~ x1",
            {"by": "y1"},
            jn.IdentificationError,
            "Nobody acts in 'y1' among the members of 0 of 'y1'",
        ),
        ("I(group > 0) ~ x1", {"group_effects": True}, jn.IdentificationError, "In every group"),
        (
            "y1 ~ x1 + group",
            {"group_effects": True},
            jn.IdentificationError,
            "'group' do not vary within groups",
        ),
        ("y1 ~ x1 + I(2 * x1)", {}, jn.IdentificationError, "collinear"),
        ("y1 ~ x1", {"method": "gmm"}, jn.FormulaError, "method='gmm'"),
    ],
)
def test_what_cannot_be_fitted_is_named(example, formulas, options, error, message):
    net = example.network.assign(y3=np.arange(500) % 2, word="never")
    with pytest.raises(error, match=message):
        jn.peers.binary(formulas, net, **options)


@pytest.mark.parametrize("fit", [jn.peers.binary, jn.peers.linear])
def test_gaps_in_the_data_name_a_remedy(example, fit):
    net = example.network
    with pytest.raises(jn.DataError, match="drop_unobserved"):
        fit("y1 ~ x1 + peers(y1)", net.mark_surveyed(net.nodes.index[1:]))
    with pytest.raises(jn.DataError, match=r"'y1' is missing for nodes 0\..*drop_missing"):
        fit("y1 ~ x1 + peers(y1)", net.assign(y1=net.nodes["y1"].where(net.nodes["id"] > 0)))
    with pytest.raises(jn.FormulaError, match="group="):
        fit("y1 ~ x1", jn.read_network(net.edges, net.nodes, directed=True), group_effects=True)


def test_too_large_a_model_is_refused_before_it_runs(example, monkeypatch):
    monkeypatch.setenv("JAXNET_MEMORY_GB", "0.0001")
    with pytest.raises(jn.DataError, match="GB of memory"):
        jn.peers.binary(example.formula, example.network)


def test_a_saved_fit_predicts_the_same(example_fit, tmp_path):
    example_fit.save(tmp_path / "fit.jaxnet")
    changed = example_fit.network.assign(x1=0.0)
    loaded = jn.load(tmp_path / "fit.jaxnet")
    pd.testing.assert_frame_equal(loaded.counterfactual(changed), example_fit.counterfactual(changed))


def test_communities_that_share_no_link_are_fitted_as_if_apart(example):
    net, formula = example.network, "y1 ~ x1 + x2 + peers(y1)"
    together = jn.peers.binary(formula, net, by="group")
    apart = jn.peers.binary(formula, net.subset(net.nodes["group"] == 1))
    np.testing.assert_allclose(
        together.tidy().filter(like="[group=1]", axis=0), apart.tidy(), rtol=1e-4, atol=1e-8
    )


def test_the_fit_has_the_contraction_bound_of_the_kernel(example_fit):
    with jax.enable_x64(True):
        game = example_fit._sample(example_fit.network).game(example_fit._point)
        assert example_fit.contraction == pytest.approx(float(jn.peers.kernels.contraction_bound(game)))


def test_a_network_first_used_under_jit_serves_afterwards(example):
    net, formula = example.network.assign(), "y2 ~ x2 + peers(y2)"
    jax.jit(lambda coef: jn.peers.equilibrium(formula, net, coef).probability)(np.array([0.0, 1.0, 1.0]))
    chances = jn.peers.equilibrium(formula, net, [0.0, 1.0, 1.0]).probability
    np.testing.assert_allclose(
        chances, jn.peers.equilibrium(formula, net.assign(), [0.0, 1.0, 1.0]).probability
    )
