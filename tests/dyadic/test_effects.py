import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, stats

import jaxnet as jn
from jaxnet.dyadic import kernels
from jaxnet.dyadic.effects import blocks
from jaxnet.dyadic.effects.maximum import JointMaximum
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.runtime import chunks, tiling
from tests.dyadic import reference
from tests.dyadic.reference import FORMULA, dummies, glm, long, network, quietly, read, tables


def fit_effects(net, formula=FORMULA, **options):
    return quietly(jn.dyadic.fit, formula, net, fixed_effects=True, **options)


def with_dummies(net, link):
    rows = long(net)
    return rows, glm(rows.y, np.hstack([rows.x[["kin", "absdiff(age)"]], dummies(net, rows)]), link)


def test_nyakatoke_matches_the_recorded_logit(nyakatoke):
    formula = "family + same(clan) + same(religion)"
    fit = jn.dyadic.fit(formula, nyakatoke, link="logit", fixed_effects=True, bias_correction=False)
    assert fit.coef.round(4).tolist() == [2.2485, 0.3454, 0.4665]
    assert fit.se.round(4).tolist() == [0.1524, 0.1601, 0.1069]
    np.testing.assert_allclose(fit.predict().sum(axis=1), nyakatoke.adjacency().sum(axis=1), atol=1e-6)


def test_the_example_of_netprobitfe_is_reproduced(data_folder):
    edges, nodes, dyads = (
        pd.read_csv(data_folder / "netprobit" / f"{name}.csv") for name in ("edges", "nodes", "dyads")
    )
    fit = fit_effects(jn.read_network(edges, nodes, dyads.drop(columns="link"), directed=True), "X1")
    rho = fit.reciprocity()
    assert fit.uncorrected["X1"] == pytest.approx(1.04102, abs=5e-6)
    assert rho["uncorrected"] == pytest.approx(0.547446, abs=1e-6)
    assert fit.transitivity()["observed"] == 2182
    # Its corrections agree with ours to first order only.
    assert abs(fit.coef["X1"] - 0.9780) < 0.05 * fit.se["X1"]
    assert abs(rho["estimate"] - 0.5179) < 0.05 * rho["se"]


@pytest.mark.parametrize("link", ["probit", "logit"])
@pytest.mark.slow
def test_the_correction_allows_for_the_smaller_variance_of_half_links(link):
    n, rng = 40, np.random.default_rng(0)
    x, others, truth = np.arange(n) % 2, ~np.eye(n, dtype=bool), {"probit": 1.5, "logit": 3.0}[link]
    alike, effect = 1.0 * np.equal.outer(x, x), rng.uniform(-0.3, 0.3, n)
    index = truth * (alike - 0.5) + np.add.outer(effect, effect)
    shocks = (rng.normal if link == "probit" else rng.logistic)(size=(400, n, n))
    found = []
    for reports in 1.0 * (shocks < index) * others:
        pairs = kernels.Pairs(alike[None], (reports + reports.T) / 2, others)
        coef = kernels.fit_effects(pairs, link).coef
        value, bias, _ = kernels.bias_and_variance(pairs, coef, link, False, "independent", halves=True)
        found.append(np.asarray(value)[0] - [0, np.asarray(bias)[0]])
    plain, corrected = (np.mean(found, axis=0) - truth) / np.std(found, axis=0)
    assert abs(corrected) < 0.15 < 0.4 < plain


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("link", ["probit", "linear"])
def test_estimates_match_statsmodels_with_dummies(link, directed):
    net = network(directed, gaps=True)
    fit, (rows, model) = (
        fit_effects(net, link=link, bias_correction=False, vcov="independent"),
        with_dummies(net, link),
    )
    np.testing.assert_allclose(fit.coef, model.params[:2], atol=1e-7)
    np.testing.assert_allclose(fit.se, model.bse[:2], rtol=1e-6)
    np.testing.assert_allclose(fit.predict()[rows.i, rows.j], model.fittedvalues, atol=1e-6)
    assert (fit.nobs, set(fit.dropped["reason"])) == (len(rows.y), {"no observed pairs"})
    assert fit.loglik == (None if link == "linear" else pytest.approx(model.llf))


@pytest.mark.parametrize("directed", [True, False])
def test_clustered_variances_match_literal_rows(directed):
    net = network(directed, gaps=True)
    solved, (rows, model) = (
        JointMaximum.solve(DyadicSpecification.read(FORMULA, net, intercept=False), "probit"),
        with_dummies(net, "probit"),
    )
    for kind, related in reference.relations(rows).items():
        vcov = solved.estimates(reference.dependence(kind, net)).vcov[:2, :2] * (
            3 / 2 if kind == "group" else 1
        )
        np.testing.assert_allclose(vcov, reference.literal_variance(model, related)[:2, :2], atol=1e-8)


