"""The meetings model as arrays: simulated moments under `jit` and `vmap`."""

from collections.abc import Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxnet.errors import FormulaError
from jaxnet.inference.problem import Estimate, Problem, wald_p_value
from jaxnet.meetings.approximate.unknowns import Unknowns
from jaxnet.meetings.data import groups
from jaxnet.meetings.data.panel import LaterWaves
from jaxnet.meetings.data.rounds import Rounds, RoundsPrior
from jaxnet.meetings.kernels.changes import Period, Periods, draw_ends, panel_statistics, simulated_statistics
from jaxnet.meetings.kernels.moments import MatchedMoments, Search, match_moments
from jaxnet.meetings.model import Model
from jaxnet.meetings.options import Moments, settings_of
from jaxnet.meetings.priors import Prior
from jaxnet.meetings.task import checked_task
from jaxnet.network import Network
from jaxnet.numerics.arrays import library
from jaxnet.runtime.compiling import compiled
from jaxnet.runtime.padding import round_up
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_key

Ends = tuple[Bool[ArrayLike, "periods n n"], ...]

SIDE_BY_SIDE = 8  # simulations of the panel
_MOSTLY_PRIOR = 0.7  # the share of the prior's spread at which it supplies half the precision


class MeetingsProblem(Problem):
    """Simulated moments for one panel.

    If the rounds are inferred, `names` ends with their logs and their elasticity, as `MeetingsFit.unknowns` does.
    `data` holds the links at the end of each group's periods, in one padded array for each class of sizes.
    """

    batches: tuple[Periods, ...]
    prior_mean: Float[np.ndarray, " d"]
    prior_sd: Float[np.ndarray, " d"]
    search: Search
    key: PRNGKeyArray

    @classmethod
    def of(cls, unknowns: Unknowns, options: Moments, key: PRNGKeyArray) -> "MeetingsProblem":
        """The arrays of the periods in which some link is seen at both ends."""
        task, size = unknowns.task, len(unknowns.names)
        panel, width, batches, ends = task.panel, len(task.design.names), [], []
        places = np.argwhere(panel.comparable > 0)
        for nodes, chosen in groups.size_classes([panel.links[group].shape[-1] for group, _ in places]):
            rows = []
            for regressors, start, links in (panel.period(*place) for place in places[chosen]):
                rows.append(
                    groups.pad_nodes((Period(regressors, start, ~np.isnan(links)), links[1] > 0), nodes)
                )
            (periods, end), where = groups.stack(rows), tuple(places[chosen].T)
            rounds = np.asarray(task.rounds if unknowns.loadings is None else unknowns.loadings)[where]
            few = rounds.ndim == 1 and nodes <= 16 and rounds.max() <= nodes**2
            batches.append(
                Periods(
                    periods, rounds, bool(np.any(periods.start % 1)), round_up(rounds.max()) if few else None
                )
            )
            ends.append(end)

        # A term's typical size is its mean over the links that changed.
        sizes = np.abs(np.concatenate(list(map(observe, batches, ends)))).sum(axis=(0, 1))
        effect = unknowns.sd.copy()
        effect[:width] *= np.maximum(task.design.units, sizes[:-1] / max(sizes[-1], 1))
        pairs = SIDE_BY_SIDE * -(-max(options.simulations // 4, 8 * size) // SIDE_BY_SIDE)
        directions = np.linalg.qr(np.random.default_rng(0).standard_normal((pairs, size)))[0] * np.sqrt(pairs)
        search = Search(_start(unknowns), effect, directions)
        return cls(unknowns.names, tuple(ends), tuple(batches), unknowns.mean, unknowns.sd, search, key)

    def estimate(
        self, data: Ends, key: PRNGKeyArray | None = None, *, null: Float[ArrayLike, " d"] | None = None
    ) -> Estimate:
        """As `fit(method="moments")`. An unknown is not `identified` if the prior sets most of its spread."""
        key, mean, sd = (
            self.key if key is None else key,
            jnp.asarray(self.prior_mean),
            jnp.asarray(self.prior_sd),
        )

        def simulate(points: Array, streams: Array) -> Array:
            return jax.lax.map(
                lambda item: simulated_statistics(item, self.batches, key),
                (mean[None] + sd[None] * points, streams),
                batch_size=SIDE_BY_SIDE,
            )

        observed = panel_statistics(self.batches, data)
        return self.in_own_units(match_moments(simulate, observed, self.search), null)

    def draw(self, key: PRNGKeyArray, coef: Float[ArrayLike, " d"]) -> Ends:
        """Other ends of the periods, each drawn from its observed start."""
        return draw_ends(self.batches, jnp.asarray(coef), key)

    def log_likelihood(self, coef: Any, data: Any = None, offset: Any = None) -> NoReturn:
        """Refuses: the likelihood sums over every order in which the links may have changed."""
        raise FormulaError(
            "The likelihood of the meetings model is intractable. For groups of up to five nodes use "
            "Model.log_likelihood(); for a prior or a model of your own, sample the paths with a PathKernel."
        )

    def in_own_units(self, found: MatchedMoments, null: Any = None) -> Estimate:
        """A solution, which is in units of the prior, as an estimate."""
        xp = library(found.point)
        sd = xp.asarray(self.prior_sd)
        coef, vcov = self.prior_mean + sd * found.point, found.variance * xp.outer(sd, sd)
        identified = found.variance.diagonal() < _MOSTLY_PRIOR**2
        return Estimate(coef, vcov, wald_p_value(coef, vcov, null), found.converged, identified)


@in_float64
def prepare(
    model: Model,
    before: Network,
    after: LaterWaves,
    *,
    rounds: Rounds | RoundsPrior | None = None,
    prior: Prior = None,
    present: Sequence[Any] | None = None,
    options: Moments | None = None,
    seed: Seed = 0,
) -> MeetingsProblem:
    """The arrays behind `fit(method="moments")`, whose arguments these are, for use under `jit` and `vmap`.

    Example:
        >>> school = jn.datasets.school(20, class_size=6, rounds=22, traits=1, seed=0)
        >>> problem = jn.meetings.prepare(school.model, school.before, school.after, rounds=22)
        >>> ends = problem.draw(jax.random.key(0), school.coef.to_numpy())
    """
    settings = settings_of("moments", options, prior)
    task = checked_task(model, before, after, rounds, "moments", present)
    return MeetingsProblem.of(Unknowns.of(task, prior), settings, as_key(seed))


def observe(batch: Periods, ends: Bool[ArrayLike, "periods n n"]) -> Float[np.ndarray, "periods 2 p+1"]:
    """The statistics of each period, on the host."""
    return np.asarray(compiled(Periods.statistics, quick=True)(batch, ends), float)


def _start(unknowns: Unknowns) -> Float[np.ndarray, " d"]:
    """The prior's mean, with tastes that would keep the density and the reciprocity if nothing else mattered."""
    panel, pairs = unknowns.task.panel, []
    for group, period in np.argwhere(panel.comparable):
        regressors, _, ends = panel.period(group, period)
        pairs.append(np.stack([ends, ends.mT])[..., np.asarray(regressors.possible)].reshape(2, -1))
    link, returned = np.hstack(pairs)

    def log_odds(links: np.ndarray) -> float:
        return np.log((np.sum(links == 1) + 0.5) / (np.sum(links == 0) + 0.5))

    tastes = {"direct.Intercept": log_odds(link)}
    if "mutual.Intercept" in unknowns.names:
        alone, together = (log_odds(link[returned == state]) for state in (0, 1))
        tastes = {"direct.Intercept": alone, "mutual.Intercept": together - alone}
    values = [tastes.get(name, mean) for name, mean in zip(unknowns.names, unknowns.mean, strict=True)]
    return np.clip((values - unknowns.mean) / unknowns.sd, -3, 3)
