import pytest

import jaxnet as jn


def test_a_seed_gives_every_method_the_same_schools():
    def study(method):
        fit = {"method": method, "options": jn.meetings.ABC(simulations=256, acceptance=0.4)}
        return jn.studies.school(20, rounds=25, traits=2, fit=fit, replications=2, seed=0)

    first, second = study("abc"), study("ep-abc")
    assert first.failures == 0
    assert list(first.table.index) == list(
        jn.datasets.school(20, class_size=6, rounds=25, traits=2, seed=0).coef.index
    )
    assert (first.draws["observed_changes"] == second.draws["observed_changes"]).all()
    assert (first.draws["coef"] != second.draws["coef"]).all()


@pytest.mark.slow
def test_moments_run_side_by_side():
    report = jn.studies.school(12, class_size=4, rounds=12, traits=0, vectorize=True, replications=16, seed=0)
    assert report.failures <= 1 and report.table["coverage"].mean() > 0.85
    with pytest.raises(jn.FormulaError, match="vectorised"):
        jn.studies.school(fit={"method": "exact"}, vectorize=True, replications=2, seed=0)
