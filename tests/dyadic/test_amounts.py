"""Amounts as the outcome, and pairs seen over time."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxnet as jn
from benchmarks.dyadic import amounts
from benchmarks.dyadic.speed import gravity
from jaxnet.dyadic.kernels import leverage
from jaxnet.dyadic.kernels.listed import Factors, ListedPairs, informative_rows
from jaxnet.dyadic.listed.separation import separated_rows
from tests.dyadic.reference import glm
from tests.dyadic.test_problem import assert_agrees
from tests.dyadic.test_verbs import assert_delta_method
from tests.helpers import assert_lowers_for_cuda
from tests.verdicts import assert_one_verdict

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
POISSON = {"link": "poisson", "fixed_effects": True}


def table(n=9, periods=3, directed=True):
    """Flows with some zeros, in which the last node is absent at first."""
    rows = amounts.flows(np.random.default_rng(0), n, periods, power=1)
    rows = rows[
        (directed | (rows["source"] < rows["target"]))
        & ~((rows["year"] == 0) & (rows[["source", "target"]].max(axis=1) == n - 1))
    ]
    return rows.assign(flow=rows["flow"] * (np.arange(len(rows)) % 11 > 0)).reset_index(drop=True)


def read(rows, directed=True, **options):
    return jn.read_network(
        rows, directed=directed, period="year", amounts="flow", omitted="unobserved", **options
    )


def with_dummies(rows, link, directed=True, nodes=True, pairs=False):
    """statsmodels' fit, and its variance over the pairs of rows that share a node."""
    i, j, year = (rows[name].to_numpy() for name in ("source", "target", "year"))
    sender, receiver = (np.eye(100)[end * 4 + year] for end in (i, j))
    columns = [np.ones((len(i), 1)), *([sender, receiver] if directed else [sender + receiver]) * nodes]
    if pairs:
        columns.append(
            pd.get_dummies(i * 100 + j if pairs is True else np.minimum(i, j) * 100 + np.maximum(i, j))
        )
    basis, size, _ = np.linalg.svd(np.hstack(columns).astype(float), False)
    design = np.column_stack([rows["x"], basis[:, size > 1e-8]])
    y = rows["flow"].to_numpy()
    model = (
        sm.GLM(y, design, sm.families.Poisson()).fit(tol=1e-13) if link == "poisson" else glm(y, design, link)
    )
    weight = model.fittedvalues if link == "poisson" else np.ones(len(y))
    influence = np.linalg.solve(design.T * weight @ design, design.T * (y - model.fittedvalues))
    return model, influence @ np.any(
        [np.equal.outer(a, b) for a in (i, j) for b in (i, j)], axis=0
    ) @ influence.T


@pytest.mark.parametrize("link", ["poisson", "linear"])
@pytest.mark.parametrize(
    ("directed", "nodes", "pairs"),
    [
        (True, False, False),
        (False, True, False),
        (True, False, True),
        (True, True, "symmetric"),
        (False, True, True),
    ],
)
def test_estimates_errors_and_predictions_match_dummies(link, directed, nodes, pairs):
    rows = table(14, directed=directed)
    options = {"link": link, "fixed_effects": nodes, "pair_effects": pairs, "bias_correction": False}
    fit = jn.dyadic.fit("flow ~ x", read(rows, directed), **options)
    model, vcov = with_dummies(rows, link, directed, nodes, pairs)
    assert fit.coef["x"] == pytest.approx(model.params[0], rel=1e-7)
    assert fit.details["Standard errors"] == "dyadic-robust"
    assert fit.se["x"] == pytest.approx(vcov[0, 0] ** 0.5, rel=1e-6)
    np.testing.assert_allclose(fit.predict(rows), model.fittedvalues, atol=1e-6)


