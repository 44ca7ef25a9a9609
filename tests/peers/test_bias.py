"""The correction for the effects of small groups."""

import numpy as np
import pytest
from scipy import special, stats

import jaxnet as jn
from benchmarks.peers import designs
from tests.peers.literal import dummies

pytestmark = pytest.mark.filterwarnings("ignore:(Nobody|Everybody) acts", "ignore:.*weakly identified")


def test_without_peers_it_is_the_correction_of_a_panel_probit():
    rng = np.random.default_rng(0)
    net = designs.friends(rng, [10] * 50)
    net = designs.with_gaps(rng, net.assign(y=1.0 * (net.nodes["x"] > rng.normal(size=500))), "y", share=0.1)
    plain, fit = (
        jn.peers.binary("y ~ x + z", net, group_effects=True, missing="keep", bias_correction=each)
        for each in (False, True)
    )
    # Fernández-Val (2009): half the ratio of Σ w x̃ index to Σ w in each group, over the information.
    effects = plain.group_effects["y"][net.nodes["group"]].to_numpy()
    rows = net.nodes[np.isfinite(effects) & net.nodes["y"].notna()]
    x, groups = rows[["x", "z"]].to_numpy(), dummies(rows["group"])
    index = x @ plain.coef + effects[rows["id"]]
    weight = stats.norm.pdf(index) ** 2 / (special.ndtr(index) * special.ndtr(-index))
    x = x - groups @ ((groups.T * weight) @ x / (weight @ groups)[:, None])
    drift = (x.T * weight * index) @ groups @ (1 / (weight @ groups)) / 2
    np.testing.assert_allclose(plain.coef - fit.coef, np.linalg.solve((x.T * weight) @ x, drift), rtol=5e-3)
    assert "bias_correction=True" in plain.summary() and "bias_correction=True" not in fit.summary()


def test_it_needs_group_effects(example):
    with pytest.raises(jn.FormulaError, match="Give group_effects=True"):
        jn.peers.binary(example.formula, example.network, bias_correction=True)


@pytest.mark.slow
def test_it_removes_most_of_the_bias_of_two_activities_in_small_groups():
    def error(seed, corrected):
        data = jn.datasets.activities(12_000, groups=1000, seed=seed)
        fit = jn.peers.binary(data.formula, data.network, group_effects=True, bias_correction=corrected)
        return (fit.coef - data.coef)[["y1.x1", "y2.x2"]]

    plain, corrected = (np.mean([error(seed, each) for seed in range(4)], axis=0) for each in (False, True))
    noise = 0.01  # the standard error of a mean of four
    assert (plain > 5 * noise).all() and (abs(corrected) < 3 * noise).all()
