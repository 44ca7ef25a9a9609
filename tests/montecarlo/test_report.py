import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxnet as jn
from jaxnet.montecarlo import report, run
from tests.montecarlo.designs import sample_mean, unlucky

MEASURES = ["bias", "sd", "rmse", "se_over_sd", "coverage"]


def test_a_small_table_by_hand():
    draws = {"coef": np.array([1.0, 2.0, 6.0]), "se": np.array([1.0, 2.0, 1.5])}
    row = report(draws, {"slope": 2.0}).table.loc["slope"]
    expected = [2, 1, 7**0.5, (17 / 3) ** 0.5, 1.5 / 7**0.5, 2 / 3, (7 / 3) ** 0.5]
    np.testing.assert_allclose(row[["truth", *MEASURES, "bias_mcse"]], expected)
    assert report(draws, {"slope": 2.0}, level=0.5).table.loc["slope", "coverage"] == pytest.approx(1 / 3)


def test_the_mean_of_a_normal_sample_has_its_known_figures():
    row = report(run(sample_mean, 20_000, seed=0), {"mean": 1.0}).table.loc["mean"]
    known = [0, 30**-0.5, 30**-0.5, stats.chi.mean(29) / 29**0.5, 1 - 2 * stats.t.sf(1.959964, 29)]
    for measure, value in zip(MEASURES, known, strict=True):
        assert abs(row[measure] - value) < 3 * row[f"{measure}_mcse"]


def test_monte_carlo_errors_match_the_spread_over_many_studies_of_a_skewed_estimator():
    samples = np.random.default_rng(0).exponential(size=(1000, 600, 6))  # each column is a study
    draws = {"coef": samples.mean(axis=2), "se": samples.std(axis=2, ddof=1) / np.sqrt(6)}
    table = report(draws, pd.Series(np.full(600, 0.9))).table
    for measure in MEASURES:
        assert table[f"{measure}_mcse"].mean() == pytest.approx(table[measure].std(), rel=0.1)


def test_failures_are_counted_shown_and_left_out():
    rng = np.random.default_rng(0)
    draws = {"coef": rng.normal(size=(50, 2)), "se": np.ones((50, 2)), "converged": np.ones(50, bool)}
    draws["converged"][[3, 4]] = False
    draws["coef"][[3, 4, 9], 0] = [1e9, np.nan, np.inf]
    draws["se"][20, 1] = 0
    result = report(draws, {"a": 0, "b": 0})
    assert (result.replications, result.failures, list(result.failed.index)) == (50, 4, [3, 4, 9, 20])
    kept = {name: np.delete(values, result.failed.index, axis=0) for name, values in draws.items()}
    pd.testing.assert_frame_equal(result.table, report(kept, {"a": 0, "b": 0}).table)
    np.testing.assert_array_equal(result.standardised, kept["coef"])
    for text in (repr(result), result._repr_html_()):
        assert "Failed: 4" in text and "2 failed (3, 4). The estimator did not converge." in text


def test_a_failure_that_raised_keeps_its_message():
    result = run(unlucky, 30, seed=0, vectorize=False)
    assert report(result, {"mean": 0}).failed.to_dict() == result.errors


def test_the_histograms_show_every_term_outliers_and_failures():
    coef = np.random.default_rng(0).normal(size=(100, 5))
    coef[0, 0], coef[1] = 50, np.nan
    names = ["$a_{$", *"bcde"]
    figure = report({"coef": coef, "se": np.ones((100, 5))}, dict.fromkeys(names, 0)).plot()
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes] == names
    assert "1 beyond" in figure.axes[0].texts[0].get_text()
    assert "1 more failed" in figure.get_supxlabel()
    assert sum(bar.get_height() * bar.get_width() for bar in figure.axes[0].patches) == pytest.approx(98 / 99)
    plt.close(figure)


@pytest.mark.parametrize(
    ("changes", "truth", "error", "message"),
    [
        ({}, {"a": 0}, jn.DataError, "truth has 1 values"),
        ({}, {"a": 0, "b": np.nan}, jn.DataError, "'b' is not a finite"),
        ({"se": None}, {"a": 0, "b": 0}, jn.DataError, "named 'se'"),
        ({"converged": np.zeros(4, bool)}, {"a": 0, "b": 0}, jn.ConvergenceError, "0 of 4.*not converge"),
    ],
)
def test_bad_input(changes, truth, error, message):
    draws = {"coef": np.ones((4, 2)), "se": np.ones((4, 2)), **changes}
    with pytest.raises(error, match=message):
        report({name: values for name, values in draws.items() if values is not None}, truth)