def test_effects_and_scenarios_allow_for_the_effects_noise(tmp_path):
    rows = table(14)
    jn.dyadic.fit("flow ~ x", read(rows), pair_effects=True, bias_correction=False, **POISSON).save(
        tmp_path / "fit"
    )
    fit, (model, vcov) = jn.load(tmp_path / "fit"), with_dummies(rows, "poisson", pairs=True)
    design = model.model.exog

    def change(coef):
        return np.mean(
            np.exp(design @ coef - coef[0] * design[:, 0] / 2) - np.exp(design @ coef), keepdims=True
        )

    found = fit.counterfactual(fit.network.assign_pairs(x=lambda x: x / 2)).tidy()
    assert_delta_method(found.loc[[("effect", "mean amount")]], change, model, vcov)
    for by in ("term", "variable"):
        slope = fit.marginal_effects(by=by)
        assert_delta_method(slope, lambda coef: coef[:1] * np.exp(design @ coef).mean(), model, vcov)
    assert_one_verdict(fit)
    with pytest.raises(jn.FormulaError, match="only each pair's mean"):
        fit.simulate(seed=0)
    with pytest.raises(jn.FormulaError, match="one period"):
        fit.randomization_test("year")


def test_order_ids_and_units_do_not_matter():
    rows = table()
    other = rows.assign(
        source=50 - rows["source"], target=50 - rows["target"], flow=rows["flow"] * 1e-9, x=rows["x"] * 1e6
    )
    first, second = (
        jn.dyadic.fit("flow ~ x", read(each), pair_effects="symmetric", **POISSON)
        for each in (rows, other.sample(frac=1, random_state=0))
    )
    np.testing.assert_allclose([second.coef * 1e6, second.se * 1e6], [first.coef, first.se], rtol=1e-6)


def test_leverage_by_node_is_near_the_exact(monkeypatch):
    net = read(table(25))
    exact = jn.dyadic.fit("flow ~ x", net, pair_effects=True, vcov="pair", **POISSON)
    monkeypatch.setattr(leverage, "MOST_EXACT", 0)
    plain, near = (exact.refit(net, bias_correction=each).se["x"] for each in (False, True))
    assert abs(near - exact.se["x"]) < 0.15 * (exact.se["x"] - plain)


def test_the_gravity_data_give_fixests_estimates(data_folder):
    fit = jn.dyadic.fit(f"flow ~ {amounts.GRAVITY}", gravity(), **POISSON)
    assert fit.coef.round(7).tolist() == [-0.8311609, 0.4327212, 0.4149548, 0.2430001, -0.1717493]


def test_the_wto_guide_is_reproduced(data_folder):
    tables = (data_folder / "agtpa" / f"{name}.csv" for name in ("panel", "nodes", "dyads"))
    net = jn.read_network(*tables, directed=True, period="year", amounts="trade", self_pairs=True)
    for pairs, expected, rows in [("symmetric", 0.5571853, 28_482), (True, 0.5671055, 28_236)]:
        fit = jn.dyadic.fit("trade ~ rta", net, pair_effects=pairs, bias_correction=False, **POISSON)
        assert (round(fit.coef["rta"], 7), fit.nobs) == (expected, rows)
    assert net.at(1990).self_pairs.loc["ARG", ["trade", "dist"]].round().tolist() == [71135, 534]


def test_weidner_and_zylkins_example_is_reproduced(data_folder):
    path = data_folder / "weidner_zylkin" / "panel.csv"
    net = jn.read_network(path, directed=True, period="year", amounts="manufacturing")
    fit = jn.dyadic.fit("manufacturing ~ fta", net, pair_effects=True, vcov="independent", **POISSON)
    pairs = fit.nobs / 5  # theirs have the factor G / (G - 1)
    for each, expected in [
        (fit, [0.1703722, 0.0419559]),
        (fit.refit(net, bias_correction=False), [0.1780290, 0.0350079]),
    ]:
        found = each.coef["fta"], each.se["fta"] * (pairs / (pairs - 1)) ** 0.5
        np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("number", range(1, 19))