@pytest.mark.parametrize("directed", [True, False])
def test_corrections_and_marginal_effects_match_dense_algebra(directed):
    net = network(directed)
    fit, (rows, model) = fit_effects(net, vcov="independent"), with_dummies(net, "probit")
    design, n = model.model.exog, net.n_nodes
    index = design @ model.params
    density = stats.norm.pdf(index)
    weight = density**2 / (stats.norm.cdf(index) * stats.norm.sf(index))
    sent, received = np.bincount(rows.i, weight, n), np.bincount(rows.j, weight, n)
    sent, received = (sent, received) if directed else (sent + received,) * 2
    noise = 1 / sent[rows.i] + 1 / received[rows.j]
    bias = model.cov_params() @ design.T @ (weight * index * noise / 2)
    np.testing.assert_allclose(fit.uncorrected - fit.coef, bias[:2], rtol=1e-5)

    gradient = -(index * density) @ design / len(index)
    mean = density.mean() - gradient @ bias - np.mean(density * (index**2 - 1) * noise / 2)
    jacobian = mean * np.eye(2, len(bias)) + np.outer(fit.coef, gradient)
    effects = fit.marginal_effects()
    np.testing.assert_allclose(effects["estimate"], fit.coef * mean, rtol=1e-6)
    np.testing.assert_allclose(
        effects["se"] ** 2, np.diag(jacobian @ model.cov_params() @ jacobian.T), rtol=1e-5
    )


def test_reciprocity_and_triples_match_literal_sums():
    net = network(True, gaps=True)
    fit, rows = fit_effects(net), long(net)
    links, mean = net.adjacency(), fit.predict()
    once = (rows.i < rows.j) & ~np.isnan(links[rows.j, rows.i])
    i, j = rows.i[once], rows.j[once]
    index = stats.norm.ppf(np.column_stack([mean[i, j], mean[j, i]]))

    def loss(rho):
        mutual = stats.multivariate_normal.cdf(index, cov=[[1, rho], [rho, 1]])
        return -stats.bernoulli.logpmf(links[i, j] * links[j, i], mutual).sum()

    best = optimize.minimize_scalar(loss, bounds=(-0.5, 0.5)).x
    assert fit.reciprocity()["uncorrected"] == pytest.approx(best, abs=1e-4)
    test, known = fit.transitivity(), np.nan_to_num(links)
    assert test["observed"] == np.einsum("ij,jk,ik->", known, known, known)
    assert test["estimate"] == test["observed"] - test["expected"]


def test_reciprocity_at_its_bound_is_refused():
    edges, nodes, dyads = tables(False)
    returned = edges.rename(columns={"source": "target", "target": "source"})
    with pytest.raises(jn.IdentificationError, match="'rho' does not exist"):
        fit_effects(read(pd.concat([edges, returned]), nodes, dyads, True)).reciprocity()
    with pytest.raises(jn.FormulaError, match="directed"):
        fit_effects(network(False)).reciprocity()


def test_nodes_are_dropped_repeatedly_and_listed():
    edges, nodes, dyads = tables(False)
    star, leaf, *others = nodes.loc[nodes["village"] == 0, "id"]
    edges = edges[~edges[["source", "target"]].isin([star, leaf]).any(axis=1)]
    spokes = pd.DataFrame({"source": star, "target": [leaf, *others], "link": 1})
    net = read(pd.concat([edges, spokes]), nodes, dyads, False)
    with pytest.warns(jn.JaxnetWarning, match="41 pairs in all"):
        fit = jn.dyadic.fit(FORMULA, net, fixed_effects=True)
    reasons = fit.dropped.set_index("id")["reason"]
    assert (len(reasons), reasons[star], reasons[leaf]) == (3, "linked to all", "links fixed by the degrees")
    assert fit.effects.loc[star, "node"] == np.inf
    assert star in fit.notes[-1]
    row = net.nodes.index.get_loc(leaf)
    np.testing.assert_array_equal(fit.predict()[row], net.adjacency()[row])
    rows = long(net)
    keep = ~np.isin([rows.i, rows.j], net.nodes.index.get_indexer([star, leaf])).any(axis=0)
    rows.i, rows.j = rows.i[keep], rows.j[keep]
    model = glm(rows.y[keep], np.hstack([rows.x[fit.coef.index][keep], dummies(net, rows)]), "probit")
    np.testing.assert_allclose(fit.uncorrected, model.params[:2], atol=1e-7)


