"""A fitted dyadic model: its link probabilities, and inference on sums of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxnet.dyadic.heterogeneity import JointMaximum
from jaxnet.dyadic.kernels.effects import Parameters
from jaxnet.dyadic.kernels.expansion import Sums
from jaxnet.dyadic.kernels.response import Link
from jaxnet.dyadic.regression import padded_response
from jaxnet.dyadic.specification import Specification
from jaxnet.dyadic.used_pairs import UsedPairs
from jaxnet.dyadic.variance import Errors
from jaxnet.network import pair_list
from jaxnet.network.pairs import Positions
from jaxnet.runtime.progress import progress_bar

PerRow = Float[np.ndarray, " rows"]


class Rows(NamedTuple):
    """Observed pairs, each of which stands for `count` ordered ones."""

    ego: Positions
    alter: Positions
    count: PerRow  # type: ignore[assignment]
    regressors: Float[np.ndarray, "rows p"]


class Linearised(NamedTuple):
    """k sums over ordered pairs, their gradients, and their first and second derivatives in each node effect."""

    value: Float[np.ndarray, " k"]
    gradient: Float[np.ndarray, "k p"]
    effects: Float[np.ndarray, "k 2 2 n"]


@dataclass(frozen=True, eq=False)
class Fitted:
    """`coef` and `effects` (of senders, then receivers) are at the joint maximum. `vcov` is that of the fit."""

    specification: Specification
    link: Link
    coef: Float[np.ndarray, " p"]
    vcov: Float[np.ndarray, "p p"]
    errors: Errors
    effects: Float[np.ndarray, "2 n"] | None = None
    corrected: bool = False

    @cached_property
    def sample(self) -> UsedPairs:
        """The pairs on which the node effects were fitted."""
        return UsedPairs.of(self.specification, self.link)

    @cached_property
    def parameters(self) -> Parameters:
        """The kernels' vector of parameters, with 0 for the effects that are not finite."""
        assert self.effects is not None
        effects = np.zeros((2, self.sample.blocks.node.size))
        effects[:, self.sample.blocks.seat] = np.where(np.isfinite(self.effects), self.effects, 0)
        return jax.device_put(np.concatenate([self.coef, effects.ravel()]))

    def shift(self, ego: Positions, alter: Positions) -> PerRow:
        """The node effects in the index."""
        if self.effects is None:
            return np.zeros(len(ego))
        with np.errstate(invalid="ignore"):  # a node with no links may meet one with all
            return self.effects[0, ego] + self.effects[1, alter]

    def settled(self, ego: Positions, alter: Positions) -> tuple[Bool[np.ndarray, " rows"], PerRow]:
        """Which of these pairs the node effects predict perfectly, and the links of all."""
        if self.effects is None:
            return np.zeros(len(ego), dtype=bool), np.zeros(len(ego))
        place = self.sample.blocks.locate(ego, alter)
        return self._settled.ravel()[place], np.asarray(self.sample.pairs.links).ravel()[place]

    def probability(self, ego: Positions, alter: Positions) -> PerRow:
        """The probability of each link. It is NaN for a pair that cannot link or lacks a covariate."""
        specification, parts = self.specification, [np.empty(0)]
        with progress_bar(len(ego), None, desc="Predicting", unit=" pairs", unit_scale=True) as bar:
            for start in range(0, len(ego), pair_list.TILE):
                pairs = ego[start : start + pair_list.TILE], alter[start : start + pair_list.TILE]
                known = specification.can_link(*pairs) & specification.has_covariates(*pairs)
                index = specification.index(specification.regressors_where(known, *pairs), self.coef)
                index += self.shift(*pairs)
                mean = np.where(known, padded_response(index, self.link).mean, np.nan)
                parts.append(np.where(*self.settled(*pairs), mean))
                bar.update(len(known))
        return np.concatenate(parts)

    def rows(
        self, specification: Specification, also: Sequence[str], progress: bool | None
    ) -> Iterator[Rows]:
        """The observed pairs under this specification: as cells that tell the columns `also` apart, or in tiles."""
        if self.effects is None and (cells := specification.cells(also)) is not None:
            yield Rows(cells.ego, cells.alter, *specification.on_cells(cells))
            return
        pairs = specification.pairs
        with progress_bar(pairs.n_tiles, progress, desc="Summing over pairs", unit=" tiles") as bar:
            for ego, alter in pairs.observed():
                yield Rows(
                    ego, alter, np.full(len(ego), 2 / pairs.sides), specification.regressors(ego, alter)
                )
                bar.update()

    def by_effect(
        self, ego: Positions, alter: Positions, derivatives: Float[np.ndarray, "k 2 rows"]
    ) -> Float[np.ndarray, "k 2 2 n"]:
        """The first and second derivatives in these pairs' indices, summed by sender and by receiver."""
        if self.effects is None:
            return np.zeros((len(derivatives), 2, 2, 0))
        net = self.specification.net
        sums = np.array(
            [
                [[np.bincount(end, row, net.n_nodes) for end in (ego, alter)] for row in both]
                for both in derivatives
            ]
        )
        return sums if net.directed else (sums + sums[:, :, ::-1]) / 2

    def infer(self, sums: Linearised) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k k"]]:
        """The sums and their variance. With node effects that allows for their noise, and for their bias."""
        if self.effects is None:
            return sums.value, sums.gradient @ self.vcov @ sums.gradient.T
        blocks, k, p = self.sample.blocks, len(sums.value), len(self.coef)
        seated = np.zeros((k, 2, 2, blocks.node.size))
        seated[..., blocks.seat] = sums.effects
        gradient = np.hstack([sums.gradient, seated[:, 0].reshape(k, -1)])
        laid = Sums(*jax.device_put((sums.value, gradient, seated[:, 1].reshape(k, 2, *blocks.node.shape))))
        solved = JointMaximum.at(self.sample, self.link, self.parameters)
        found = self.errors.scaled(solved.estimates(self.errors.dependence, laid))
        return (found.corrected() if self.corrected else found).value[p:], found.vcov[p:, p:]

    @cached_property
    def _settled(self) -> Bool[np.ndarray, "blocks side side"]:
        return self.sample.blocks.observed() & ~np.asarray(self.sample.pairs.used)
