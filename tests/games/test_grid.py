"""Large networks with a distance, with the limits scaled down to a small one."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxnet as jn
from jaxnet.games.cells import rounding
from jaxnet.games.cells.grid import ERROR
from jaxnet.games.first_stage.observed import observe
from jaxnet.games.kernels.first_stage import first_stage
from jaxnet.games.specification import GameModel
from jaxnet.network import pair_list

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")
DISTANCE = "I(np.sqrt(absdiff(east)**2 + absdiff(north)**2))"
TYPES = ["x", "east in 3 bins"]


def spatial(directed, n=120):
    rng = np.random.default_rng(0)
    x, place = 1 * (rng.random(n) < 0.3), rng.random((n, 2)) ** 2
    km = np.linalg.norm(place[:, None] - place, axis=2)
    links = (rng.random((n, n)) < special.ndtr(0.4 * (x[:, None] == x) - 2 * km - 0.2)) & (km > 0)
    links = links if directed else np.triu(links) | np.triu(links).T
    nodes = pd.DataFrame({"id": range(n), "x": x, "east": place[:, 0], "north": place[:, 1]})
    return jn.Network.from_adjacency(links, nodes, directed=directed).assign_pairs(km=km)


def on_grid(formula, net, **options):
    with pytest.MonkeyPatch.context() as patch:
        shrink(patch)
        return jn.games.fit(formula, net, rule="directed" if net.directed else "bilateral", **options)


def shrink(patch):
    for name, value in {"_TOO_MANY_CELLS": 2**12, "_CELLS": 2**12, "_COARSE_CELLS": 2**6}.items():
        patch.setattr(rounding, name, value)
    patch.setattr(pair_list, "TILE", 2**11)


def is_on_grid(fit):
    return any("continuous regressors are rounded" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("directed", "terms"),
    [
        (False, f"{DISTANCE} + alter_degree()"),
        (False, "log(km) + alter_degree()"),
        (True, "offset(-2 * km) + alter_indegree()"),
    ],
)
def test_the_grid_gives_the_fit_on_every_pair(directed, terms):
    net, formula = spatial(directed), f"same(x) + {terms}"
    fit = on_grid(formula, net, types=TYPES)
    exact = jn.games.fit(formula, net, rule=fit.rule, types=TYPES)
    assert is_on_grid(fit) and not is_on_grid(exact) and fit.method == "instrumented"
    assert (abs(fit.coef - exact.coef) < 0.1 * exact.se).all()
    np.testing.assert_allclose(fit.predict(), exact.predict(), atol=0.02)
    # Nodes of one coarse type differ in where they live, which must not pass for sociability.
    np.testing.assert_allclose(fit.se, exact.se, rtol=0.05)
    np.testing.assert_allclose(fit.sociability, exact.sociability, atol=0.02)


@pytest.fixture(scope="module")
def fit():
    return on_grid(f"same(x) + {DISTANCE} + alter_degree()", spatial(False))


def test_cells_count_every_pair_once_and_hold_its_distance(fit):
    layout, net = fit._fitted[0], fit.network
    assert fit.types == ("x", "east in 2 bins", "north in 2 bins")
    (ego, alter), cells = net.all_pairs(), layout.cells
    cell = cells.locate(ego, alter)
    np.testing.assert_array_equal(np.bincount(cell), cells.pairs)
    np.testing.assert_array_equal(cells.mirror[cell], cells.locate(alter, ego))
    km, linked = net.pair_values(["km"], ego, alter)["km"].to_numpy(), net.adjacency()[ego, alter] > 0
    error = layout.design.matrix[cell, layout.names.index(DISTANCE)] - km
    assert error[linked].std() / km[linked].std() == pytest.approx(ERROR, rel=0.1)


def test_order_and_units_change_nothing(fit):
    net = fit.network
    nodes = net.nodes.iloc[::-1].assign(
        east=lambda each: 1e3 * each["east"], north=lambda each: 1e3 * each["north"]
    )
    again = on_grid(fit.formula, jn.read_network(net.edges, nodes, directed=False, link="link"))
    units = np.where(fit.coef.index == DISTANCE, 1e3, 1)
    np.testing.assert_allclose([again.coef * units, again.se * units], [fit.coef, fit.se], rtol=1e-6)


def test_draws_follow_each_pairs_probability(fit):
    mean = np.mean([fit.simulate(seed=seed).adjacency() for seed in range(40)], axis=0)
    chance = fit.predict()
    for pairs in np.array_split(np.argsort(chance, axis=None), 5):
        p = chance.flat[pairs]
        assert abs(mean.flat[pairs].sum() - p.sum()) < 4 * np.sqrt(2 * np.sum(p * (1 - p)) / 40)


def test_the_grid_measures_what_coarse_types_miss_as_every_pair_would(fit, monkeypatch):
    arguments = GameModel.parse(fit.formula, fit.network, "bilateral", "normal", ()), fit.network, fit.types
    exact = observe(*arguments, None, 0.0, "instrumented", solves=False)
    shrink(monkeypatch)
    totals = []
    for each in (exact, observe(*arguments, None, 0.0, "instrumented", solves=False)):
        layout = each.layout
        missed = layout.trimmed(each.missed_by(layout.run(first_stage, each.smoother, each.sample)))[:, 0]
        totals.append(missed @ layout.design.matrix[:, layout.names.index(DISTANCE)])
    assert each.rounded and totals[0] < 0  # the remote have few links
    assert totals[1] == pytest.approx(totals[0], rel=0.1)


def test_a_clear_network_effect_widens_the_error_of_a_covariate_that_varies_within_types():
    nodes = pd.DataFrame({"x": np.arange(4800) % 6, "z": np.arange(4800) // 6 % 4})
    formula = "ego(x) + absdiff(z) + alter_degree()"
    net = jn.games.simulate(formula, nodes, [-1.4, 0.15, -0.4, 6], rule="bilateral", seed=0)
    fine = jn.games.fit(formula, net, rule="bilateral")
    coarse = fine.refit(net, types=["x"])
    assert "coarse-types" in coarse.codes - fine.codes
    assert coarse.se["absdiff(z)"] > 1.09 * coarse.refit(net, vcov="exact").se["absdiff(z)"]


def test_effects_by_variable_are_refused_with_a_remedy(fit):
    with pytest.raises(jn.FormulaError, match=r"on a grid.*by='term'"):
        fit.marginal_effects(by="variable")


def test_a_stored_fit_finds_its_cells_again(fit, tmp_path, monkeypatch):
    shrink(monkeypatch)
    fit.save(tmp_path / "fit.jaxnet")
    np.testing.assert_allclose(jn.load(tmp_path / "fit.jaxnet").predict(), fit.predict())


@pytest.mark.parametrize("term", ["absdiff(east) + alter_degree()", "alter_degree(weight=east)"])
def test_too_fine_a_grid_or_a_statistic_of_the_coordinates_keeps_every_pair(term):
    assert not is_on_grid(on_grid(f"same(x) + {DISTANCE} + {term}", spatial(False)))
