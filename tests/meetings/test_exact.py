"""The exact posterior and maximum likelihood. Fits on `triples` share one compiled sampler."""

import dataclasses
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxnet as jn
from jaxnet.meetings import Model, RoundsPrior, Sampling
from jaxnet.meetings.after.plan import as_plan, from_plan
from jaxnet.meetings.exact import sampler
from jaxnet.meetings.exact.chains import Chain, Forecast
from jaxnet.meetings.exact.target import set_up_paths
from jaxnet.meetings.task import checked_task
from tests.helpers import assert_lowers_for_cuda, compiles_nothing, finite_differences
from tests.meetings import literal
from tests.meetings.triples import lattice, make_triples, moments
from tests.verdicts import assert_one_verdict

SHORT = Sampling(warmup=60, draws=400)


def fit(data, **options):
    return jn.meetings.fit(*data[:3], **{"rounds": data.rounds, "options": SHORT, "seed": 0} | options)


def assert_matches(table, mean, sd):
    """Within four Monte Carlo errors."""
    assert table["ess"].min() > 100
    assert np.all(np.abs(table["estimate"] - mean) < 4 * sd / np.sqrt(table["ess"]))
    np.testing.assert_allclose(table["se"], sd, rtol=0.15)


@pytest.fixture(scope="module")
def posterior(triples):
    return fit(triples)


def test_posterior_matches_enumeration(triples, posterior):
    prior_sd = 2 / triples.model._design(triples.before).units
    assert_matches(posterior.tidy(), *triples.posterior_moments(prior_sd))
    assert posterior.r_hat.max() < 1.05
    assert posterior.samples.shape == (2, 400, 2)


def test_a_tight_prior_is_followed_and_reported(triples):
    result = fit(triples, prior=0.2)
    assert_matches(result.tidy(), *triples.posterior_moments(0.2))
    assert any("the prior sets most of the spread" in note for note in result.notes)


def test_rows_ids_and_units_do_not_matter(triples, posterior):
    def disguised(net, seed):
        nodes = net.nodes.assign(id="p" + net.nodes["id"].astype(str), z=net.nodes["z"] * 1e9)
        edges = "p" + net.edges[["source", "target"]].astype(str)
        shuffled = (
            table.sample(frac=1, random_state=seed).reset_index(drop=True) for table in (edges, nodes)
        )
        return jn.read_network(*shuffled, directed=True, group="copy")

    other = fit(triples._replace(before=disguised(triples.before, 1), after=disguised(triples.after, 2)))
    error = posterior.se * np.sqrt(1 / posterior.ess + 1 / other.ess)
    assert np.all(np.abs(other.coef * [1e9, 1] - posterior.coef) < 4 * error)
    np.testing.assert_allclose(other.se * [1e9, 1], posterior.se, rtol=0.2)


@pytest.mark.usefixtures("posterior")
def test_a_second_fit_compiles_nothing_and_short_chains_warn(capsys):
    data, options = make_triples(38, rounds=5, seed=1), Sampling(warmup=0, draws=4)
    with compiles_nothing(), pytest.warns(jn.JaxnetWarning):
        first, second = fit(data, options=options, progress=True), fit(data, options=options)
    np.testing.assert_array_equal(first.samples, second.samples)
    assert any("not mixed" in note and "weakly identified" in note for note in first.notes)
    assert "Sampling" in capsys.readouterr().err


def test_an_extended_chain_is_the_longer_chain(triples, posterior, tmp_path):
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        short = fit(triples, options=Sampling(warmup=60, draws=30))
        for _ in range(2):
            np.testing.assert_array_equal(short.extend(20).samples, posterior.samples[:, :50])
    short.save(tmp_path / "short.jaxnet")
    with pytest.raises(jn.FormulaError, match="Fit again"):
        jn.load(tmp_path / "short.jaxnet").extend()


def test_chains_run_to_a_wanted_sample_size_or_say_that_they_fell_short(triples):
    result = fit(triples, options=Sampling(warmup=60, draws=20, ess=150))
    assert result.ess.min() >= 150
    assert result.r_hat.max() < 1.05
    with pytest.warns(jn.JaxnetWarning):
        capped = fit(triples, options=Sampling(warmup=60, draws=20, ess=5000, most_draws=50))
    assert capped.samples.shape[1] == 50
    assert "of the 5,000 wanted" in capped.notes[-1]


@pytest.mark.slow
def test_chains_started_from_moments_find_the_same_posterior(triples):
    result = fit(triples, prior=1, options=Sampling(warmup=40, draws=400, start="moments"))
    assert_matches(result.tidy(), *triples.posterior_moments(1))


