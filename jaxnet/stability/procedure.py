"""The second stage over all drawn networks: pads the data, batches the kernels and pools their results."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from jaxnet.inference.permutation import padded_rows
from jaxnet.inference.relabelling import Permute
from jaxnet.links.checks import check_sides
from jaxnet.links.rules import LinkCounts
from jaxnet.numerics.diagnosis import check_maximum, check_rank
from jaxnet.numerics.scoring import Maximum
from jaxnet.numerics.shocks import Shocks
from jaxnet.runtime.batching import batched_map
from jaxnet.runtime.padding import bucket, pad
from jaxnet.runtime.random import Seed, as_key
from jaxnet.stability.first_stage import draw_networks
from jaxnet.stability.kernels.second_stage import Labels, PairData, fit_draw, permuted_statistic, statistic
from jaxnet.stability.specification import Specification

if TYPE_CHECKING:
    from jaxnet.dyadic import DyadicFit

Average = Literal["coefficients", "regressors"]
AVERAGES: tuple[Average, ...] = ("coefficients", "regressors")

_FEWER_STEPS = (
    "In a connected network the geodesic gains sum to zero over all steps: stop short of the longest path."
)


@dataclass(frozen=True, eq=False)
class Procedure:
    """A specification, with the features of each network on which its likelihood is maximised."""

    spec: Specification
    features: Float[np.ndarray, "draws padded f"]
    shocks: Shocks

    @classmethod
    def of(
        cls,
        spec: Specification,
        first: "DyadicFit | None",
        draws: int,
        average: Average,
        shocks: Shocks,
        seed: Seed,
    ) -> "Procedure":
        """Evaluate the features on networks drawn from the first stage or, with none, on the observed one."""
        if first is None:
            links = spec.links()[None] > 0
        else:
            links = draw_networks(seed, first.predict()[spec.pairs], spec, draws)
        features = spec.features(links)
        if average == "regressors":
            features = features.mean(axis=0, keepdims=True)
        return cls(spec, pad(features, len(features), bucket(features.shape[1])), shocks)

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
        names, observed = self.spec.design.names, np.flatnonzero(self.sample.counts.observed)

        def design(draw: int) -> np.ndarray:
            return self.spec.design.regressors(self.features[draw, : len(self.spec.mirror)])

        first = design(0)
        check_rank(first[observed], names, _FEWER_STEPS if len(self.spec.formula.statistics) > 1 else "")
        check_sides(first, first[self.spec.mirror], names)
        maxima = batched_map(fit_draw, self.features, self.sample, self._start(), self.shocks)
        for draw in range(len(self.features)):
            check_maximum(_pick(maxima, draw), design(draw)[observed], names)
        return maxima

    def average(self, kernel: Callable[..., Any], each: Any, *options: Any) -> Any:
        """The mean over draws of `kernel(features, each[draw], sample, shocks, *options)`."""
        compiled, total = eqx.filter_jit(kernel), None
        for draw, features in enumerate(self.features):
            value = jax.device_get(compiled(features, _pick(each, draw), self.sample, self.shocks, *options))
            total = value if total is None else jax.tree.map(np.add, total, value)
        return jax.tree.map(lambda part: part / len(self.features), total)

    def permuted(
        self, columns: Int[np.ndarray, " terms"], permutations: int, permute: Permute, seed: Seed
    ) -> tuple[Float[np.ndarray, "draws terms"], Float[np.ndarray, "draws permutations terms"]]:
        """The statistic of each tested column on each draw: as it is, and under each relabelling."""
        coef = self.maxima.coef
        rows, (lookup, group) = self.features.shape[1], padded_rows(self.spec.net)
        ego, alter = (pad(end, rows, fill=end[0]) for end in self.spec.pairs)
        labels = Labels(*jax.device_put((ego, alter, group, lookup)))
        tasks = np.stack(np.meshgrid(range(len(coef)), range(permutations), columns, indexing="ij"), axis=-1)
        shared = (as_key(seed), self.features, coef, self.sample, labels, self.shocks, permute)
        refits = batched_map(_refit, tasks.reshape(-1, 3), *shared).reshape(tasks.shape[:-1])
        return batched_map(statistic, self.maxima, permute)[:, columns], refits

    def _start(self) -> Float[np.ndarray, " p"]:
        """Zeros, but for an intercept that about fits the density."""
        counts = jax.device_get(self.sample.counts)
        proposal = np.sqrt(counts.links.sum() / counts.observed.sum())
        index = special.ndtri(proposal) if self.shocks == "normal" else special.logit(proposal)
        return index * (np.array(self.spec.design.names) == "Intercept")


def _pick(stacked: Any, draw: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[draw], stacked)


def _refit(task: Int[Array, " 3"], key: Array, features: Array, coef: Array, *rest: Any) -> Array:
    draw, permutation, column = task
    key = jax.random.fold_in(jax.random.fold_in(key, draw), permutation)
    return permuted_statistic(key, features[draw], coef[draw], column, *rest)
