"""The two-step estimator with a correlation between the two shocks of a pair."""

from dataclasses import replace

import numpy as np

from jaxnet.games.estimation import Estimation, Found
from jaxnet.games.kernels.variance import correlated_meat
from jaxnet.links.correlation import correlation_notes, fit_correlated
from jaxnet.numerics.sandwich import sandwich


def with_correlation(estimation: Estimation, independent: Found) -> Found:
    """Climb on from the estimate with independent shocks. The coefficients then end with ρ."""
    problem, game = estimation.problem, estimation.problem.layout.game
    design, compiled = game.design(independent.beliefs), problem.layout.compiled
    maximum, profile = fit_correlated(
        design, problem.sample.counts, game.mirror, game.rule, independent.coef, estimation.progress
    )
    meat = maximum.information
    if game.features and independent.vcov_kind == "exact":
        meat = compiled(correlated_meat)(
            game, problem.smoother, problem.sample, maximum.coef, independent.beliefs
        )
    return replace(
        independent,
        coef=np.asarray(maximum.coef),
        vcov=sandwich(maximum.information, np.asarray(meat)),
        loglik=float(maximum.loglik),
        profile=profile,
        notes=independent.notes + correlation_notes(profile),
    )
