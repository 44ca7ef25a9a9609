"""Expectation propagation with ABC updates (Alvarez, Pinto and Ponczek, §4.2 and appendix D)."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy import special

from jaxnet.errors import ConvergenceError, FormulaError, warn
from jaxnet.meetings.approximate.sites import accept, build_sites, summarised
from jaxnet.meetings.approximate.unknowns import Unknowns
from jaxnet.meetings.options import ABC
from jaxnet.meetings.results import MeetingsPosterior
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import as_generator

_DRAWS = 4000


class Natural(NamedTuple):
    """A Gaussian factor exp(shift'θ - θ' precision θ / 2), which need not be a distribution."""

    precision: Float[np.ndarray, "p p"]
    shift: Float[np.ndarray, " p"]

    def without(self, other: "Natural") -> "Natural":
        """This factor divided by the other."""
        return Natural(self.precision - other.precision, self.shift - other.shift)

    def draws(self, noise: Float[np.ndarray, "draws p"]) -> Float[np.ndarray, "draws p"]:
        """Standard normal noise as draws. Raises `LinAlgError` unless the precision is positive definite."""
        root = np.linalg.inv(np.linalg.cholesky(self.precision))
        return root.T @ root @ self.shift + noise @ root


def expectation_propagation(
    unknowns: Unknowns, options: ABC, key: PRNGKeyArray, progress: bool | None
) -> MeetingsPosterior:
    """Refit each network's Gaussian factor in turn, so that the whole matches that network's accepted draws."""
    rng, sites, size = as_generator(key), build_sites(unknowns), len(unknowns.sd)
    if options.tolerance is None and options.acceptance * options.simulations <= size + 2:
        raise FormulaError(
            f"Each update would accept {options.acceptance * options.simulations:.0f} draws, too few for the "
            f"variance of {size} coefficients. Raise simulations or acceptance."
        )
    noise = _halton_normals(options.simulations, size, rng)
    whole = Natural(np.eye(size), np.zeros(size))
    factors, skipped = [whole.without(whole)] * len(sites), 0
    updates = options.passes * len(sites)
    with progress_bar(updates, progress, desc="Propagating") as bar:
        for update in range(updates):
            number, site_key = update % len(sites), jax.random.fold_in(key, update)
            if update < len(sites):
                sites[number] = summarised(sites[number], options, site_key)
            cavity = whole.without(factors[number])
            try:
                # Fresh signs keep the points' small errors from adding up over the sites.
                draws = cavity.draws(noise * rng.choice([-1, 1], size))
                kept, _ = accept(sites[number].squared_distances(draws, site_key), options, rng)
                whole = _matched(draws[kept], options.debias)
                factors[number] = whole.without(cavity)
            except np.linalg.LinAlgError:
                skipped += 1
            bar.update()

    if skipped == updates:
        raise ConvergenceError(
            "No update accepted enough draws. Raise the tolerance or the number of simulations."
        )
    notes = []
    if skipped:
        text = (
            f"Skipped {skipped:,} of {updates:,} updates, whose Gaussian was not positive definite; those "
            "networks keep their earlier factor, or none. Raise simulations or acceptance."
        )
        notes.append(warn(text, "skipped-updates"))
    points = whole.draws(_whitened(rng.standard_normal((_DRAWS, size))))
    method = "EP-ABC" + " with local summaries" * (options.summaries == "local")
    details = {"Simulations for each update": options.simulations, "Passes": options.passes}
    return unknowns.task.posterior(
        method, details, notes, **unknowns.draws(points), independent_draws=float(_DRAWS)
    )


def _matched(accepted: Float[np.ndarray, "draws p"], debias: bool) -> Natural:
    """The Gaussian with the moments of the accepted draws (eq. 12)."""
    count, size = accepted.shape
    if count <= size + 2:
        raise np.linalg.LinAlgError("too few draws for a variance")
    root = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(accepted.T, bias=True))))
    precision = root.T @ root * ((count - size - 2) / count if debias else 1)
    return Natural(precision, precision @ accepted.mean(axis=0))


def _halton_normals(count: int, size: int, rng: np.random.Generator) -> Float[np.ndarray, "count size"]:
    from scipy.stats import qmc

    return special.ndtri(np.clip(qmc.Halton(size, seed=rng).random(count), 1e-12, 1 - 1e-12))


def _whitened(noise: Float[np.ndarray, "draws p"]) -> Float[np.ndarray, "draws p"]:
    """Draws whose sample moments are exactly standard, so that the result's are those of the approximation."""
    noise = noise - noise.mean(axis=0)
    return np.linalg.solve(np.linalg.cholesky(np.atleast_2d(np.cov(noise.T))), noise.T).T
