"""A fitted dyadic model: its mean on any pairs, and inference on sums of those, without effects and with them."""

import abc
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxnet.dyadic.effects.maximum import JointMaximum
from jaxnet.dyadic.effects.used_pairs import UsedPairs
from jaxnet.dyadic.kernels.estimates import Estimates
from jaxnet.dyadic.kernels.expansion import IndexSums
from jaxnet.dyadic.listed.maximum import ListedMaximum
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.dyadic.variance.choice import PairErrors
from jaxnet.inference.tables import inference_table
from jaxnet.network.pairs import Positions, find_keys, pair_keys
from jaxnet.numerics.distributions import DISTRIBUTIONS, Link, PerRow
from jaxnet.results.fit import Fit
from jaxnet.runtime.chunks import chunks
from jaxnet.runtime.progress import progress_bar

# Of k sums: the derivatives in the p coefficients, then the first in each effect, then the second.
Jacobian = Float[np.ndarray, "k columns"]


class ObservedPairs(NamedTuple):
    """Pairs that each stand for `count` ordered ones."""

    ego: Positions
    alter: Positions
    count: PerRow
    regressors: Float[np.ndarray, "rows p"]


@dataclass(frozen=True, eq=False)
class FittedPairs:
    """A model without effects. `coef` is at the maximum, before any correction."""

    fit: Fit
    specification: DyadicSpecification
    link: Link
    coef: Float[np.ndarray, " p"]

    def shift(self, ego: Positions, alter: Positions) -> PerRow:
        """The effects in the index."""
        return np.zeros(len(ego))

    def settled(self, ego: Positions, alter: Positions) -> tuple[Bool[np.ndarray, " rows"], PerRow]:
        """Which of these pairs were left out as perfectly predicted, and the outcomes of those."""
        return np.zeros(len(ego), dtype=bool), np.zeros(len(ego))

    def by_effect(
        self, ego: Positions, alter: Positions, derivatives: Float[np.ndarray, "k 2 rows"]
    ) -> Jacobian:
        """The first and second derivatives in these pairs' indices, summed by effect."""
        return np.zeros((len(derivatives), 0))

    def corrected(self, sums: Float[np.ndarray, " k"], jacobian: Jacobian) -> Float[np.ndarray, " k"]:
        """The sums without the bias that the fit's correction removes."""
        return sums

    def table(self, estimate: pd.Series, jacobian: Jacobian, level: float) -> pd.DataFrame:
        """These estimates with their errors and intervals."""
        return self.fit._derived(estimate, jacobian[:, : len(self.coef)], level)

    def probability(self, ego: Positions, alter: Positions) -> PerRow:
        """The mean of each pair. It is NaN for one that cannot link or lacks a covariate."""
        specification, parts = self.specification, [np.empty(0)]
        with progress_bar(len(ego), None, desc="Predicting", unit=" pairs", unit_scale=True) as bar:
            for run in chunks(len(ego), 16):
                pairs = ego[run], alter[run]
                known = specification.can_link(*pairs) & specification.has_covariates(*pairs)
                index = specification.index(specification.regressors_where(known, *pairs), self.coef)
                mean = DISTRIBUTIONS[self.link].response(index + self.shift(*pairs)).mean
                parts.append(np.where(*self.settled(*pairs), np.where(known, mean, np.nan)))
                bar.update(len(known))
        return np.concatenate(parts)

    def rows(
        self, specification: DyadicSpecification, also: Sequence[str], progress: bool | None
    ) -> Iterator[ObservedPairs]:
        """The observed pairs under this specification: as cells that tell the columns `also` apart, or in tiles."""
        if (cells := specification.cells(also)) is not None:
            yield ObservedPairs(cells.ego, cells.alter, *specification.on_cells(cells))
            return
        pairs = specification.pairs
        with progress_bar(pairs.n_tiles, progress, desc="Summing over pairs", unit=" tiles") as bar:
            for ego, alter in specification.observed():
                count = np.full(len(ego), 2 / pairs.sides)
                yield ObservedPairs(ego, alter, count, specification.regressors(ego, alter))
                bar.update()


@dataclass(frozen=True, eq=False)
class _WithEffects(FittedPairs, abc.ABC):
    """The effects' noise counts in a sum's variance, and in its bias if the fit has a `correction`."""

    errors: PairErrors
    correction: bool

    @abc.abstractmethod
    def _estimates(self, jacobian: Jacobian) -> Estimates:
        """The bias and variance of the coefficients, and then of sums with these derivatives."""

    def corrected(self, sums: Float[np.ndarray, " k"], jacobian: Jacobian) -> Float[np.ndarray, " k"]:
        return sums - self._estimates(jacobian).bias[len(self.coef) :] if self.correction else sums

    def table(self, estimate: pd.Series, jacobian: Jacobian, level: float) -> pd.DataFrame:
        if self.specification.intercept:
            return super().table(estimate, jacobian, level)
        p = len(self.coef)
        variance = self.errors.scaled(self._estimates(jacobian)).vcov.diagonal()[p:]
        se = np.sqrt(np.where(variance > -1e-12 * estimate**2, np.abs(variance), np.nan))
        unknown = jacobian[:, :p][:, np.isinf(self.fit.se)].any(axis=1)
        return inference_table(estimate, np.where(unknown, np.inf, se), level, self.fit.reference_df)


