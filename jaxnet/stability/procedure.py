"""The second stage over all drawn networks: pads the data, batches the kernels and pools their results."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxnet.inference.permutation import padded_rows
from jaxnet.inference.relabelling import Permute
from jaxnet.links.checks import check_sides
from jaxnet.links.correlation import Correlated, fit_given_correlation, profile_correlation
from jaxnet.links.rules import LinkCounts
from jaxnet.numerics.diagnosis import check_maximum, check_rank
from jaxnet.numerics.scoring import Maximum
from jaxnet.numerics.shocks import Shocks, quantile
from jaxnet.runtime.batching import batched_map
from jaxnet.runtime.padding import bucket, pad
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import Seed, as_key
from jaxnet.stability.batches import mapped
from jaxnet.stability.first_stage import draw_networks
from jaxnet.stability.kernels import second_stage
from jaxnet.stability.kernels.second_stage import (
    Compare,
    Labels,
    PairData,
    fit_draw,
    permuted_statistic,
    statistic,
)
from jaxnet.stability.specification import Specification

Average = Literal["coefficients", "regressors"]
AVERAGES: tuple[Average, ...] = ("coefficients", "regressors")

_FEWER_STEPS = (
    "In a connected network the geodesic gains sum to zero over all steps: stop short of the longest path."
)


class Drawn(NamedTuple):
    """Some networks, and the formula's features on each."""

    links: Bool[np.ndarray, "draws pairs"]
    features: Float[np.ndarray, "draws pairs f"]

    @classmethod
    def of(
        cls,
        spec: Specification,
        probability: Float[np.ndarray, " pairs"] | None,
        draws: int,
        seed: Seed,
        progress: bool | None,
    ) -> "Drawn":
        """Networks with these link probabilities or, with None, the observed one."""
        links = (
            spec.links()[None] > 0 if probability is None else draw_networks(seed, probability, spec, draws)
        )
        return cls(links, spec.features(links, progress))


