"""The likelihood with correlated shocks, against quadrature, a general optimiser and simulation."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxnet as jn
from jaxnet.links import correlation
from jaxnet.links.rules import LinkCounts, fit_links, link_likelihood
from jaxnet.numerics.bivariate import log_corner
from tests.helpers import assert_lowers_for_cuda, finite_differences

# Cells of 6 x 6 types of node and 2 kinds of pair.
EGO, ALTER, KIN = np.array(list(itertools.product(range(6), range(6), range(2)))).T
MIRROR = 12 * ALTER + 2 * EGO + KIN
DESIGN = np.column_stack([np.ones(72), (ALTER - 2.5) / 2, KIN])
COEF = np.array([-0.3, 0.7, 0.8])


def corner(a, b, rho):
    """Φ₂ by Owen's T function."""
    root = np.sqrt(1 - rho**2)
    owen = special.owens_t(a, (b - rho * a) / (a * root)) + special.owens_t(b, (a - rho * b) / (b * root))
    return (special.ndtr(a) + special.ndtr(b)) / 2 - owen - 0.5 * (a * b < 0)


def chance(coef, rho, rule):
    index = DESIGN @ coef
    return (
        corner(index, index[MIRROR], rho) if rule == "bilateral" else 1 - corner(-index, -index[MIRROR], rho)
    )


def draw(rho, rule, pairs, seed):
    links = np.random.default_rng(seed).binomial(pairs, chance(COEF, rho, rule)) * (EGO <= ALTER)
    return LinkCounts(1.0 * links + links[MIRROR], pairs * (1.0 + (EGO == ALTER)))


def fit(counts, rule, design=DESIGN):
    start = fit_links(design, counts, MIRROR, rule, "normal").coef
    return correlation.fit_correlated(design, counts, MIRROR, rule, start)


@pytest.mark.parametrize("rho", [-0.99, -0.6, 0.0, 0.5, 0.99])
def test_the_corner_keeps_its_relative_accuracy_in_the_tails(rho):
    def reference(a, b):
        def log_integrand(x):
            return stats.norm.logpdf(x) + special.log_ndtr((b - rho * x) / np.sqrt(1 - rho**2))

        x = a - np.linspace(0, 14**0.25, 20_001)[::-1] ** 4
        top = log_integrand(x).max()
        return top + np.log(integrate.simpson(np.exp(log_integrand(x) - top), x=x))

    a, b = np.array(list(itertools.combinations_with_replacement([-6, -3, -1, -0.2, 0.1, 2, 5], 2))).T
    log_p, log_q = jax.jit(log_corner)(a, b, jnp.asarray(rho))
    np.testing.assert_allclose(log_p, list(map(reference, a, b)), atol=2e-5)
    outside = special.ndtr(-a) + special.ndtr(-b) - np.exp(list(map(reference, -b, -a)))
    np.testing.assert_allclose(log_q, np.log(outside), atol=2e-5)


@pytest.mark.parametrize("rule", ["bilateral", "unilateral"])
def test_the_likelihood_its_score_and_its_profile_match_a_literal_one(rule):
    counts = draw(0.4, rule, 2_000, seed=0)

    def loglik(parameters):
        p = chance(parameters[:-1], parameters[-1], rule)
        return np.sum(counts.links * np.log(p) + (counts.observed - counts.links) * np.log1p(-p)) / 2

    point, arrays = np.append(COEF, -0.3), (DESIGN @ COEF, DESIGN, counts, MIRROR)
    likelihood = jax.jit(lambda rho: correlation.correlated_likelihood(*jax.device_put(arrays), rule, rho))
    assert likelihood(-0.3).loglik == pytest.approx(loglik(point), rel=1e-9)
    np.testing.assert_allclose(likelihood(-0.3).score, finite_differences(loglik, point), rtol=1e-5)
    assert jax.grad(lambda rho: likelihood(rho).loglik)(-0.3) == pytest.approx(likelihood(-0.3).score[-1])
    independent = jax.jit(lambda *arrays: link_likelihood(*arrays, rule, "normal"))(*arrays)
    np.testing.assert_allclose(likelihood(0.0).information[:3, :3], independent.information, rtol=1e-9)

    found, options = fit(counts, rule), {"method": "Nelder-Mead", "options": {"xatol": 1e-7, "fatol": 1e-9}}
    best = optimize.minimize(lambda x: -loglik(x), np.append(COEF, 0.4), **options)
    np.testing.assert_allclose(found.maximum.coef, best.x, atol=1e-4)
    for end in correlation.profile_test(found.profile).interval():
        there = optimize.minimize(lambda x, end=end: -loglik(np.append(x, end)), COEF, **options)
        assert 2 * (there.fun - best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)
    assert correlation.correlation_notes(found.profile) == []


def test_a_weak_correlation_warns_and_an_unidentified_one_is_refused():
    counts = draw(0.4, "bilateral", 3, seed=0)
    with pytest.warns(jn.JaxnetWarning, match="weakly identified"):
        correlation.correlation_notes(fit(counts, "bilateral").profile)
    with pytest.raises(jn.IdentificationError, match="'rho' is not identified"):
        fit(counts, "bilateral", np.column_stack([np.ones(72), KIN * (EGO == ALTER), KIN * (EGO != ALTER)]))


def test_the_likelihood_lowers_for_cuda():
    def likelihood(design, counts, mirror, rho):
        return correlation.correlated_likelihood(design[:, 1], design, counts, mirror, "unilateral", rho)

    assert_lowers_for_cuda(likelihood, DESIGN, draw(0.0, "bilateral", 5, 0), MIRROR, 0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "rho"), [("bilateral", 0.5), ("unilateral", 0.0)])
def test_the_profile_interval_covers(rule, rho):
    ends = np.array(
        [correlation.profile_test(fit(draw(rho, rule, 500, k), rule).profile).interval() for k in range(200)]
    )
    assert 0.92 <= np.mean((ends[:, 0] <= rho) & (rho <= ends[:, 1])) <= 0.98