@pytest.mark.parametrize(("seconds", "said"), [(0.01, ""), (0.6, "about 10 min")])
def test_a_long_run_is_announced_once(seconds, said, capsys):
    forecast = Forecast(1000, True, iter(seconds * np.arange(100)).__next__)
    for _ in range(90):
        forecast.step()
    lines = capsys.readouterr().err.splitlines()
    assert [said in line for line in lines] == [True] * bool(said)


@pytest.mark.slow
def test_posterior_with_closure_matches_enumeration():
    model = Model(meeting="two_paths()", direct="0", mutual="0", indirect="0", closure="1")
    before = literal.copies(np.array([literal.random_matrix(3, True, seed % 8, 0.6) for seed in range(40)]))
    after = model.simulate(before, [0.8, 0.7], rounds=5, seed=0)
    result = jn.meetings.fit(model, before, after, rounds=5, prior=1, options=SHORT, seed=0)
    grid = lattice(np.linspace(-2, 3.5, 23), np.linspace(-1, 2.5, 23))
    log_likelihood = jax.lax.map(lambda coef: model.log_likelihood(before, after, coef, rounds=5), grid)
    assert_matches(result.tidy(), *moments(grid, np.asarray(log_likelihood) - np.sum(grid**2, axis=1) / 2))


def test_a_prior_may_not_take_the_name_of_the_result(triples):
    with pytest.raises(jn.FormulaError, match="site 'coefficients'"):
        fit(triples, prior=lambda: numpyro.sample("coefficients", dist.Normal().expand([2])))


def test_a_step_of_the_sampler_lowers_for_cuda(triples):
    task = checked_task(*triples[:4], "exact")
    target, paths, _ = set_up_paths(task.design, task.panel, task.rounds, None)
    assert_lowers_for_cuda(
        lambda key: sampler.step(target, sampler.start(target, paths, key), 20).position, jax.random.key(0)
    )


def test_crowded_paths_get_more_slots(triples):
    task = checked_task(*triples[:4], "exact")
    chain = Chain(set_up_paths(task.design, task.panel, task.rounds, None), jax.random.key(0))
    (old,) = chain.state.paths
    for _ in range(3):
        chain.make_room(np.array([0.1]))
    (new,), slots = chain.state.paths, old.time.shape[1]
    np.testing.assert_array_equal(new.time[:, :slots], old.time)
    assert new.time.shape[1] > slots
    assert np.isinf(new.time[:, slots:]).all()