@dataclass(frozen=True, eq=False)
class Procedure:
    """A specification, with the features of each network on which its likelihood is maximised."""

    spec: Specification
    features: Float[np.ndarray, "draws padded f"]
    shocks: Shocks
    progress: bool | None = None

    @classmethod
    def of(
        cls, spec: Specification, drawn: Drawn, average: Average, shocks: Shocks, progress: bool | None = None
    ) -> "Procedure":
        """Pad the features of each network, or their mean."""
        features = drawn.features.mean(axis=0, keepdims=True) if average == "regressors" else drawn.features
        return cls(spec, pad(features, len(features), bucket(features.shape[1])), shocks, progress)

    @cached_property
    def sample(self) -> PairData:
        """The covariates and links that all draws share."""
        links, design, rows = self.spec.links(), self.spec.design, self.features.shape[1]
        parts = (design.matrix, np.nan_to_num(links), 1.0 - np.isnan(links), self.spec.mirror)
        covariates, present, observed, mirror = jax.device_put([pad(part, rows) for part in parts])
        return PairData(
            covariates, jax.device_put(np.array(design.feature)), LinkCounts(present, observed), mirror
        )

    @cached_property
    def maxima(self) -> Maximum:
        """The fit on each draw, stacked. Raises if any is not identified or did not converge."""
        self.check_design(self.features[0])
        with progress_bar(len(self.features), self.progress, desc="Second stages") as bar:
            maxima = mapped(fit_draw, self.features, self.sample, self.start, self.shocks, bar=bar)
        self._check_maxima(maxima)
        return maxima

    def correlated(self) -> Correlated:
        """The fits with one correlation of the shocks for all draws: the one with the highest mean likelihood."""
        sample, regressors = self.sample, jax.jit(PairData.regressors)

        def fit_at(rho: float, starts: np.ndarray) -> tuple[Maximum, float]:
            fits = [
                fit_given_correlation(
                    regressors(sample, each), sample.counts, sample.mirror, "bilateral", rho, start
                )
                for each, start in zip(self.features, starts, strict=True)
            ]
            maxima, slopes = jax.tree.map(lambda *leaves: np.stack(leaves), *fits)
            return maxima, slopes.mean()

        found = profile_correlation(fit_at, self.maxima.coef, self.progress)
        top = found.maximum
        self._check_maxima(top._replace(coef=top.coef[:, :-1], information=top.information[:, :-1, :-1]))
        return found

    def influence(self, coef: Float[np.ndarray, "draws k"]) -> Float[np.ndarray, "padded k"]:
        """Each link's influence on the mean estimate."""
        mean = self.average(second_stage.influence, coef)
        on_rho = mean.score / np.diagonal(mean.information)
        return np.column_stack([mean.given_rho + on_rho @ mean.along_rho.T, on_rho])

    def check_design(self, features: Float[np.ndarray, "padded f"]) -> None:
        """Refuse regressors that are collinear, or that a link cannot assign to a side."""
        spec, design = self.spec, self._design(features)
        remedy = _FEWER_STEPS if len(spec.formula.statistics) > 1 else ""
        check_rank(design[np.flatnonzero(self.sample.counts.observed)], spec.design.names, remedy)
        check_sides(design, design[spec.mirror], spec.design.names)

    def average(self, kernel: Callable[..., Any], each: Any, *options: Any) -> Any:
        """The mean over draws of `kernel(features, each[draw], sample, shocks, *options)`."""
        compiled, total = eqx.filter_jit(kernel), None
        for draw, features in enumerate(self.features):
            value = jax.device_get(compiled(features, _pick(each, draw), self.sample, self.shocks, *options))
            total = value if total is None else jax.tree.map(np.add, total, value)
        return jax.tree.map(lambda part: part / len(self.features), total)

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
        labels = Labels(*jax.device_put((ego, alter, group, lookup)))
        tasks = np.stack(np.meshgrid(range(len(coef)), range(permutations), columns, indexing="ij"), axis=-1)
        shared = (as_key(seed), self.features, coef, self.sample, labels, self.shocks, *test)
        with progress_bar(tasks.size // 3, progress, desc="Permutations") as bar:
            refits = mapped(_refit, tasks.reshape(-1, 3), *shared, bar=bar).reshape(tasks.shape[:-1])
        observed = batched_map(_as_it_is, (self.features, coef), self.sample, self.shocks, *test)
        return observed[:, columns], refits

    @property
    def symmetric(self) -> Bool[np.ndarray, " p"]:
        """Which regressors are the same for both sides of every pair."""
        design = self._design(self.features[0])
        return np.isclose(design, design[self.spec.mirror], rtol=1e-9, atol=0).all(axis=0)

    @property
    def start(self) -> Float[np.ndarray, " p"]:
        """Zeros, but for an intercept that about fits the density."""
        counts = jax.device_get(self.sample.counts)
        proposal = np.sqrt(counts.links.sum() / counts.observed.sum())
        index = quantile(proposal, self.shocks)
        return index * (np.array(self.spec.design.names) == "Intercept")

    def _design(self, features: Float[np.ndarray, "padded f"]) -> Float[np.ndarray, "pairs p"]:
        return self.spec.design.regressors(features[: len(self.spec.mirror)])

    def _check_maxima(self, maxima: Maximum) -> None:
        observed = np.flatnonzero(self.sample.counts.observed)
        for draw, features in enumerate(self.features):
            check_maximum(_pick(maxima, draw), self._design(features)[observed], self.spec.design.names)


def _pick(stacked: Any, draw: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[draw], stacked)


def _as_it_is(draw: tuple[Array, Array], sample: PairData, *rest: Any) -> Array:
    features, coef = draw
    return statistic(sample.regressors(features), coef, sample, *rest)


def _refit(task: Int[Array, " 3"], key: Array, features: Array, coef: Array, *rest: Any) -> Array:
    draw, permutation, column = task
    key = jax.random.fold_in(jax.random.fold_in(key, draw), permutation)
    return permuted_statistic(key, features[draw], coef[draw], column, *rest)
