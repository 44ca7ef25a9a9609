import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special

import jaxnet as jn
from jaxnet.stability.estimators.first_stage import draw_networks
from tests.helpers import compiles_nothing, finite_differences, pair_matrix, random_network, random_tables
from tests.stability import literal
from tests.verdicts import assert_one_verdict

FORMULA = "same(x) + alter(age) + geodesic_gain(age, 2)"
FIRST_STAGE = "same(x) + absdiff(age)"
SIZES = (23, 1, 20)
OPTIONS = {"first_stage": FIRST_STAGE, "draws": 3, "permutations": 0, "seed": 0}

pytestmark = pytest.mark.filterwarnings("ignore:The dyadic-robust variance is not positive")


def read(edges, nodes, dyads, **options):
    return jn.read_network(edges, nodes, dyads, directed=False, group="village", unlisted=0, **options)


@pytest.fixture(scope="module")
def net():
    return random_network(SIZES, directed=False, density=0.2)


@pytest.fixture(scope="module")
def fit(net):
    return jn.stability.fit(FORMULA, net, **OPTIONS)


class LiteralStage:
    """Comola's eq. 6 on dense matrices, given the geodesic gains."""

    def __init__(self, net, gains):
        x, age, village = (net.nodes[column].to_numpy() for column in ("x", "age", "village"))
        self.design = np.stack(np.broadcast_arrays(1.0, x[:, None] == x, age, gains), axis=-1)
        self.pairs = np.nonzero(np.triu(village[:, None] == village, 1) & ~np.isnan(net.adjacency()))
        self.links = net.adjacency()[self.pairs]
        scale = np.array([1, 1, 0.02, 0.005])
        best = optimize.minimize(lambda b: -self.loglik(b * scale), np.zeros(4), jac="3-point", tol=1e-7)
        self.coef = best.x * scale

    def probability(self, coef, shift=0.0):
        proposal = special.ndtr(self.design @ coef + shift)
        return (proposal * proposal.T)[self.pairs]

    def loglik(self, coef):
        p = self.probability(coef).clip(1e-300, 1 - 1e-16)
        return self.links @ np.log(p) + (1 - self.links) @ np.log1p(-p)

    def influence(self):
        p, slope = self.probability(self.coef), finite_differences(self.probability, self.coef, 1e-7)
        weighted = slope / (p * (1 - p))[:, None]
        return (self.links - p)[:, None] * weighted @ np.linalg.inv(slope.T @ weighted)

    def effects(self, coef):
        return coef * np.mean(self.probability(coef, 1e-4) - self.probability(coef, -1e-4)) / 2e-4


def drawn_gains(fit):
    spec, age = fit._stages.spec, fit.network.nodes["age"].to_numpy()
    for links in draw_networks(
        jax.random.wrap_key_data(fit._key), fit.first_stage.predict()[spec.pairs], spec, fit._draws
    ):
        adjacency = np.zeros((len(age), len(age)))
        adjacency[spec.pairs] = links
        yield np.asarray(jn.stability.kernels.geodesic_gain(adjacency, age, 2))


@pytest.fixture(scope="module")
def stages(net, fit):
    return [LiteralStage(net, gains) for gains in drawn_gains(fit)]