@pytest.mark.slow
def test_numpyro_kernel_with_own_prior_and_inferred_rounds_matches_enumeration(triples):
    def prior():
        near = numpyro.sample("near", dist.Gamma(4.0, 4.0))
        return {
            "meeting.unlinked():alter(z)": near,
            "indirect.Intercept": numpyro.sample("v", dist.Normal(0, 1)),
        }

    kernel = jn.meetings.PathKernel(*triples[:3], rounds=RoundsPrior(spread=0.5), prior=prior, room=1)
    mcmc = numpyro.infer.MCMC(
        kernel, num_warmup=80, num_samples=700, num_chains=2, chain_method="vectorized", progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    result = kernel.posterior(mcmc)
    assert set(mcmc.get_samples()) == {"near", "v", "coefficients", "rounds"}
    assert list(result.auxiliary) == ["rounds"]

    coefs, means = lattice(np.linspace(0.05, 3, 20), np.linspace(-2.5, 1.5, 20)), np.geomspace(2, 14, 20)
    counts = stats.poisson.pmf(np.arange(36)[:, None], means)
    chances = np.einsum("grc,rm->gmc", triples.chances(coefs, 35), counts[1:])
    chances += counts[0][:, None] * (triples.first == triples.last)
    log_prior = stats.gamma.logpdf(coefs[:, 0], 4, scale=0.25) + stats.norm.logpdf(coefs[:, 1])
    log_density = (
        np.log(chances).sum(axis=2) + log_prior[:, None] + stats.norm.logpdf(np.log(means / 6), 0, 0.5)
    )
    grid = np.column_stack([np.repeat(coefs, 20, axis=0), np.tile(means, 400)])
    assert_matches(result.tidy(auxiliary=True), *moments(grid, log_density.ravel()))


@pytest.mark.slow
def test_maximum_likelihood_and_its_errors_match_enumeration(triples):
    result = fit(triples, method="mle")
    score = jax.jit(jax.grad(lambda coef: triples.model.log_likelihood(*triples[1:3], coef, rounds=5)))
    variance = np.linalg.inv(-finite_differences(score, result.coef))
    assert_one_verdict(result)
    assert np.all(np.abs(variance @ score(result.coef.to_numpy())) < 0.15 * result.se)
    np.testing.assert_allclose(result.se, np.sqrt(np.diagonal(variance)), rtol=0.1)
    assert result.predictive_check(draws=64, seed=0).loc["changes", "p_value"] > 0.05


def test_a_posterior_is_made_again_but_a_file_keeps_no_numpyro_prior(triples, tmp_path):
    task = checked_task(*triples[:4], "exact")
    plan = as_plan(
        method="exact", rounds=RoundsPrior(2), prior=dist.Normal(), options=SHORT, seed=jax.random.key(1)
    )
    result = dataclasses.replace(task, plan=plan).posterior(
        "exact posterior", {}, [], samples=np.zeros((1, 4, 2))
    )
    options = from_plan(result._options, {})
    assert (options["rounds"], options["options"], type(options["prior"])) == (
        RoundsPrior(2),
        SHORT,
        dist.Normal,
    )
    result.save(tmp_path / "posterior.jaxnet")
    loaded = jn.load(tmp_path / "posterior.jaxnet")
    with pytest.raises(jn.FormulaError, match="prior="):
        loaded.refit(triples.after)
    changes = {
        "method": "abc",
        "options": jn.meetings.ABC(simulations=256, acceptance=0.5),
        "rounds": 5,
        "prior": 1,
    }
    np.testing.assert_array_equal(
        loaded.refit(triples.after, **changes).samples, fit(triples, **changes, seed=1).samples
    )


def test_a_likelihood_without_a_maximum_is_refused(triples):
    extreme = triples.model.simulate(triples.before, [1.0, -40.0], rounds=5, seed=0)
    empty = triples._replace(
        before=extreme, after=triples.model.simulate(extreme, [60.0, -40.0], rounds=5, seed=1)
    )
    with pytest.raises(jn.IdentificationError, match="The likelihood"):
        fit(empty, method="mle", options=Sampling(warmup=40, draws=50))


@pytest.mark.slow
def test_knecht_fits_with_its_gaps(data_folder):
    dyads, nodes = (pd.read_csv(data_folder / "knecht" / f"{table}.csv") for table in ("dyads", "nodes"))
    pairs = dyads[["source", "target", "same_primary"]]
    before, after = (
        jn.read_network(dyads, nodes, pairs, directed=True, link=f"link_{wave}") for wave in (2, 3)
    )
    with pytest.raises(jn.DataError, match="drop_missing"):
        jn.meetings.fit(Model(direct="absdiff(delinquency_2)"), before, after, seed=0)
    with pytest.raises(jn.DataError, match="method='exact'"):
        jn.meetings.fit(Model(), before, after, method="ep-abc", seed=0)
    with warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        options = Sampling(warmup=100, draws=400, ess=50)
        result = jn.meetings.fit(
            Model(direct="same(sex)"), before, after, rounds=300, options=options, seed=0
        )
    assert result.r_hat.max() < 1.05 and result.ess.min() >= 50 and "not-mixed" not in result.codes
    assert result.nobs == 26 * 25 - 98
    assert result.confint().loc["direct.same(sex)", "lower"] > 0
    assert result.predictive_check(draws=30, seed=0).notna().all(axis=None)


@pytest.mark.slow
def test_two_periods_on_four_nodes_match_enumeration():
    model = Model(direct="1", mutual="1", indirect="0")
    waves = [literal.copies(np.array([literal.random_matrix(4, True, seed) for seed in range(8)]))]
    for seed in (1, 2):
        waves.append(model.simulate(waves[-1], [-0.6, 1.0], rounds=9, seed=seed))
    result = jn.meetings.fit(model, waves[0], waves[1:], rounds=9, prior=1, options=SHORT, seed=0)

    def log_likelihood(coef):
        return model.log_likelihood(waves[0], waves[1:], coef, rounds=9)

    grid = lattice(np.linspace(-2.2, 1, 13), np.linspace(-1.5, 3, 13))
    log_density = np.asarray(jax.lax.map(log_likelihood, grid)) - np.sum(grid**2, axis=1) / 2
    assert_matches(result.tidy(), *moments(grid, log_density))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make_key", [pytest.param(jax.random.key, marks=pytest.mark.in_ci), jax.random.PRNGKey]
)
def test_numpyro_can_warm_up_first_and_resume_a_chain(triples, make_key):
    kernel = jn.meetings.PathKernel(*triples[:3], rounds=6)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=40, num_samples=10, progress_bar=False)
    mcmc.warmup(make_key(0))
    draws = []
    for seed in (1, 1, 2):
        mcmc.run(make_key(seed))
        draws.append(mcmc.get_samples()["coefficients"])
    np.testing.assert_array_equal(draws[0], draws[1])
    assert not np.array_equal(draws[0], draws[2])
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.post_warmup_state.rng_key)
    assert mcmc.last_state.chain.step == 60
    with warnings.catch_warnings(action="ignore"):
        import arviz

        converted = arviz.from_numpyro(mcmc), kernel.posterior(mcmc).to_arviz()
    np.testing.assert_array_equal(converted[0].posterior["coefficients"], converted[1].posterior["coef"])
    np.testing.assert_array_equal(*(each.sample_stats["diverging"] for each in converted))