def test_informative_pairs_are_the_strong_components():
    rng = np.random.default_rng(0)
    effects = rng.normal(0, 1, (2, 200, 7))
    links = effects[0][:, :, None] + effects[1][:, None, :] > rng.normal(size=(200, 7, 7))
    observed = (rng.random(links.shape) < 0.9) & ~np.eye(7, dtype=bool)
    kept = np.asarray(kernels.informative_pairs(links.astype(float), observed))
    for present, absent, found in zip(links & observed, ~links & observed, kept, strict=True):
        arrows = sparse.block_array([[None, sparse.csr_array(present)], [sparse.csr_array(absent.T), None]])
        part = sparse.csgraph.connected_components(arrows, connection="strong")[1]
        np.testing.assert_array_equal(found, (present | absent) & np.equal.outer(part[:7], part[7:]))
    assert 0.1 < kept.mean() < 0.7


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("kin + ego(age)", r"absorb 'ego\(age\)'"),
        ("kin + I(ego(age) + alter(w))", r"absorb 'I\(ego\(age\) \+ alter\(w\)\)'"),
        ("kin + same(village)", r"absorb 'same\(village\)'"),
        ("same(x) + ego(x):alter(x)", r"'same\(x\)', 'ego\(x\):alter\(x\)' are collinear"),
    ],
)
def test_absorbed_terms_are_named(formula, message):
    with pytest.raises(jn.IdentificationError, match=message):
        fit_effects(network(True), formula)


def test_an_estimate_that_does_not_exist_names_its_term():
    edges, nodes, dyads = tables(True)
    with pytest.raises(jn.IdentificationError, match="Separation: the term 'kin'"):
        fit_effects(read(edges, nodes, edges[["source", "target"]][:5].assign(kin=1), True))
    x = nodes.set_index("id")["x"]
    alike = edges[x[edges["source"]].to_numpy() == x[edges["target"]].to_numpy()]
    with pytest.raises(jn.IdentificationError, match=r"Separation: the term 'same\(x\)'"):
        fit_effects(read(alike, nodes, dyads, True), "kin + same(x)")
    with pytest.raises(jn.IdentificationError, match="degrees alone"):
        fit_effects(read(edges[:1], nodes, dyads, True))


def test_tiles_of_the_formula_code_categories_as_the_whole_does(monkeypatch):
    net = network(True)
    specification = DyadicSpecification.read("C(kin) + ego(caste):alter(age)", net, intercept=False)
    whole = blocks.Blocks.of(net).regressors(specification)
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 800)
    tiled = blocks.Blocks.of(net).regressors(specification)
    np.testing.assert_array_equal(tiled[0], whole[0])


def test_tiles_of_a_sweep_add_up(monkeypatch):
    monkeypatch.setattr(tiling, "_TILE", 10)
    values = np.arange(36.0).reshape(6, 6)
    total, squares = tiling.in_tiles(lambda part: (part.sum(), part**2), values)
    assert total == values.sum()
    np.testing.assert_array_equal(squares, values**2)


@pytest.mark.parametrize("fixed_effects", [False, True])
def test_order_ids_and_units_do_not_matter(fixed_effects):
    edges, nodes, dyads = tables(True, gaps=True)

    def disguise(table):
        ids = table.columns.intersection(["id", "source", "target"])
        return table.assign(**{column: table[column].str[::-1] for column in ids}).sample(
            frac=1, random_state=1
        )

    other = read(disguise(edges), disguise(nodes.assign(age=nodes["age"] * 1e9)), disguise(dyads), True)
    first, second = (
        quietly(jn.dyadic.fit, FORMULA, net, fixed_effects=fixed_effects)
        for net in (network(True, gaps=True), other)
    )
    scale = np.where(first.coef.index == "absdiff(age)", 1e9, 1)
    np.testing.assert_allclose(second.coef * scale, first.coef, rtol=1e-6)
    np.testing.assert_allclose(second.se * scale, first.se, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.in_ci
def test_the_study_finds_the_bias_removed_and_the_tests_sized():
    report = jn.studies.degree_heterogeneity(
        80, sparsity=1.0, rho=0.5, replications=300, seed=0, batch_size=1
    )
    draws, table = report.draws, report.table
    assert report.failures == 0
    assert np.all((draws["uncorrected"].mean(axis=0) - table["truth"]) / table["sd"] > [0.8, 0.2])
    assert np.all(abs(table["bias"]) < 0.2 * table["sd"])
    assert np.all(abs(table["se_over_sd"] - 1) < 0.12)
    assert abs(draws["transitivity"].mean()) < 0.25
    assert draws["transitivity"].std() == pytest.approx(1, abs=0.12)
    error = (draws["marginal_effect"] - draws["marginal_effect_truth"]) / draws["marginal_effect_se"]
    assert abs(error.mean()) < 0.2
    assert error.std() == pytest.approx(1, abs=0.15)


def test_a_saved_fit_keeps_its_methods(tmp_path):
    fit = fit_effects(network(True, gaps=True))
    fit.save(tmp_path / "fit")
    again = jn.load(tmp_path / "fit")
    pd.testing.assert_series_equal(again.reciprocity(), fit.reciprocity())
    pd.testing.assert_frame_equal(again.marginal_effects(), fit.marginal_effects())
    pd.testing.assert_frame_equal(again.dropped, fit.dropped)
