"""Rejection ABC on all networks at once (Alvarez, Pinto and Ponczek, Algorithms 1 and 2)."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray
from scipy import special

from jaxnet.errors import ConvergenceError, FormulaError, warn
from jaxnet.formula.coefficients import coefficient_vector
from jaxnet.meetings.approximate.sites import accept, build_sites, summarised
from jaxnet.meetings.approximate.unknowns import Unknowns
from jaxnet.meetings.options import ABC
from jaxnet.meetings.results import MeetingsPosterior
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import as_generator

_FEW_DRAWS = 50


def rejection_abc(
    unknowns: Unknowns, options: ABC, key: PRNGKeyArray, progress: bool | None
) -> MeetingsPosterior:
    """Keep the draws whose simulations come close to the data. Weighted draws are resampled."""
    rng, sites = as_generator(key), build_sites(unknowns)
    mean, root = _proposal(options.proposal, unknowns)
    noise = rng.standard_normal((options.simulations, len(mean)))
    draws, squared = mean + noise @ root.T, np.zeros(options.simulations)
    with progress_bar(len(sites), progress, desc="Simulating") as bar:
        for number, site in enumerate(sites):
            site_key = jax.random.fold_in(key, number)
            squared += summarised(site, options, site_key).squared_distances(draws, site_key)
            bar.update()

    kept, tolerance = accept(squared, options, rng)
    if len(kept) < 2:
        raise ConvergenceError(
            f"Only {len(kept)} of {options.simulations:,} simulations were accepted; the closest was at distance "
            f"{np.sqrt(squared.min()):.3g}. Raise the tolerance, the acceptance or the number of simulations."
        )
    weights = special.softmax(np.sum(noise[kept] ** 2 - draws[kept] ** 2, axis=1) / 2)
    effective = float(1 / np.sum(weights**2))
    evenly = (np.arange(len(kept)) + rng.uniform(0.01, 0.99)) / len(kept)
    points = draws[rng.permutation(kept[np.searchsorted(np.cumsum(weights), evenly)])]
    notes = []
    if effective < _FEW_DRAWS:
        text = f"The accepted draws count for only {effective:.0f}. Simulate more, or widen the proposal."
        notes.append(warn(text, "few-effective-draws"))
    details = {"Simulations": options.simulations, "Accepted": len(kept), "Tolerance": float(tolerance)}
    return unknowns.task.posterior(
        "rejection ABC", details, notes, **unknowns.draws(points), independent_draws=effective
    )


def _proposal(proposal: Any, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
    """The proposal's mean and the root of its variance, in the prior's standard deviations. Rounds keep their prior."""
    names, centre, root = unknowns.task.design.names, np.zeros(len(unknowns.sd)), np.eye(len(unknowns.sd))
    if proposal is None:
        return centre, root
    own = slice(len(names))
    try:
        mean, variance = (proposal.coef, proposal.vcov) if hasattr(proposal, "vcov") else proposal
        mean = np.asarray(coefficient_vector(mean, names))
        if isinstance(variance, pd.DataFrame):
            variance = variance.loc[list(names), list(names)]
        variance = np.reshape(np.asarray(variance, dtype=float), (len(names),) * 2)
        centre[own] = (mean - unknowns.mean[own]) / unknowns.sd[own]
        root[own, own] = np.linalg.cholesky(variance / np.outer(unknowns.sd[own], unknowns.sd[own]))
        return centre, root
    except (KeyError, TypeError, ValueError) as error:
        raise FormulaError(
            f"The proposal is not a normal distribution of the {len(names)} coefficients. Give a result with "
            ".coef and .vcov, or a mean and a positive definite variance matrix."
        ) from error