def test_the_published_separated_rows_are_found(number, data_folder):
    problem = pd.read_csv(data_folder / "separation" / f"{number:02}.csv")
    ones, ids = np.ones(len(problem)), problem.filter(like="id").to_numpy(int).T
    factors = Factors(
        tuple(np.unique(each, return_inverse=True)[1] + 100 * k for k, each in enumerate(ids)), 100 * len(ids)
    )
    rows = ListedPairs(
        np.vstack([problem.filter(like="x").T, ones]), problem["y"].to_numpy(float), ones, 0 * ones, factors
    )
    rows = rows._replace(count=1.0 * informative_rows(rows, "poisson"))
    np.testing.assert_array_equal((rows.count == 0) | separated_rows(rows), problem["separated"])


@pytest.mark.parametrize("effects", [False, True])
def test_a_term_that_separates_is_not_identified(effects):
    rows = table()
    rows["ban"] = 1 * ((rows["flow"] == 0) & (rows["year"] == 1))
    fit = jn.dyadic.fit("flow ~ ban + x", read(rows), link="poisson", fixed_effects=effects)
    without = fit.refit(read(rows[rows["ban"] == 0]), formula="flow ~ x")
    assert fit.unidentified == ("ban",)
    assert {"separated-rows", "separated-terms"} <= fit.codes
    np.testing.assert_allclose(fit.tidy().loc["x"], without.tidy().loc["x"], rtol=1e-6)
    assert len(fit.separated) == rows["ban"].sum() > 0 == fit.predict(fit.separated).max()
    assert np.isinf(
        fit.counterfactual(fit.network.assign_pairs(ban=1)).tidy().loc[("effect", "mean amount"), "se"]
    )
    assert_one_verdict(fit)


def test_links_over_time():
    rows = table(25).assign(flow=lambda rows: 1 * (rows["flow"] > 1))
    net = read(rows)
    fit = jn.dyadic.fit("x", net, link="linear", fixed_effects=True, pair_effects=True)
    assert fit.coef["x"] == pytest.approx(jn.dyadic.fit("flow ~ x", net, **fit._options).coef["x"])
    with pytest.raises(jn.FormulaError, match='link="linear"'):
        jn.dyadic.fit("x", net, pair_effects=True)
    # A period that is repeated adds nothing.
    once = rows[rows["year"] == 1]
    twice = jn.dyadic.fit("x", read(pd.concat([once, once.assign(year=2)])), fixed_effects=True, vcov="pair")
    alone = jn.dyadic.fit("x", net.at(1), fixed_effects=True)
    np.testing.assert_allclose(twice.tidy(), alone.tidy(), rtol=1e-5)


def test_nodes_come_and_go_and_their_attributes_change():
    nodes = pd.DataFrame({"name": list("abcabcd"), "year": [1] * 3 + [2] * 4, "rich": [0, 0, 1, 1, 0, 1, 0]})
    edges = pd.DataFrame(
        {"source": list("abad"), "target": list("bcca"), "year": [1, 1, 2, 2], "loan": [5, 0, 2, 1]}
    )
    dyads = pd.DataFrame({"source": list("ad"), "target": list("bb"), "kin": 1})
    options = {"directed": True, "id": "name", "period": "year", "amounts": "loan", "unlisted": {"kin": 0}}
    net = jn.read_network(edges, nodes, dyads, **options)
    assert [(wave.n_nodes, wave.n_links) for wave in map(net.at, net.periods)] == [(3, 1), (4, 2)]
    assert net.at(2).dyads.set_index(["source", "target"]).loc[("d", "b")].to_dict() == {"kin": 1, "loan": 0}
    fit = jn.dyadic.fit("loan ~ ego(rich)", net, link="linear", vcov="independent")
    assert fit.nobs == 18
    assert fit.details["Standard errors"] == "clustered by directed pair, corrected for leverage"
    assert (
        len(net.subset("rich").nodes)
        == len(net.assign(w=lambda n: n["rich"].where(n["rich"] > 0)).drop_missing("w").nodes)
        == 3
    )
    np.testing.assert_allclose(fit.coef, [6 / 10, 2 / 8 - 6 / 10])
    with pytest.raises(jn.DataError, match="Choose from 1, 2"):
        net.at(3)
    with pytest.raises(jn.DataError, match=r"net\.at\(1\)"):
        jn.dyadic.tetrad_logit("kin", net)
    with pytest.raises(jn.DataError, match="unknown nodes: 'd'"):
        jn.read_network(edges.assign(year=1), nodes, dyads, **options)
    with pytest.raises(jn.DataError, match="no 'year' in row 2"):
        jn.read_network(edges.assign(year=[1, None, 2, 2]), nodes, dyads, **options)


