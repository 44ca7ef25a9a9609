"""The tetrad logit's maximum and variance, from passes over its rewirings."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxnet.dyadic.effects.used_pairs import UsedPairs
from jaxnet.dyadic.kernels.tetrads import Projection, add_likelihood, add_scores
from jaxnet.dyadic.regression.passes import Passes, no_evidence
from jaxnet.dyadic.tetrads.rewirings import TILE, Listed, Rewirings
from jaxnet.errors import IdentificationError, warn
from jaxnet.inference.clusters import Clusters
from jaxnet.numerics.diagnosis import is_identified
from jaxnet.numerics.grouped import sum_by
from jaxnet.numerics.sandwich import sandwich
from jaxnet.numerics.scoring import Maximum, maximise
from jaxnet.runtime.random import as_generator

_PILOT = 2 * TILE  # rewirings whose estimate starts the search over many more
_SLOW = 10**9  # rewirings that take minutes
_NOISY = 1.1  # the factor on a standard error past which a sample is too small


class Tetrads(NamedTuple):
    """The estimates and their variance, with facts for the summary and the warnings given."""

    coef: Float[np.ndarray, " p"]
    vcov: Float[np.ndarray, "p p"]
    details: dict[str, str | int | float]
    notes: list[str]


def solve_tetrads(
    used: UsedPairs, clusters: Clusters, sample: int | None, key: PRNGKeyArray, progress: bool | None
) -> Tetrads:
    """Maximise the conditional likelihood of all rewirings, or of a `sample` if that is fewer.

    Rewirings that share a pair are correlated, so the variance sums the scores of those that each pair is in.
    """
    links, known = np.asarray(used.pairs.links) > 0, np.asarray(used.pairs.used)
    rewirings = Rewirings(links & known, ~links & known, used.blocks.net.directed)
    if not (count := rewirings.count(progress)):
        raise IdentificationError(
            "No two links can be rewired into two observed gaps, so no tetrad is informative. Use "
            "jaxnet.dyadic.fit with fixed_effects=True."
        )
    size, p = min(sample or count, count), len(used.names)
    if sample is None and count > _SLOW:
        warn(
            f"Visiting all {count:,} informative tetrads will be slow. Give sample=10_000_000 to draw some.",
            "many-tetrads",
        )
    x = jax.device_put(used.pairs.regressors.reshape(p, -1))
    if used.pairs.offset is not None:
        x = jax.device_put(np.vstack([x, np.ravel(used.pairs.offset)]))

    def passes(size: int, task: str) -> Passes:
        def tiles(first: int) -> Iterator[Listed]:
            listed = rewirings.every() if size == count else rewirings.sample(size, as_generator(key))
            return itertools.islice(listed, first, None)

        return Passes(tiles, -(-size // TILE), task, progress)

    def climb(over: Passes, start: np.ndarray) -> Maximum:
        zero = no_evidence(p)
        return maximise(
            lambda coef: over.fold(lambda total, tile: add_likelihood(total, coef, x, tile), zero),
            start,
            max_steps=100,
        )

    start = np.zeros(p)
    if size > 8 * _PILOT:
        pilot = climb(passes(_PILOT, "Pilot"), start)
        if pilot.converged and is_identified(pilot.information, np.diag(used.reach)):
            start = np.asarray(pilot.coef)
    with passes(size, "Tetrad logit") as over:
        maximum = climb(over, start)
        try:
            used.check_maximum(maximum)
        except IdentificationError as error:
            if size == count:
                raise
            raise IdentificationError(f"{error} Or raise sample=: it may have missed rare pairs.") from None
        blank = Projection(*jax.device_put((np.zeros((x.shape[1], p)), np.zeros((p, p)))))
        found = over.fold(lambda total, tile: add_scores(total, maximum.coef, x, tile), blank)

    by_pair = np.asarray(found.by_pair).reshape(*links.shape, p)
    coef, details = np.asarray(maximum.coef), dict[str, str | int | float]({"Informative rewirings": count})
    if size < count:
        details["Sampled rewirings"] = size
    if clusters.codes is not None:
        # A cluster's total holds its share of the sampling noise too.
        totals = (
            sum_by(clusters.codes, by_pair.sum(axis=2).reshape(-1, p)[used.blocks.seat], len(clusters.codes))
            / 4
        )
        meat = totals.T @ totals * clusters.size / (clusters.size - 1)
        details["Standard errors"] = clusters.description
    else:
        meat = by_pair.reshape(-1, p).T @ (by_pair + by_pair.swapaxes(1, 2)).reshape(-1, p)
        if size < count:
            return _sampled(coef, maximum, meat, np.asarray(found.squares), details)
    return Tetrads(coef, sandwich(maximum.information, np.asarray(meat)), details, [])


def _sampled(
    coef: np.ndarray, maximum: Maximum, meat: np.ndarray, squares: np.ndarray, details: dict
) -> Tetrads:
    """The variance of the estimate from all rewirings, plus that of the sampling.

    `meat` holds each draw's own square four times, once for each of its pairs. The products of different
    draws estimate the first part, and the squares, once, the second.
    """
    root = np.linalg.cholesky(squares)
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, meat - 4 * squares).T))
    shared = (root @ vectors * np.maximum(values, 0)) @ (root @ vectors).T
    whole, noise = (sandwich(maximum.information, np.asarray(part)) for part in (shared, squares))
    share, notes = np.max(noise.diagonal() / (whole + noise).diagonal()), []
    if share > 1 - _NOISY**-2:
        notes.append(
            warn(
                f"Sampling tetrads makes up to {share:.0%} of an estimate's variance. The standard errors "
                "include it, and a larger sample= would shorten them.",
                "sampling-noise",
            )
        )
    return Tetrads(coef, whole + noise, details | {"Share of variance from sampling": float(share)}, notes)
