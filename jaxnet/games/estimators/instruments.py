"""The instrumented equations on the host: their solution, the instruments' strength, and the tests."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxnet.games.estimators.choice import EstimatorChoice
from jaxnet.games.estimators.exclusions import InstrumentSources
from jaxnet.games.first_stage.observed import ObservedGame
from jaxnet.games.kernels.instruments import GameInstruments, fit_plain, make_instruments, residualise
from jaxnet.games.kernels.moments import MomentSolution, solve_moments, strength_sums
from jaxnet.games.kernels.robust import GameDependence, Layers, LinkSums, layers
from jaxnet.games.kernels.variance import link_sum
from jaxnet.games.variance.dependence import dependence_of
from jaxnet.inference.inversion import normal_size
from jaxnet.inference.wald import WaldTest
from jaxnet.links.rules import share_of_link
from jaxnet.numerics.arrays import ratio

WEAK_F = 10
STEPS = 40
_DISTINCT = 0.01  # the least share of its variation in which an instrument differs from the others


@dataclass(frozen=True, eq=False)
class InstrumentedGame:
    """An observed game with its instruments. The network terms in the `held` columns stay at zero."""

    observed: ObservedGame
    choice: EstimatorChoice
    held: tuple[int, ...] = ()

    def holding(self, columns: Iterable[int]) -> "InstrumentedGame":
        """The same with these held too. What does not depend on them is not computed again."""
        other = replace(self, held=tuple(sorted({*self.held, *columns})))
        vars(other).update({name: vars(self)[name] for name in {"sources", "dependence"} & set(vars(self))})
        return self if other.held == self.held else other

    @cached_property
    def sources(self) -> InstrumentSources:
        """The fit without network terms, and each covariate's part in what it leads one to expect."""
        observed = self.observed
        plain = observed.layout.run(fit_plain, observed.sample, observed.smoother)
        return InstrumentSources(observed, plain, self.choice.instruments)

    @cached_property
    def instruments(self) -> GameInstruments:
        """See `make_instruments`."""
        free, sources = ~np.isin(range(len(self.observed.layout.names)), self.held), self.sources
        with np.errstate(all="ignore"):
            return make_instruments(*self._game_and_counts, sources.plain, free, sources.exclusions)

    @cached_property
    def dependence(self) -> GameDependence:
        """What the robust variance needs."""
        sigma = self.observed.layout.trimmed(self.sources.plain.sigma)
        return dependence_of(self.observed, sigma, self.choice.clusters)

    @property
    def columns(self) -> list[int]:
        """Those of the network terms that are not held."""
        return np.setdiff1d(np.flatnonzero(self.observed.layout.game.is_network), self.held).tolist()

    @property
    def unidentified(self) -> list[int]:
        """Those of them that have no instrument."""
        if not self.columns or not self.sources.plain.maximum.converged:
            return self.columns
        return [column for column in self.sources.unidentified if column not in self.held]

    @cached_property
    def solution(self) -> MomentSolution:
        """The estimate, if it `has_estimate`."""
        return self.solve(np.asarray(self.sources.plain.maximum.coef), -1)

    @cached_property
    def layers(self) -> Layers:
        """The variance of the estimate, and the sociability that it leaves."""
        return self.variance(self.sums(self.solution))

    @cached_property
    def plain_layers(self) -> Layers:
        """The sociability that the fit without network terms leaves."""
        values, basis, free = self.instruments
        return self.variance(LinkSums(values[:, [free.argmax()]], self.sources.plain.fitted, basis, None))

    @property
    def is_weak(self) -> bool:
        """Whether the instrument of some term that is not held is."""
        return bool((self.strength[self.columns] < WEAK_F).any())

    @cached_property
    def has_estimate(self) -> bool:
        """Whether the moments have a root, other than one where types miss their degrees by more than a shock."""
        if self.unidentified or not self.solution.is_root:
            return False
        return not self.is_weak or bool(self.layers.type_sd.max() < 1)

    @cached_property
    def strength(self) -> pd.Series:
        """Each network term's first-stage F, by column. It is 0 if it is held, and for all if one has no instrument."""
        strength = pd.Series(0.0, np.flatnonzero(self.observed.layout.game.is_network), name="F")
        if self.columns and not self.unidentified:
            sums = strength_sums(*self._game_and_counts, self.sources.plain, self.instruments, self.columns)
            strength[self.columns] = ratio(1.0, self.variance(sums).variances())
        return strength

    def solve(self, start: np.ndarray, fixed: int) -> MomentSolution:
        """See `solve_moments`."""
        arguments = self.observed.sample.counts, self.sources.plain, self.instruments, start, np.array(fixed)
        return self.observed.layout.run(solve_moments, *arguments, STEPS)

    def sums(self, found: MomentSolution, column: int | None = None) -> LinkSums:
        """The error of a solution, or of one of its coefficients."""
        return found.sums(*self._game_and_counts, self.sources.plain, self.instruments, column)

    def variance(self, sums: LinkSums) -> Layers:
        """See `layers`."""
        sample, smoother = self.observed.on_host
        with np.errstate(all="ignore"):  # far from the estimate, a failure shows as NaN
            return layers(self.observed.layout.host_game, sample, smoother, self.dependence, sums)

    def covariance(self, parts: Layers) -> Any:
        """The variance of the kind that was chosen."""
        return parts.total() if self.choice.vcov == "robust" else parts.links

    def test(self, found: MomentSolution, column: int) -> tuple[float, float]:
        """The normal statistic's size for the value at which this solution holds the column, and its error."""
        parts, robust = self.variance(self.sums(found, column)), self.choice.vcov == "robust"
        variance, df = (parts.variances()[0], parts.df[0]) if robust else (parts.links[0, 0], np.inf)
        with np.errstate(invalid="ignore"):  # a value that cannot be tested gives NaN
            se = float(np.sqrt(variance))
            return normal_size(float(found.step[column] / se), float(df)), se

    def overidentification(self) -> WaldTest | None:
        """The test that the instruments' parts agree: the residuals' sums along the ways in which they differ."""
        (game, counts), sources, root = self._game_and_counts, self.sources, self.solution
        used = (sources.variation > 0) & sources.named[:, None] & self.instruments.free[game.is_network][None]
        if not (spare := np.maximum(used.sum(axis=0) - 1, 0).sum()) or not self.has_estimate:
            return None
        noise, sums = counts.observed * sources.plain.fitted.noise, self.sums(root)
        parts = sources.slopes.swapaxes(0, 1)[:, used] / np.sqrt(sources.variation[used])
        parts = residualise(game, noise, parts, sums.basis)
        squares, directions = np.linalg.eigh(link_sum(game, noise, parts, parts))
        if not (parts := parts @ directions[:, -spare:][:, squares[-spare:] > _DISTINCT]).size:
            return None
        weights = root.fitted.net_of_groups(game, counts, parts, sources.plain.fitted)
        weights = weights - sums.weights @ link_sum(
            game, counts.observed * root.fitted.noise, root.fitted.slope, weights
        )
        gap = share_of_link(game.rule) * (counts.links - counts.observed * root.fitted.probability) @ weights
        found = self.variance(sums._replace(weights=weights, basis=np.c_[sums.basis, parts]))
        df = float(found.df.min()) if self.choice.vcov == "robust" and found.df.min() < 1e4 else None
        return WaldTest.of(gap @ np.linalg.solve(self.covariance(found), gap), len(gap), df)

    @property
    def _game_and_counts(self) -> tuple[Any, Any]:
        return self.observed.layout.host_game, self.observed.counts