def test_self_pairs_follow_the_network(tmp_path):
    rows = table().query("year == 1")
    own = pd.DataFrame({"source": range(9), "target": range(9), "year": 1, "flow": 5.0, "x": np.arange(9.0)})
    rows = pd.concat([rows, own], ignore_index=True)
    net = jn.read_network(rows, directed=True, amounts="flow", self_pairs=True).subset(range(1, 9))
    rows = rows.query("source > 0 and target > 0")
    jn.dyadic.fit("flow ~ x", net.assign_pairs(x=lambda x: 2 * x), **POISSON).save(tmp_path / "fit")
    fit, model = jn.load(tmp_path / "fit"), with_dummies(rows, "poisson")[0]
    assert 2 * fit.coef["x"] == pytest.approx(model.params[0])
    np.testing.assert_allclose(
        fit.predict()[rows["source"] - 1, rows["target"] - 1], model.fittedvalues, rtol=1e-6
    )
    np.testing.assert_allclose(fit.predict(rows), model.fittedvalues, rtol=1e-6)
    assert net.assign_pairs(home=np.eye(8)).self_pairs["home"].eq(1).all()


@pytest.mark.parametrize(("value", "fault"), [(-1.0, "negative"), (np.nan, "missing")])
def test_a_bad_amount_is_refused_or_left_out(value, fault):
    rows = table().query("year == 1").reset_index(drop=True)
    net = jn.read_network(
        [], dyads=rows.assign(flow=rows["flow"].mask(rows.index == 3, value)), directed=True
    )
    with pytest.raises(jn.DataError, match=rf"{fault}.* 1 pairs: \(0, 4\)"):
        jn.dyadic.fit("flow ~ x", net, link="poisson")
    fit = jn.dyadic.fit("flow ~ x", net, link="poisson", invalid="drop")
    assert (fit.nobs, "invalid-amounts" in fit.codes) == (len(rows) - 1, True)


def test_a_table_without_zeros_is_doubted():
    rows = table().query("year == 1 and flow > 0")
    with pytest.warns(jn.JaxnetWarning, match=r"unlisted=\{'flow': 0\}"):
        jn.dyadic.fit("flow ~ x", jn.read_network([], dyads=rows, directed=True), link="poisson")


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("flow ~ x", {"link": "probit"}, jn.FormulaError, "poisson"),
        ("x", {}, jn.FormulaError, "is for amounts"),
        ("flwo ~ x", {}, jn.FormulaError, "Did you mean 'flow'"),
        ("flow ~ x + log1p(flow)", {}, jn.FormulaError, "also among the terms"),
        ("flow ~ x + I(2 * x)", {}, jn.IdentificationError, "collinear"),
        ("flow ~ x + same(year)", {"fixed_effects": True}, jn.IdentificationError, "absorb 'same"),
        ("flow ~ x", {"pair_effects": "both"}, jn.FormulaError, "symmetric"),
        ("flow ~ x", {"cluster": True}, jn.FormulaError, "several networks"),
    ],
)
def test_bad_input_is_named(formula, options, error, message):
    with pytest.raises(error, match=message):
        jn.dyadic.fit(formula, read(table()), **{"link": "poisson"} | options)


@pytest.mark.slow
@pytest.mark.in_ci
def test_a_prepared_panel_gives_the_corrected_fit():
    problem, fit = assert_agrees("flow ~ x", read(table()), pair_effects=True, **POISSON)
    best = fit.uncorrected.to_numpy()
    drawn = jax.vmap(problem.draw, (0, None))(jax.random.split(jax.random.key(0), 200), best)
    assert drawn.mean() == pytest.approx(problem.data.mean(), rel=0.02)
    assert_lowers_for_cuda(problem.estimate, problem.data)
