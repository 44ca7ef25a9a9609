"""What the two ABC methods share: one network's distance from its simulations, and the rule of acceptance."""

import dataclasses
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray
from scipy import optimize

from jaxnet.errors import DataError
from jaxnet.meetings.approximate.lasso import post_lasso
from jaxnet.meetings.approximate.unknowns import Unknowns
from jaxnet.meetings.kernels.utility import Regressors
from jaxnet.meetings.options import ABC
from jaxnet.meetings.simulation import simulate_draws
from jaxnet.network.blocks import each_link, paired_groups
from jaxnet.runtime.random import as_generator

Draws = Float[np.ndarray, "draws p"]


@dataclass(frozen=True, eq=False)
class Site:
    """One network in one period. Unknowns are in standard deviations from the prior's mean.

    `compared` marks the links observed at the period's end. `slopes` turns them into local summaries.
    """

    regressors: Regressors
    unknowns: Unknowns
    start: Float[np.ndarray, "n n"]
    end: Float[np.ndarray, "n n"]
    compared: Bool[np.ndarray, "n n"]
    group: int
    period: int
    slopes: Float[np.ndarray, "links p"] | None = None

    def mismatches(self, draws: Draws, key: PRNGKeyArray) -> Bool[np.ndarray, "draws links"]:
        """Which links a simulation at each draw gets wrong."""
        rng = np.random.default_rng(as_generator(key).integers(2**63))
        coefs, rounds = self.unknowns.coefs(draws), self.unknowns.rounds(draws, self.group, self.period, rng)
        ends = simulate_draws(self.regressors, self.start, coefs, rounds, key)
        wrong = (ends != (self.end > 0)).reshape(len(draws), -1)
        return wrong.compress(self.compared.ravel(), axis=1)

    def squared_distances(self, draws: Draws, key: PRNGKeyArray) -> Float[np.ndarray, " draws"]:
        """The squared distance between the data and a simulation at each draw."""
        wrong = self.mismatches(draws, key)
        if self.slopes is None:
            return np.bitwise_count(np.packbits(wrong, axis=1)).sum(axis=1, dtype=float)
        # A summary is linear in the mismatches, which are all zero in the data.
        return np.square(wrong.astype(np.float32) @ self.slopes.astype(np.float32)).sum(axis=1, dtype=float)

    def with_local_summaries(self, simulations: int, key: PRNGKeyArray) -> "Site":
        """The site with post-lasso predictions of the coefficients, learned under the prior (Algorithm 3)."""
        draws = as_generator(key).standard_normal((simulations, len(self.unknowns.sd)))
        return dataclasses.replace(self, slopes=post_lasso(self.mismatches(draws, key), draws))


def build_sites(unknowns: Unknowns) -> list[Site]:
    """A site for each network and period that has rounds and an observed link at its end."""
    panel, sites = unknowns.task.panel, []
    for group, period in np.ndindex(panel.changes.shape):
        regressors, _, (start, end) = panel.period(group, period)
        if np.isnan(start).any():
            ends = paired_groups(panel.first)[group][np.argwhere(np.isnan(start))].T
            raise DataError(
                f"ABC starts each period from an observed network, and wave {period + 1} has unobserved links: "
                f"{panel.first.name_pairs(*ends)}. Use method='exact', which sums over them."
            )
        compared = each_link(len(end), regressors.directed) & regressors.possible & ~np.isnan(end)
        if compared.any() and (
            unknowns.loadings is not None or np.asarray(unknowns.task.rounds)[group, period]
        ):
            sites.append(Site(regressors, unknowns, start, end, compared, group, period))
    return sites


def summarised(site: Site, options: ABC, key: PRNGKeyArray) -> Site:
    """The site with the summaries that the options ask for."""
    if options.summaries == "links":
        return site
    return site.with_local_summaries(options.simulations, jax.random.fold_in(key, 2**31 - 1))


def accept(
    squared: Float[np.ndarray, " draws"], options: ABC, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Which draws are accepted (Algorithms 1 and 2), and the tolerance."""
    wanted, tolerance = max(round(options.acceptance * len(squared)), 1), options.tolerance
    if options.kernel == "sharp" or tolerance == 0:
        if tolerance is not None:
            return np.flatnonzero(np.sqrt(squared) <= tolerance), tolerance
        edge = np.partition(squared, wanted - 1)[wanted - 1]
        closer = np.flatnonzero(squared < edge)  # ties at the edge go to the earliest draws
        return np.append(closer, np.flatnonzero(squared == edge)[: wanted - len(closer)]), float(
            np.sqrt(edge)
        )

    def chances(width: float) -> np.ndarray:
        return np.exp(-squared / (2 * width**2))

    if tolerance is None:
        narrow, wide = 1e-6, 1e3 * (1 + np.sqrt(squared.max()))
        goal = np.clip(wanted, chances(narrow).sum(), chances(wide).sum())
        tolerance = optimize.brentq(lambda width: chances(width).sum() - goal, narrow, wide, rtol=1e-6)
    return np.flatnonzero(rng.random(len(squared)) < chances(tolerance)), float(tolerance)
