import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxnet as jn

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz


def autoregressive(correlations=(0.0, 0.8), chains=4, draws=1000):
    noise = np.random.default_rng(0).normal(size=(len(correlations), chains, draws))
    series = [
        lfilter([np.sqrt(1 - r**2)], [1, -r], each) for r, each in zip(correlations, noise, strict=True)
    ]
    return np.stack(series, axis=-1)


def posterior(samples, **fields):
    return jn.Posterior(samples=samples, names=("a", "b<c"), title="Example", nobs=10, **fields)


def test_reads_like_a_fit():
    result = posterior(autoregressive() * [1, 2] + [0, 5])
    np.testing.assert_allclose(result.coef, [0, 5], atol=0.25)
    np.testing.assert_allclose(result.se, [1, 2], rtol=0.06)
    np.testing.assert_allclose(np.diagonal(result.vcov), result.se**2)
    np.testing.assert_allclose(result.confint(0.9).loc["a"], [-1.645, 1.645], atol=0.1)
    assert result.tidy().loc["a", "p_negative"] == pytest.approx(0.5, abs=0.03)
    assert result.draws.loc[(2, 7), "b<c"] == result.samples[2, 7, 1]
    assert "b<c" in repr(result)
    assert "b&lt;c" in result._repr_html_()


def test_diagnostics_match_arviz():
    result = posterior(autoregressive(), auxiliary={"spread": autoregressive()[..., 0]})
    data = result.to_arviz()
    np.testing.assert_allclose(result.r_hat, arviz.rhat(data)["coef"], rtol=1e-6)
    np.testing.assert_allclose(result.ess, arviz.ess(data)["coef"], rtol=0.03)
    assert list(data.posterior["term"].values) == ["a", "b<c"]
    assert list(result.tidy(auxiliary=True).index) == ["a", "b<c", "spread"]


def test_chains_that_disagree_or_never_move_are_exposed():
    samples = autoregressive()
    samples[0, :, 0] += 2
    samples[..., 1] = 1
    assert (posterior(samples).r_hat > 1.2).all()


def test_independent_draws_have_no_r_hat():
    result = posterior(autoregressive(chains=1), independent_draws=250.0)
    assert (result.ess == 250).all()
    assert "r_hat" not in result.summary()


def test_trace_plot_has_a_line_for_each_chain():
    result = posterior(autoregressive(draws=20))
    figure = result.plot_trace()
    assert [len(ax.lines) for ax in figure.axes] == [4, 4]
    assert len(result.plot().get_yticklabels()) == 2
    plt.close("all")
    with pytest.raises(jn.FormulaError, match="no coefficient 'z'"):
        result.plot_trace("z")


def test_arviz_gets_vectors_and_matrices_whole():
    draws = autoregressive(draws=20)
    cells = {f"m[{i}, {j}]": draws[..., 0] + 10 * i + j for i in range(2) for j in range(3)}
    auxiliary = {
        "rounds[north]": draws[..., 0],
        "rounds[south]": draws[..., 1],
        "scale": draws[..., 0],
        **cells,
    }
    data = posterior(draws, auxiliary=auxiliary).to_arviz().posterior
    np.testing.assert_array_equal(data["rounds"].sel(rounds_dim_0="south"), draws[..., 1])
    np.testing.assert_array_equal(data["m"][..., 1, 2], cells["m[1, 2]"])
    assert data["scale"].shape == (4, 20)
