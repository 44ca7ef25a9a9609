"""One verdict for each coefficient: what every kind of fit must pass."""

import numpy as np
import pytest
from matplotlib import pyplot

import jaxnet as jn

FORMATS = ("to_text", "to_markdown", "to_html", "to_latex", "to_csv")


def assert_one_verdict(fit):
    """The estimate, the interval, the p-value, `wald()`, the stars and the plot agree, at any level."""
    for level in (0.3, 0.8, 0.9, 0.95, 0.99):
        table = fit.tidy(level)
        assert not table.isna().any(axis=None), table
        assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all(), table
        assert ((table["lower"] > 0) | (table["upper"] < 0)).equals(table["p_value"] < 1 - level), table
    table = fit.tidy()
    for term, row in table.iterrows():
        assert fit.wald(term).p_value == pytest.approx(row["p_value"], rel=1e-6, abs=1e-12), term
        for end, outward in ((row["lower"], -1), (row["upper"], 1)):
            if np.isfinite(end) and abs(end) != 1:  # a correlation's range ends at 1
                nudge = 1e-3 * outward * abs(end - row["estimate"])
                assert (
                    fit.wald({term: end + nudge}).p_value < 0.05 <= fit.wald({term: end - nudge}).p_value
                ), term
        shown = jn.compare(fit, terms=[term], labels={term: "b"}, stars=True, notes=False)
        line = next(line for line in shown.to_text().splitlines() if line.lstrip().startswith("b "))
        assert line.count("*") == sum(row["p_value"] < limit for limit in (0.1, 0.05, 0.01)), line
        for name in FORMATS:
            assert ("not identified" in getattr(shown, name)()) == (term in fit.unidentified), name

    ax = fit.plot(terms=list(table.index))
    drawn = np.array(ax.collections[0].get_segments())[:, :, 0]
    limits = table[["lower", "upper"]].to_numpy()
    np.testing.assert_allclose(drawn[np.isfinite(limits)], limits[np.isfinite(limits)])
    pyplot.close(ax.figure)
