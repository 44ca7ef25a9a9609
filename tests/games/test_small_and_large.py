"""A small game runs in NumPy and a large one is compiled. They are one estimator."""

import pandas as pd
import pytest

import jaxnet as jn
from jaxnet.games import specification
from tests.helpers import compilations

pytestmark = pytest.mark.filterwarnings("ignore::jaxnet.errors.JaxnetWarning")


@pytest.fixture(scope="module")
def data():
    return jn.datasets.link_game(400, seed=0)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "nested"}, {"method": "two-step", "first_stage": "plug-in", "smoothing": 0.05}],
    ids=["default", "nested", "two-step"],
)
def test_numpy_and_compiled_code_agree(data, options, monkeypatch):
    small = jn.games.fit(data.formula, data.network, rule="bilateral", **options)
    monkeypatch.setattr(specification, "_FEW_CELLS", 0)
    large = jn.games.fit(data.formula, data.network, rule="bilateral", **options)
    pd.testing.assert_frame_equal(small.tidy(), large.tidy(), rtol=1e-6)
    pd.testing.assert_series_equal(small.strength, large.strength, rtol=1e-6)
    assert small.notes == large.notes


def test_a_small_game_compiles_only_its_statistics():
    data = jn.datasets.link_game(120, seed=0)
    formula = f"{data.formula} + alter_diffusion(0.37, 2)"  # which no other test has compiled
    with compilations() as programs:
        jn.games.fit(formula, data.network, rule="bilateral", method="two-step")
    assert 0 < len(programs) <= 2