@dataclass(frozen=True, eq=False)
class FittedNodeEffects(_WithEffects):
    """Links with node effects. Those of senders come before those of receivers."""

    effects: Float[np.ndarray, "2 n"]

    @cached_property
    def sample(self) -> UsedPairs:
        """The pairs on which the node effects were fitted."""
        return UsedPairs.of(self.specification, self.link)

    @cached_property
    def parameters(self) -> Float[np.ndarray, " parameters"]:
        """The kernels' vector of parameters, with 0 for the effects that are not finite."""
        effects = np.zeros((2, self.sample.blocks.node.size))
        effects[:, self.sample.blocks.seat] = np.where(np.isfinite(self.effects), self.effects, 0)
        return np.concatenate([self.coef, effects.ravel()])

    @np.errstate(invalid="ignore")  # a node with no links may meet one with all
    def shift(self, ego: Positions, alter: Positions) -> PerRow:
        return self.effects[0, ego] + self.effects[1, alter]

    def settled(self, ego: Positions, alter: Positions) -> tuple[Bool[np.ndarray, " rows"], PerRow]:
        place = self.sample.blocks.locate(ego, alter)
        return self._settled.ravel()[place], np.asarray(self.sample.pairs.links).ravel()[place]

    def by_effect(
        self, ego: Positions, alter: Positions, derivatives: Float[np.ndarray, "k 2 rows"]
    ) -> Jacobian:
        blocks, rows = self.sample.blocks, derivatives.reshape(-1, len(ego))
        seats = blocks.seat[ego], blocks.seat[alter]
        sums = np.array([[np.bincount(end, row, blocks.node.size) for end in seats] for row in rows])
        return (sums if blocks.net.directed else (sums + sums[:, ::-1]) / 2).reshape(len(derivatives), -1)

    def _estimates(self, jacobian: Jacobian) -> Estimates:
        gradient, curvature = np.split(jacobian, [len(self.parameters)], axis=1)
        curvature = curvature.reshape(len(jacobian), 2, *self.sample.blocks.node.shape)
        sums = IndexSums._make([np.zeros(len(jacobian)), gradient, curvature])
        return JointMaximum.at(self.sample, self.link, self.parameters).estimates(
            self.errors.dependence, sums
        )

    @cached_property
    def _settled(self) -> Bool[np.ndarray, "blocks side side"]:
        return self.sample.blocks.observed() & ~np.asarray(self.sample.pairs.used)


@dataclass(frozen=True, eq=False)
class FittedList(_WithEffects):
    """A model on listed pairs. A fit does not store its effects, so it is `solved` again."""

    solved: ListedMaximum

    @np.errstate(invalid="ignore")
    def shift(self, ego: Positions, alter: Positions) -> PerRow:
        effects = np.append(self.solved.effect_values, np.nan)
        return np.zeros(len(ego)) + self.solved.levels.of_pairs(ego, alter).spread(effects)

    def settled(self, ego: Positions, alter: Positions) -> tuple[Bool[np.ndarray, " rows"], PerRow]:
        keys, outcomes = self._left_out
        row = find_keys(keys, self._keys(ego, alter))
        return row >= 0, outcomes[row]

    def by_effect(
        self, ego: Positions, alter: Positions, derivatives: Float[np.ndarray, "k 2 rows"]
    ) -> Jacobian:
        factors = self.solved.levels.of_pairs(ego, alter)
        return np.array([np.concatenate([factors.totals(row) for row in both]) for both in derivatives])

    def _estimates(self, jacobian: Jacobian) -> Estimates:
        gradient, curvature = np.split(jacobian, [len(self.solved.parameters)], axis=1)
        gradient = gradient * np.append(self.solved.rows.regressors.any(axis=1), np.ones(curvature.shape[1]))
        return self.solved.estimates(
            self.errors.dependence, IndexSums._make([np.zeros(len(jacobian)), gradient, curvature])
        )

    @cached_property
    def _left_out(self) -> tuple[Positions, PerRow]:
        sample, out = self.specification.sample, self.solved.rows.count == 0
        order = np.argsort(keys := self._keys(sample.ego[out], sample.alter[out]))
        return keys[order], np.append(sample.outcome[out][order], 0)

    def _keys(self, ego: Positions, alter: Positions) -> Positions:
        if self.specification.net.directed:
            return pair_keys(ego, alter)
        return pair_keys(np.minimum(ego, alter), np.maximum(ego, alter))
