"""The pairs that a model with node effects can use, and what it must leave out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxnet.dyadic.checks import ABSORBED, refuse_absorbed
from jaxnet.dyadic.effects.blocks import Blocks
from jaxnet.dyadic.kernels.effects import Information, Pairs
from jaxnet.dyadic.kernels.existence import informative_pairs
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.errors import ConvergenceError, IdentificationError, listing, warn
from jaxnet.network import Network
from jaxnet.numerics.arrays import map_rows, on_host
from jaxnet.numerics.diagnosis import check_maximum
from jaxnet.numerics.distributions import BINARY, Link
from jaxnet.numerics.scoring import Maximum
from jaxnet.runtime.compiling import interruptible

NO_LINKS, ALL_LINKS = "no links", "linked to all"
_FEW_PAIRS = 2**17  # that NumPy fits in a small part of the time that XLA needs to compile


@dataclass(frozen=True, eq=False)
class UsedPairs:
    """A network's regressors and links, on a device unless they are few, narrowed to the informative pairs."""

    blocks: Blocks
    names: tuple[str, ...]
    pairs: Pairs
    reach: Float[np.ndarray, " p"]  # the most that a regressor can amount to, net of node effects

    @classmethod
    def of(cls, specification: DyadicSpecification, link: Link) -> "UsedPairs":
        """Evaluate the formula, which was read with no intercept."""
        blocks = Blocks.of(specification.net, roomy=not specification.statistics)
        values, offset = blocks.regressors(specification)
        reach = 2 * np.ptp(values, axis=(1, 2, 3))
        pairs = Pairs._make([values, blocks.links(), blocks.observed(), offset])
        if not (len(values) and pairs.links.size <= _FEW_PAIRS):
            pairs = jax.block_until_ready(jax.device_put(pairs))
        every = cls(blocks, specification.names, pairs, reach)
        used = (
            every.run(informative_pairs, light=True)(pairs.links, pairs.used)
            if link in BINARY
            else pairs.used
        )
        used = used if isinstance(pairs.used, np.ndarray) else jax.device_put(used)
        return cls(blocks, specification.names, pairs._replace(used=used), reach)

    def run(self, kernel: Any, light: bool = False) -> Callable:
        """A kernel that is under `jit`, in NumPy if the pairs are few. For a `light` one, more count as few."""
        if isinstance(self.pairs.links, np.ndarray) or (light and self.pairs.links.size <= 16 * _FEW_PAIRS):
            return np.errstate(all="ignore")(lambda *arguments: kernel.__wrapped__(*on_host(arguments)))
        return interruptible(kernel)

    @property
    def copies(self) -> int:
        """How often the matrices hold each pair."""
        return 1 if self.blocks.net.directed else 2

    @cached_property
    def nobs(self) -> int:
        """The pairs in use."""
        return int(np.count_nonzero(self.pairs.used)) // self.copies

    @cached_property
    def kept(self) -> Bool[np.ndarray, "2 n"]:
        """Whether each node is in use as a sender, and as a receiver."""
        used = np.asarray(self.pairs.used)
        return np.stack([used.any(axis=axis).ravel()[self.blocks.seat] for axis in (-1, -2)])

    def dropped(self) -> pd.DataFrame:
        """The nodes that are not in use: their `id`, their `role` and the `reason`."""
        net, frames = self.blocks.net, []
        present, missing = (
            links if net.directed else links.both_ways()
            for links in (net.present_links, net.unobserved_links)
        )
        for side, (role, kept) in enumerate(zip(roles(net), self.kept, strict=False)):
            degree = np.bincount(present.target if side else present.source, present.value, net.n_nodes)
            partners = net.group_sizes[net.group_codes] - 1
            partners = partners - np.bincount(
                missing.target if side else missing.source, minlength=net.n_nodes
            )
            reasons = {
                "no observed pairs": partners == 0,
                NO_LINKS: degree == 0,
                ALL_LINKS: degree == partners,
            }
            reason = np.select(list(reasons.values()), list(reasons), "links fixed by the degrees")
            frames.append(pd.DataFrame({"id": net.nodes.index[~kept], "role": role, "reason": reason[~kept]}))
        return pd.concat(frames, ignore_index=True)

    def notes(self, dropped: pd.DataFrame) -> list[str]:
        """Warn of what was left out."""
        net = self.blocks.net
        lost = net.n_observed - self.nobs
        if not lost and dropped.empty:
            return []
        nodes = [f"the {role}s {listing(ids)}" for role, ids in dropped.groupby("role", sort=False)["id"]]
        parts = [*nodes, f"{lost:,} pairs in all"] if lost else nodes
        return [
            warn(
                f"Left out what has no finite node effects: {'; '.join(parts)}. See .dropped.",
                "infinite-effects",
            )
        ]

    def check_identified(self, information: Float[np.ndarray, "p p"] | None = None) -> None:
        """Refuse a sample with no pairs, and regressors that the effects absorb.

        Ample `information` about the coefficients, at any parameters, shows that there are none.
        """
        if not self.nobs:
            raise IdentificationError(
                "The degrees alone predict every link, so node effects leave nothing to explain. The networks "
                "are too small or too sparse: fit without fixed effects."
            )
        if information is not None and self.reach.all() and np.isfinite(information).all():
            share = information / np.outer(self.reach, self.reach) / self.nobs
            if np.linalg.eigvalsh(share).min(initial=1) > 100 * ABSORBED:
                return
        net_squares, squares = map(np.asarray, self.run(_sums_of_squares)(self.pairs))
        refuse_absorbed(self.names, net_squares, squares, "node")

    def check_maximum(self, maximum: Maximum) -> None:
        """Refuse coefficients that are infinite or not reached. `maximum.information` is theirs alone."""
        if self.names:
            coef = np.asarray(maximum.coef)[: len(self.names)]
            check_maximum(maximum._replace(coef=coef), np.diag(self.reach), self.names)  # type: ignore[arg-type]
        elif not maximum.converged:
            raise ConvergenceError(
                "The node effects did not converge. Leave out the nodes of extreme degree."
            )


def roles(net: Network) -> list[str]:
    """What a node has an effect as."""
    return ["sender", "receiver"] if net.directed else ["node"]


@jax.jit
def _sums_of_squares(pairs: Pairs) -> tuple[Float[Array, "p p"], Float[Array, " p"]]:
    """Of the regressors net of the effects, and as they are."""
    weight = pairs.used.astype(pairs.regressors.dtype)
    squares = map_rows(lambda regressor: (weight * regressor**2).sum(), pairs.regressors)
    return Information.of(pairs, weight).profile, squares
