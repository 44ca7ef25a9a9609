"""The instrumented estimator against dense NumPy, its tests by simulation, and how the default chooses."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import optimize, stats

import jaxnet as jn
import tests.data
from jaxnet.games import kernels
from jaxnet.games.first_stage import observed
from jaxnet.games.kernels.robust import LinkSums, layers
from jaxnet.games.kernels.smoothers import Unsmoothed
from jaxnet.inference.inversion import InvertedTest, trace_test
from tests.games.reference import DenseGame
from tests.helpers import assert_lowers_for_cuda, random_network
from tests.verdicts import assert_one_verdict

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
README = "family + same(clan) + same(religion) + alter_degree()"


@pytest.fixture(scope="module")
def village(nyakatoke):
    with pytest.warns(jn.JaxnetWarning, match="'alter_degree..' is unbounded"):
        return jn.games.fit(README, nyakatoke, rule="bilateral", types=["religion", "clan"])


@pytest.fixture(scope="module")
def microfinance():
    return tests.data.microfinance()


@pytest.fixture(scope="module")
def school():
    data = jn.datasets.link_game(1000, seed=0)
    return jn.games.fit(data.formula, data.network, rule="bilateral")


@pytest.mark.parametrize(
    ("rule", "terms", "stage"),
    [
        ("bilateral", ["same(caste)", "kin", "alter_degree()"], "average"),
        ("unilateral", ["same(caste)", "absdiff(age)", "alter_degree()"], "plug-in"),
        ("directed", ["ego(x)", "same(caste)", "alter_indegree()", "reciprocity()"], "average"),
    ],
)
def test_the_estimate_and_its_errors_match_dense_numpy(rule, terms, stage):
    nodes = random_network((26, 16), directed=rule == "directed")
    nodes = nodes.assign(caste=np.where(nodes.nodes["caste"] == "a", "a", "b"))
    slopes = [{"same(caste)": 1.2, "ego(x)": 0.9}.get(term, 0.0) for term in terms]
    net = jn.games.simulate(
        " + ".join(terms), nodes, [-0.4 if rule == "bilateral" else -1.5, *slopes], rule=rule, seed=0
    )
    options = {"rule": rule, "types": ["caste", "x"], "first_stage": stage}
    fit = jn.games.fit(" + ".join(terms), net, method="instrumented", vcov="exact", **options)

    dense = DenseGame(net, ["Intercept", *terms], rule, ["caste", "x"], stage)
    plain = [term for term in dense.names if "()" not in term]
    start = np.zeros(len(dense.names))
    start[: len(plain)] = DenseGame(net, plain, rule, []).estimate()
    z, links = dense.regressors(dense.adjacency), dense.adjacency[dense.independent]
    instruments = dense.scores(start, dense.regressors(dense.probability(start, z)))[0]
    root = optimize.root(lambda coef: (links - dense.scores(coef, z)[1]) @ instruments, start, tol=1e-12).x
    np.testing.assert_allclose(fit.coef, root, rtol=1e-4, atol=1e-6)

    slope, p = dense.scores(root, z)
    psi = instruments + dense.through_first_stage(root, dense.probability(root, z), instruments)
    inverse = np.linalg.inv(instruments.T @ ((p * (1 - p))[:, None] * slope))
    np.testing.assert_allclose(
        fit.vcov, inverse @ psi.T @ ((p * (1 - p))[:, None] * psi) @ inverse.T, rtol=2e-3
    )


@pytest.mark.parametrize("rule", ["bilateral", "directed"])
@pytest.mark.parametrize(
    "formula", ["same(caste) + same(x)", "same(caste) + kin", "same(caste) + absdiff(age)"]
)
def test_the_layer_of_nodes_is_the_dyadic_variance(rule, formula, monkeypatch):
    """On cells, with sparse pair covariates, and on the dense path."""
    monkeypatch.setattr(observed, "_FEW_PAIRS", 0)
    net = random_network((30, 22), directed=rule == "directed")
    fit = jn.games.fit(formula, net, rule=rule)
    game, sample, _, dependence = kernels.inputs(formula, net, rule=rule)
    coef, beliefs = fit.coef.to_numpy(), np.zeros((len(game.pairs), 0))
    fitted = kernels.variance.expand(game, coef, beliefs)
    game, sample, dependence, fitted = jax.device_get((game, sample, dependence, fitted))
    found = layers(game, sample, Unsmoothed(), dependence, LinkSums(fitted.slope, fitted, fitted.slope, None))

    dense = DenseGame(net, list(fit.coef.index), rule, [])
    weights, p = dense.scores(coef, dense.regressors(dense.adjacency, "none"))
    scores, ends = weights * (dense.adjacency[dense.independent] - p)[:, None], np.argwhere(dense.independent)
    share_a_node = (ends[:, None, :, None] == ends[None, :, None, :]).any(axis=(2, 3))
    np.testing.assert_allclose(found.nodes, scores.T @ share_a_node @ scores, rtol=1e-5)


def test_nyakatoke_shows_no_clear_network_effect(village):
    row = village.tidy().loc["alter_degree()"]
    assert village.method == "instrumented"
    assert row["estimate"] == pytest.approx(5.6, abs=0.05)
    assert village._curves["alter_degree()"][0.0] == pytest.approx(1.33, abs=0.1)  # a score test: 1.3 to 1.7
    assert {"unbounded-interval"} <= village.codes and "fit.power(" in village.summary()
    assert_one_verdict(village)
    assert row["lower"] == -np.inf and 5.6 < row["upper"] < 15
    assert village.sociability["nodes"] == pytest.approx(0.4, abs=0.1)
    assert village.marginal_effects().loc["alter_degree()", "lower"] == -np.inf
    assert village.marginal_effects(by="variable").loc["alter_degree()", "p_value"] == row["p_value"]


def test_an_unbounded_interval_is_shown_and_saved(village, tmp_path):
    table = jn.compare([village])
    assert "[-∞, 10." in table.to_text() and r"[-\infty, 10." in table.to_latex() and "-inf" in table.to_csv()
    ax = village.plot()
    assert [line.get_marker() for line in ax.lines].count("<") == 1 and np.isfinite(ax.get_xlim()).all()
    pyplot.close(ax.figure)
    village.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(jn.load(tmp_path / "fit").tidy(0.8), village.tidy(0.8))


def test_the_interval_ends_where_the_kernel_starts_to_reject(school):
    game, sample, *rest = kernels.inputs(school.formula, school.network, rule="bilateral")
    np.testing.assert_allclose(kernels.instrumented(game, sample, *rest).vcov, school.vcov, rtol=1e-5)
    for level in (0.8, 0.95):
        ends = school.confint(level).loc["alter_degree()"].to_numpy()
        tests = jax.vmap(lambda value: kernels.anderson_rubin(game, sample, 5, value, *rest))(ends)
        np.testing.assert_allclose(2 * stats.t.sf(np.abs(tests.statistic), tests.df), 1 - level, rtol=0.12)
    assert_lowers_for_cuda(kernels.instrumented, game, sample, *rest)


def test_the_kernel_maps_over_samples():
    data = jn.datasets.link_game(2000, seed=0)
    found = jn.games.equilibrium(data.formula, data.network, data.coef, rule="bilateral")

    def one(key):
        return kernels.instrumented(
            found.game, kernels.Sample(kernels.draw_counts(key, found.game, found.sigma))
        )

    fits = jax.vmap(one)(jax.random.split(jax.random.key(0), 400))
    spread, se = fits.coef.std(axis=0), np.sqrt(np.einsum("kii->ki", fits.vcov)).mean(axis=0)
    assert fits.converged.all()
    np.testing.assert_allclose(se / spread, 1, atol=0.12)
    assert (np.abs(fits.coef.mean(axis=0) - data.coef.to_numpy()) < 0.2 * spread).all()


@pytest.mark.slow
@pytest.mark.in_ci
def test_intervals_cover_with_both_kinds_of_sociability():
    options = {"node_sociability": 0.4, "type_sociability": 0.15, "replications": 100, "seed": 0}
    ours, theirs = (
        jn.studies.link_game(600, method=method, **options) for method in ("instrumented", "two-step")
    )
    assert ours.table["coverage"].iloc[-1] >= 0.88 and theirs.table["coverage"].iloc[-1] < 0.3


def test_the_sociability_that_was_put_in_is_found():
    data = jn.datasets.link_game(2000, node_sociability=0.3, seed=0)
    fit = jn.games.fit(data.formula, data.network, rule="bilateral")
    assert fit.sociability["nodes"] == pytest.approx(0.3, abs=0.04) and fit.sociability["types"] < 0.04
    with pytest.warns(jn.JaxnetWarning, match="take links as independent"):
        jn.games.fit(data.formula, data.network, rule="bilateral", vcov="exact")


@pytest.fixture(scope="module")
def classes():
    """No network effect, in 40 classes that differ in size, in mix and in sociability."""
    rng = np.random.default_rng(0)
    room = np.repeat(np.arange(40), rng.integers(40, 80, 40))
    x = rng.random(len(room)) < rng.uniform(0.1, 0.5, 40)[room]
    index = -0.9 + rng.normal(0, 0.2, 40)[room][:, None] + 0.6 * (x[:, None] == x)
    wanted = (index > rng.normal(size=index.shape)) & (room[:, None] == room) & ~np.eye(len(room), dtype=bool)
    nodes = pd.DataFrame({"x": x, "room": room, "school": room // 4})
    return jn.Network.from_adjacency(wanted & wanted.T, nodes, directed=False, group="room")


def test_classes_of_unequal_sociability_do_not_pass_for_a_network_effect(classes):
    def fit(**options):
        return jn.games.fit("same(x) + alter_degree()", classes, rule="bilateral", **options)

    with pytest.warns(jn.JaxnetWarning, match="likely biased"):
        assert fit(method="two-step").tidy()["z"].iloc[-1] > 10
    default, by_class = fit(), fit(cluster=True)
    assert default.sociability["groups"] ** 2 + default.sociability["types"] ** 2 == pytest.approx(
        0.04, abs=0.025
    )
    assert default.equilibrium_test.p_value < 0.001
    assert min(each.tidy()["p_value"].iloc[-1] for each in (default, by_class)) > 0.05
    assert by_class.reference_df == 39
    with pytest.warns(jn.JaxnetWarning, match="only 10 clusters"):
        fit(cluster="school")
    with pytest.raises(jn.DataError, match="different clusters of 'x'"):
        fit(cluster="x")


def test_a_term_that_nothing_identifies_is_held_at_zero(tmp_path):
    net, covariates = random_network((40, 30), directed=True), "same(caste) + same(x)"
    formula = f"{covariates} + reciprocity()"
    with pytest.warns(
        jn.JaxnetWarning, match=r"No instrument identifies 'reciprocity..'.*alter.x..*held at zero"
    ):
        fit = jn.games.fit(formula, net, rule="directed")
    assert fit.unidentified == ("reciprocity()",) and fit.strength.iloc[0] == 0
    assert_one_verdict(fit)
    plain = jn.games.fit(covariates, net, rule="directed", vcov="robust")
    np.testing.assert_allclose(fit.coef[:-1], plain.coef, rtol=1e-6)
    np.testing.assert_allclose(fit.predict(), plain.predict(), rtol=1e-6)
    assert fit.simulate(seed=0).n_nodes == net.n_nodes
    for by in ("term", "variable"):
        width = fit.marginal_effects(by=by).eval("upper - lower")
        assert np.isinf(width).tolist() == [False, False, True]
    scenario = fit.counterfactual(coef={"same(x)": 1}).tidy()
    assert (
        scenario.loc[("feedback", "density"), "upper"] == np.inf
        and "not identified" in scenario["caution"].iloc[0]
    )
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(jn.load(tmp_path / "fit").refit(net).tidy(), fit.tidy())
    with pytest.raises(jn.IdentificationError, match="No instrument identifies"):
        jn.games.fit(formula, net, rule="directed", method="instrumented")


def test_without_a_root_the_estimate_is_the_value_rejected_least(microfinance):
    formula = "same(religion) + same(electricity) + ends(leader) + ends(electricity) + count(alter_degree())"
    fit = jn.games.fit(formula, microfinance, rule="bilateral", cluster=True, group_effects=True)
    assert {"no-root", "unstable-equilibrium"} <= fit.codes and not fit.unidentified
    curve = fit._curves["count(alter_degree())"]
    assert curve[fit.coef.iloc[-1]] < curve.min() + 0.05
    assert_one_verdict(fit)


def test_a_test_that_prefers_no_value_leaves_its_term_unidentified(microfinance):
    formula = "same(religion) + same(electricity) + alter(leader) + alter_degree()"
    assert jn.games.fit(formula, microfinance, rule="bilateral").unidentified == ("alter_degree()",)


@pytest.mark.parametrize("options", [{"vcov": "published"}, {"vcov": "naive"}, {"correlation": True}])
def test_options_of_the_two_step_estimator_select_it(school, options):
    assert jn.games.fit(school.formula, school.network, rule="bilateral", **options).method == "two-step"


def test_a_users_statistic_gives_the_built_in_ones_answer_until_its_global_changes():
    data, scale = jn.datasets.link_game(120, seed=0), [1.0]

    def popularity(adjacency):
        return scale[0] * (adjacency.sum(axis=0)[None] - adjacency) / (len(adjacency) - 1)

    def fit(formula):
        return jn.games.fit(formula, data.network, rule="bilateral", statistics=[popularity]).tidy()

    own = data.formula.replace("alter_degree", "popularity")
    np.testing.assert_allclose(first := fit(own), fit(data.formula), rtol=2e-3)
    scale[0] = 2.0
    assert fit(own)["estimate"].iloc[-1] == pytest.approx(first["estimate"].iloc[-1] / 2, rel=1e-4)


def test_a_sampled_network_is_fitted_and_continuous_columns_get_bins():
    data = jn.datasets.link_game(150, rule="directed", seed=0)
    net = data.network.assign(age=np.linspace(20, 60, 150)).mark_surveyed(np.arange(150) % 7 > 0)
    fit = jn.games.fit("ego(x1) + same(x1) + absdiff(age) + reciprocity()", net, rule="directed")
    assert (fit.method, fit.types) == ("instrumented", ("x1", "age in 4 bins"))
    assert fit.network is net
    np.testing.assert_allclose(replace(fit).predict(), fit.predict())


def test_a_counterfactual_carries_the_robust_uncertainty_and_says_when_it_is_weak(school):
    table = school.counterfactual(coef={"same(x1)": 0.3}).tidy()
    assert "caution" not in table and np.isfinite(table["upper"]).all()
    data = jn.datasets.link_game(60, node_sociability=0.5, seed=0)
    with jax.enable_x64(False):  # as for a user who sets nothing
        weak = jn.games.fit(data.formula, data.network, rule="bilateral").counterfactual(
            coef={"same(x1)": 0.3}
        )
    assert "CAUTION" in weak.summary() and "weakly identified" in weak.tidy()["caution"].iloc[0]
    assert weak.tidy().loc[("feedback", "density"), "upper"] == np.inf


def test_a_nested_fit_that_runs_to_the_edge_says_so(data_folder):
    net = jn.read_network(
        data_folder / "ukfaculty/edges.csv", data_folder / "ukfaculty/nodes.csv", directed=True
    )
    with pytest.raises(jn.ConvergenceError, match=r"stopped at supported.. = .*edge of stability"):
        jn.games.fit("same(school) + supported()", net, rule="directed", method="nested")


@pytest.mark.parametrize("strength", [1.0, 2.5, 30.0])
def test_inversion_gives_fiellers_interval(strength):
    def test(value):
        return abs(3 - value) / np.sqrt(1 + (value / strength) ** 2)

    ends = InvertedTest(trace_test(test, 3.0, 1.0, 500.0, strong=False), 3.0).interval()
    roots = np.roots([1 - (1.96 / strength) ** 2, -6, 9 - 1.96**2])
    np.testing.assert_allclose(ends, sorted(roots) if strength > 1.96 else [-np.inf, np.inf], rtol=0.02)


def test_a_range_far_inside_one_standard_error_is_not_searched():
    tried = []
    curve = trace_test(lambda value: tried.append(value) or 0.1, 3.0, 1e3, 10.0, strong=False)
    assert tried == [0.0] and InvertedTest(curve, 3.0).interval() == (-np.inf, np.inf)


@pytest.mark.parametrize("n", [12, 80])  # a row for each node, and a few for each type
def test_the_links_of_each_node_keep_their_sum_of_squares(n):
    rng = np.random.default_rng(0)
    links, kind = (rng.random((n, n)) < 0.2) & ~np.eye(n, dtype=bool), np.arange(n) % 3
    net = jn.Network.from_adjacency(links, pd.DataFrame({"x": kind}), directed=True)
    found = jn.games.kernels.inputs("same(x) + alter_indegree()", net, rule="directed").dependence
    degrees = pd.DataFrame({"out": links.sum(axis=1), "in": links.sum(axis=0)})
    assert (int(found.row.max()) + 1 < n) == (n == 80)
    np.testing.assert_allclose(
        found.degree_squares, ((degrees - degrees.groupby(kind).transform("mean")) ** 2).sum()
    )


def test_a_correlation_of_the_shocks_is_recovered():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 6, 900)
    shocks = rng.normal(size=(900, 900))
    shocks = np.cos(np.arcsin(0.5) / 2) * shocks + np.sin(np.arcsin(0.5) / 2) * shocks.T
    wanted = (-1.2 + 0.5 * x[None] + 0.4 * (x[:, None] == x) > shocks) & ~np.eye(900, dtype=bool)
    net = jn.Network.from_adjacency(wanted & wanted.T, pd.DataFrame({"x": x}), directed=False)
    fit = jn.games.fit("alter(x) + same(x)", net, rule="bilateral", correlation=True)
    assert (np.abs(fit.coef - [-1.2, 0.5, 0.4, 0.5]) < 3 * fit.se).all()
    assert fit.confint().loc["rho", "lower"] > 0.3
    assert fit.predict().sum() == pytest.approx(2 * net.n_links, rel=0.005)
    assert list(fit.marginal_effects().index) == ["alter(x)", "same(x)"]
