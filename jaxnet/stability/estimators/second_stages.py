"""The second stage over all drawn networks: pads the data, batches the kernels and pools their results."""

import operator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxnet.inference.permutation import padded_rows, require_shuffled
from jaxnet.inference.relabelling import Permute
from jaxnet.links.checks import check_sides
from jaxnet.links.correlation import Correlated, fit_given_correlation, profile_correlation
from jaxnet.numerics.diagnosis import check_maximum, check_rank
from jaxnet.numerics.scoring import Maximum
from jaxnet.numerics.shocks import Shocks
from jaxnet.runtime.batching import batched_map
from jaxnet.runtime.padding import pad
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import Seed, as_key
from jaxnet.stability.batches import mapped
from jaxnet.stability.estimators.first_stage import draw_networks
from jaxnet.stability.kernels.second_stage import (
    Compare,
    PairData,
    PairLabels,
    fit_draw,
    permuted_statistic,
    statistic,
)
from jaxnet.stability.specification import StabilitySpecification

Average = Literal["coefficients", "regressors"]
AVERAGES: tuple[Average, ...] = ("coefficients", "regressors")

_FEWER_STEPS = (
    "In a connected network the geodesic gains sum to zero over all steps: stop short of the longest path."
)


class DrawnNetworks(NamedTuple):
    """Some networks, and the formula's features on each."""

    links: Bool[np.ndarray, "draws pairs"]
    features: Float[np.ndarray, "draws pairs f"]

    @classmethod
    def of(
        cls,
        spec: StabilitySpecification,
        probability: Float[np.ndarray, " pairs"] | None,
        draws: int,
        seed: Seed,
        progress: bool | None,
    ) -> "DrawnNetworks":
        """Networks with these link probabilities or, with None, the observed one."""
        links = (
            spec.links()[None] > 0 if probability is None else draw_networks(seed, probability, spec, draws)
        )
        return cls(links, spec.features(links, progress))


@dataclass(frozen=True, eq=False)
class SecondStages:
    """A model, with the features of each network on which its likelihood is maximised, and its regressors' `names`."""

    spec: StabilitySpecification
    sample: PairData
    names: tuple[str, ...]
    features: Float[np.ndarray, "draws padded f"]
    progress: bool | None = None

    @classmethod
    def of(
        cls,
        spec: StabilitySpecification,
        drawn: DrawnNetworks,
        average: Average,
        shocks: Shocks,
        progress: bool | None = None,
    ) -> "SecondStages":
        """Pad the features of each network, or their mean."""
        features = drawn.features.mean(axis=0, keepdims=True) if average == "regressors" else drawn.features
        padded = pad(features, len(features), spec.rows)
        return cls(spec, spec.sample(shocks), spec.design.names, padded, progress)

    def without_statistics(self) -> "SecondStages":
        """The model of the covariates alone."""
        names = tuple(np.array(self.names)[self.sample.plain].tolist())
        return replace(self, sample=self.sample.without_statistics(), names=names)

    @cached_property
    def maxima(self) -> Maximum:
        """The fit on each draw, stacked. Raises if any is not identified or did not converge."""
        self.check_design(self.features[0])
        with progress_bar(len(self.features), self.progress, desc="Second stages") as bar:
            maxima = mapped(fit_draw, self.features, self.sample, self.sample.start, bar=bar)
        self._check_maxima(maxima)
        return maxima

    def correlated(self) -> Correlated:
        """The fits with one correlation of the shocks for all draws: the one with the highest mean likelihood."""
        sample = self.sample

        def fit_at(rho: float, starts: np.ndarray) -> tuple[Maximum, float]:
            fits = [
                fit_given_correlation(
                    sample.regressors(each), sample.counts, sample.mirror, "bilateral", rho, start
                )
                for each, start in zip(self.features, starts, strict=True)
            ]
            maxima, slopes = jax.tree.map(lambda *leaves: np.stack(leaves), *fits)
            return maxima, slopes.mean()

        found = profile_correlation(fit_at, self.maxima.coef, self.progress)
        top = found.maximum
        self._check_maxima(top._replace(coef=top.coef[:, :-1], information=top.information[:, :-1, :-1]))
        return found

    def check_design(self, features: Float[np.ndarray, "padded f"]) -> None:
        """Refuse regressors that are collinear, or that a link cannot assign to a side."""
        spec, design = self.spec, self._design(features)
        remedy = _FEWER_STEPS if len(spec.formula.statistics) > 1 else ""
        check_rank(design[np.flatnonzero(self.sample.counts.observed)], self.names, remedy)
        check_sides(design, design[spec.mirror], self.names)

    def permuted(
        self,
        coef: Float[np.ndarray, "draws k"],
        columns: Int[np.ndarray, " terms"],
        permutations: int,
        test: tuple[Permute, Compare],
        seed: Seed,
        progress: bool | None,
    ) -> tuple[Float[np.ndarray, "draws terms"], Float[np.ndarray, "draws permutations terms"]]:
        """The statistic of each tested column on each draw: as it is, and under each relabelling."""
        rows, (lookup, group) = self.features.shape[1], padded_rows(self.spec.net)
        ego, alter = (pad(end, rows, fill=end[0]) for end in self.spec.pairs)
        labels = PairLabels(*jax.device_put((ego, alter, group, lookup)))
        tasks = np.stack(np.meshgrid(range(len(coef)), range(permutations), columns, indexing="ij"), axis=-1)
        shared = (as_key(seed), self.features, coef, self.sample, labels, *test)
        with progress_bar(tasks.size // 3, progress, desc="Permutations") as bar:
            refits = mapped(_refit, tasks.reshape(-1, 3), *shared, bar=bar).reshape(tasks.shape[:-1])
        observed = batched_map(_as_it_is, (self.features, coef), self.sample, *test)
        return observed[:, columns], refits

    def require_shuffled(self, columns: Int[np.ndarray, " terms"]) -> None:
        """Refuse to relabel regressors that are traits of whole groups."""
        design, group = (
            self._design(self.features.mean(axis=0)),
            self.spec.net.group_codes[self.spec.pairs[0]],
        )
        require_shuffled([self.names[k] for k in columns], design[:, columns], group)

    @property
    def symmetric(self) -> Bool[np.ndarray, " p"]:
        """Which regressors are the same for both sides of every pair."""
        design = self._design(self.features[0])
        return np.isclose(design, design[self.spec.mirror], rtol=1e-9, atol=0).all(axis=0)

    def _design(self, features: Float[np.ndarray, "padded f"]) -> Float[np.ndarray, "pairs p"]:
        return self.sample.regressors(features)[: len(self.spec.mirror)]

    def _check_maxima(self, maxima: Maximum) -> None:
        observed = np.flatnonzero(self.sample.counts.observed)
        for draw, features in enumerate(self.features):
            maximum = jax.tree.map(operator.itemgetter(draw), maxima)
            check_maximum(maximum, self._design(features)[observed], self.names)


def _as_it_is(draw: tuple[Array, Array], sample: PairData, *rest: Any) -> Array:
    features, coef = draw
    return statistic(sample.regressors(features), coef, sample, *rest)


def _refit(task: Int[Array, " 3"], key: Array, features: Array, coef: Array, *rest: Any) -> Array:
    draw, permutation, column = task
    key = jax.random.fold_in(jax.random.fold_in(key, draw), permutation)
    return permuted_statistic(key, features[draw], coef[draw], column, *rest)