def test_each_second_stage_maximises_the_literal_likelihood(fit, stages):
    np.testing.assert_allclose(fit.coef_by_draw, [stage.coef for stage in stages], rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(fit.coef, fit.coef_by_draw.mean())
    assert list(fit.coef.index) == ["Intercept", *FORMULA.split(" + ")]
    assert fit.nobs == fit.network.n_pairs and fit.loglik is None
    assert_one_verdict(fit)


@pytest.mark.parametrize("vcov", ["dyadic", "pair"])
def test_variance_sums_the_mean_influence_over_dependent_pairs(net, stages, vcov):
    influence, (i, j) = np.mean([stage.influence() for stage in stages], axis=0), stages[0].pairs
    share_a_node = (i[:, None] == i) | (i[:, None] == j) | (j[:, None] == i) | (j[:, None] == j)
    expected = influence.T @ influence
    if vcov == "dyadic":  # add the positive part of the covariances, in units of the independent variance
        root = np.linalg.cholesky(expected)
        white = influence @ np.linalg.inv(root).T
        extra = white.T @ (share_a_node - np.eye(len(i))) @ white
        expected = expected + root @ (extra + linalg.sqrtm(extra @ extra)) / 2 @ root.T
    fit = jn.stability.fit(FORMULA, net, **OPTIONS, vcov=vcov)
    np.testing.assert_allclose(fit.vcov, expected, rtol=2e-3)


def test_predictions_and_marginal_effects(fit, stages):
    expected = np.zeros((44, 44))
    expected[stages[0].pairs] = np.mean([stage.probability(stage.coef) for stage in stages], axis=0)
    np.testing.assert_allclose(fit.predict(), expected + expected.T, atol=1e-6)
    table = fit.marginal_effects()
    np.testing.assert_allclose(
        table["estimate"], np.mean([s.effects(s.coef) for s in stages], axis=0)[1:], 1e-3
    )
    jacobian = np.mean([finite_differences(s.effects, s.coef, 1e-5) for s in stages], axis=0)[1:]
    np.testing.assert_allclose(table["se"] ** 2, np.diagonal(jacobian @ fit.vcov @ jacobian.T), rtol=1e-3)


def test_averaging_the_regressors_fits_once_on_their_mean(net, fit):
    averaged = jn.stability.fit(FORMULA, net, **OPTIONS, average="regressors")
    stage = LiteralStage(net, np.mean(list(drawn_gains(fit)), axis=0))
    np.testing.assert_allclose(averaged.coef, stage.coef, rtol=1e-4, atol=1e-7)
    assert averaged.loglik == pytest.approx(stage.loglik(stage.coef))


def test_without_a_first_stage_the_observed_network_is_used(net):
    fit = jn.stability.fit(FORMULA, net, first_stage=None, permutations=0, seed=0)
    gains = literal.geodesic_gains(net.adjacency(), net.nodes["age"].to_numpy(), [2])[0]
    np.testing.assert_allclose(fit.coef, LiteralStage(net, gains).coef, rtol=1e-4, atol=1e-7)
    with pytest.raises(jn.FormulaError, match="one second stage"):
        fit.plot_draws()


def test_unobserved_and_half_links_need_a_first_stage():
    edges, nodes, dyads = random_tables(SIZES, directed=False, density=0.2)
    net = read(edges.assign(link=np.where(edges.index < 5, np.nan, 1)), nodes, dyads, link="link")
    fit = jn.stability.fit(FORMULA, net, **OPTIONS)
    assert fit.nobs == net.n_pairs - 5
    stage = LiteralStage(net, next(drawn_gains(fit)))
    np.testing.assert_allclose(fit.coef_by_draw.iloc[0], stage.coef, rtol=1e-4, atol=1e-7)
    for gaps, message in [(net, "every link observed"), (read(edges, nodes, dyads, reports="half"), "half")]:
        with pytest.raises(jn.DataError, match=message):
            jn.stability.fit(FORMULA, gaps, first_stage=None, seed=0)


def test_drawn_networks_are_symmetric_and_follow_the_first_stage(fit):
    spec = fit._stages.spec
    probability = fit.first_stage.predict()[spec.pairs]
    links = draw_networks(1, probability, spec, 4000)
    assert (links == links[:, spec.mirror]).all()
    np.testing.assert_allclose(links.mean(axis=0), probability, atol=0.03)


def test_order_ids_and_units_do_not_matter(fit):
    edges, nodes, dyads = (
        table.sample(frac=1, random_state=1) for table in random_tables(SIZES, directed=False, density=0.2)
    )
    names = dict(zip(nodes["id"], range(100, 200), strict=False))
    edges, dyads = (
        t.assign(source=t["target"].map(names), target=t["source"].map(names)) for t in (edges, dyads)
    )
    nodes = nodes.assign(id=nodes["id"].map(names), age=1e9 * nodes["age"])
    other = jn.stability.fit(FORMULA, read(edges, nodes, dyads), **OPTIONS)
    np.testing.assert_allclose(
        np.array([other.coef, other.se]) * [1, 1, 1e9, 1e9], [fit.coef, fit.se], rtol=1e-5
    )


def test_qap_finds_a_planted_externality_and_not_an_idle_term(net, fit):
    gains = next(drawn_gains(fit))
    index = -0.4 + 0.8 * (gains - gains.mean()) / gains.std()
    wanted = index + np.random.default_rng(0).normal(size=gains.shape) > 0
    village = net.nodes["village"].to_numpy()
    links = wanted & wanted.T & (village[:, None] == village) & ~np.eye(44, dtype=bool)
    planted = jn.Network.from_adjacency(1 * links, net.nodes, directed=False, group="village").assign_pairs(
        z=gains
    )
    result = jn.stability.fit("same(x) + alter(age) + z", planted, first_stage=None, permutations=59, seed=0)
    p_value = result.permutation_test["p_value"]
    assert p_value["z"] == pytest.approx(2 / 60) and p_value["same(x)"] > 0.1
    assert "QAP p-value of z" in result.summary()


def test_the_papers_p_value_is_the_share_of_permuted_coefficients_below_each_draws(net, fit, stages):
    observed, permuted = fit._stages.permuted(
        fit.coef_by_draw.to_numpy(), np.array([3]), 20, ("regressor", "coefficient"), 5, False
    )
    np.testing.assert_allclose(observed[:, 0], fit.coef_by_draw.iloc[:, 3])
    assert len(np.unique(permuted)) == 60
    table = fit.qap(permutations=20, permute="regressor", alternative="less", seed=5)
    assert table.index.tolist() == ["geodesic_gain(age, 2)"]
    assert table["p_value"].item() == pytest.approx((1 + np.sum(permuted < observed[:, None])) / 61)


def test_a_saved_fit_rebuilds_the_same_draws(fit, tmp_path):
    fit.save(tmp_path / "fit.jaxnet")
    loaded = jn.load(tmp_path / "fit.jaxnet")
    np.testing.assert_allclose(loaded.predict(), fit.predict())
    for each in (loaded, dataclasses.replace(loaded, _plan=None)):
        pd.testing.assert_frame_equal(each.refit(fit.network).tidy(), fit.tidy())


def test_a_second_fit_of_like_size_compiles_nothing(fit):
    with compiles_nothing():
        for sizes in [(22, 1, 21), (17, 18)]:
            jn.stability.fit(FORMULA, random_network(sizes, directed=False, density=0.2, seed=1), **OPTIONS)


def test_plot_marks_every_draw(fit):
    from matplotlib import pyplot

    figure = fit.plot_draws()
    (ax,) = figure.axes
    assert ax.get_title() == "geodesic_gain(age, 2)"
    np.testing.assert_allclose(ax.lines[0].get_xdata(), fit.coef_by_draw.iloc[:, 3])
    pyplot.close(figure)


@pytest.mark.parametrize("first_stage", ["1", "I(2 - same(x))", "I(ego(age) + alter(age))"])
def test_without_an_excluded_instrument_a_statistic_is_not_identified(net, first_stage):
    with pytest.warns(jn.JaxnetWarning, match="no excluded instrument"):
        fit = jn.stability.fit(FORMULA, net, first_stage=first_stage)
    plain = jn.stability.fit("same(x) + alter(age)", net, first_stage=None, permutations=0)
    assert fit.unidentified == ("geodesic_gain(age, 2)",) and "not-identified" in fit.codes
    pd.testing.assert_frame_equal(fit.tidy().iloc[:3], plain.tidy())
    np.testing.assert_allclose(fit.predict(), plain.predict())
    if first_stage == "1":
        assert_one_verdict(fit)
        effects = fit.marginal_effects()
        pd.testing.assert_frame_equal(effects.iloc[:2], plain.marginal_effects())
        assert effects["p_value"].iloc[2] == 1
        errors = (
            fit.counterfactual(coef={"same(x)": 0.0}, draws=2).tidy().xs("density", level="outcome")["se"]
        )
        assert np.isinf(errors).tolist() == [False, True, True, False, True]
        with pytest.raises(jn.FormulaError, match="not identified"):
            fit.qap()


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        (FORMULA, {"first_stage": "kin + common_friends()"}, jn.FormulaError, "cannot enter a first stage"),
        (FORMULA, {"draws": 0}, jn.FormulaError, "draws=0"),
        (FORMULA, {"draws": 10**9}, jn.DataError, "Give fewer draws"),
        (FORMULA, {"average": "both"}, jn.FormulaError, "average='both'"),
        ("alter(age) + geodesic_gain(age, 1)", {}, jn.IdentificationError, "collinear"),
        ("alter(age) + geodesic_gain(age, 30)", {}, jn.IdentificationError, "zero throughout"),
        ("ego(age) + alter(age)", {"first_stage": None}, jn.IdentificationError, "swapping ego and alter"),
    ],
)
def test_bad_models_are_refused(net, formula, options, error, message):
    with pytest.raises(error, match=message):
        jn.stability.fit(formula, net, **OPTIONS | options)


def test_an_estimate_that_does_not_exist_names_its_term(net):
    strangers = net.assign_pairs(feud=1.0 * (pair_matrix(net, "kin") > 0) * (net.adjacency() == 0))
    with pytest.raises(jn.IdentificationError, match="the term 'feud' predicts"):
        jn.stability.fit("feud + alter(age) + geodesic_gain(age, 2)", strangers, **OPTIONS)


def test_the_ready_study_reports_on_stable_villages():
    data = jn.datasets.risk_sharing(seed=0)
    assert data.network.n_nodes == 30 and not data.network.notes
    report = jn.studies.risk_sharing(externality=0.0, replications=12, seed=0, progress=False)
    pd.testing.assert_index_equal(report.table.index, data.coef.index)
    assert (report.table["bias"].abs() < 3.5 * report.table["bias_mcse"]).all()
