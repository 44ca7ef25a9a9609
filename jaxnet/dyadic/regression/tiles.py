"""Dyadic regression without node effects, solved in passes over tiles of pairs, in memory that grows with n."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from jaxnet.dyadic.kernels.estimates import Estimates
from jaxnet.dyadic.kernels.regression import fit_pairs
from jaxnet.dyadic.kernels.sweeps import SweepTotals, Tile, add_likelihood, add_moments
from jaxnet.dyadic.regression.cells import least_squares, regression_estimates
from jaxnet.dyadic.regression.passes import Passes, no_evidence
from jaxnet.dyadic.regression.scores import PairDependence, group_meat
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.inference.clusters import shared_end_meat
from jaxnet.network import pair_list
from jaxnet.numerics.diagnosis import check_maximum, check_rank, is_identified
from jaxnet.numerics.distributions import BINARY, Link
from jaxnet.numerics.scoring import Evaluation, maximise
from jaxnet.runtime.padding import bucket, pad
from jaxnet.runtime.tiling import tile_size

_RUN = 2**10  # pairs that a CPU does best with one thread, in its nearest cache
_PILOT = 2**14  # links, and as many gaps, whose estimate starts the search
_LAST_STEP = 0.01  # in standard errors: a Newton step this short leaves an error far below its square


@dataclass(frozen=True, eq=False)
class StreamedRegression:
    """The maximum of the likelihood, with the sums that its variances need."""

    specification: DyadicSpecification
    link: Link
    parameters: Float[np.ndarray, " p"]
    moments: SweepTotals

    @classmethod
    def solve(
        cls, specification: DyadicSpecification, link: Link, dependence: PairDependence, progress: bool | None
    ) -> "StreamedRegression":
        """Fit the model, or raise an error that names the terms at fault."""
        specification.check_examples()
        p, (start, exists) = len(specification.names), _pilot(specification, link)
        # An estimate that exists on some of the pairs exists on all. Otherwise all must be looked at.
        extremes = np.eye(p) if exists else _check_rank(specification)
        count = specification.pairs.n_tiles
        with Passes(lambda first: _tiles(specification, first), count, "Dyadic regression", progress) as over:

            def evaluate(coef: np.ndarray) -> Evaluation:
                found = over.fold(lambda total, tile: add_likelihood(total, coef, tile, link), no_evidence(p))
                scores[coef.tobytes()] = found.score
                return found

            scores: dict[bytes, jax.Array] = {}
            early = exists and link in BINARY
            maximum = maximise(evaluate, start, max_steps=100, tolerance=_LAST_STEP if early else None)
            coef = np.asarray(maximum.coef)
            if link in BINARY and not (exists and maximum.converged):
                check_maximum(maximum, extremes, specification.names)
            coef = coef + np.linalg.solve(maximum.information, scores[coef.tobytes()])

            crossed, n = dependence.kind == "crossed", bucket(specification.net.n_nodes)
            cluster = jax.device_put(pad(dependence.codes, n)) if crossed else None
            table = np.zeros((dependence.size, dependence.size, p)) if crossed else None
            groups = len(specification.net.group_sizes)
            group = jax.device_put(pad(specification.net.group_codes, n)) if groups > 1 else None
            blank = [*(np.zeros(shape) for shape in [(), (p, p), (), (p,), (p, p), (n, p)]), table]
            blank.append(np.zeros((bucket(groups), p + 2)) if groups > 1 else None)
            moments = over.fold(
                lambda total, tile: add_moments(total, coef, tile, cluster, link, group),
                SweepTotals(*jax.device_put(blank)),
            )
        return cls(specification, link, coef, jax.tree.map(np.asarray, moments))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the coefficients."""
        return self.specification.names

    @property
    def nobs(self) -> int:
        """The pairs in the likelihood."""
        return self.specification.net.n_observed

    @property
    def loglik(self) -> float | None:
        """The log likelihood of a probit or logit."""
        return float(self.moments.objective) if self.link in BINARY else None

    def estimates(self, dependence: PairDependence) -> Estimates:
        """The estimates, with the variance that allows these scores to be correlated."""
        net, found = self.specification.net, self.moments
        information, squares, totals = map(np.asarray, (found.information, found.squares, found.totals))
        match dependence.kind:
            case "independent":
                error = -2 * float(found.objective) / max(self.nobs - len(self.names), 1)
                meat = information * (1 if self.link in BINARY else error)
            case "pair":
                meat = squares
            case "dyadic":
                meat = totals.T @ totals - squares
            case "group":
                meat = group_meat(totals[: net.n_nodes], dependence)
            case "crossed":
                first, second = np.indices((dependence.size,) * 2).reshape(2, -1)
                meat = shared_end_meat(np.asarray(found.table)[first, second], first, second)
        both = 2 / self.specification.pairs.sides
        density, gradient = both * float(found.density), both * np.asarray(found.gradient)
        return regression_estimates(self.parameters, information, meat, density, gradient)

    def between_groups(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The information, each group's totals as `allow_between` takes them, and the gradient of the sum of F'."""
        net, found = self.specification.net, self.moments
        totals = np.asarray(found.groups)[: len(net.group_sizes)]
        return np.asarray(found.information), totals, (2 - net.directed) * np.asarray(found.gradient)


def _tiles(specification: DyadicSpecification, first: int) -> Iterator[Tile]:
    pairs, p = specification.pairs, len(specification.columns.names)
    size = _RUN * bucket(-(-min(pairs.size, pair_list.TILE) // _RUN))
    run = tile_size(size, _RUN)
    runs = size // run

    def in_runs(values: np.ndarray, fill: float) -> np.ndarray:
        """With the last axis cut into runs, which come first."""
        laid = np.empty((runs, *values.shape[:-1], run), values.dtype)
        whole, rest = divmod(values.shape[-1], run)
        laid[:whole] = np.moveaxis(values[..., : whole * run].reshape(*values.shape[:-1], whole, run), -2, 0)
        laid[whole:] = fill
        laid[whole : whole + 1, ..., :rest] = values[..., whole * run :]
        return laid

    for one, other, links in map(pairs.tile, range(first, pairs.n_tiles)):
        matrix = specification.regressors_where(~np.isnan(links.ravel()), *pairs.ordered(one, other))
        ends, filled = np.array([one, other], np.int32), np.int32(-(-len(one) // run))
        laid: list = [
            in_runs(matrix.T.reshape(p, *links.shape), 0),
            in_runs(links, np.nan),
            in_runs(ends, 0),
            filled,
        ]
        yield Tile(*laid)


def _pilot(specification: DyadicSpecification, link: Link) -> tuple[Float[np.ndarray, " p"], bool]:
    """A start that saves most passes, and whether it is the estimate from a weighted sample of links and gaps."""
    net, rng = specification.net, np.random.default_rng(0)
    links, chosen = (
        net.present_links,
        np.sort(rng.choice(net.n_links, min(net.n_links, _PILOT), replace=False)),
    )
    ego, alter = specification.pairs.draw(_PILOT, rng)
    gap = specification.pairs.value(ego, alter) == 0
    regressors = specification.regressors(
        np.append(links.source[chosen], ego[gap]), np.append(links.target[chosen], alter[gap])
    )
    count = np.repeat([net.n_links / len(chosen), net.n_pairs / _PILOT], [len(chosen), gap.sum()])
    rows = (pad(each, 2 * _PILOT).T for each in (regressors, links.value[chosen], count))
    p = len(specification.names)
    start = least_squares(regressors[:, :p], count, -count * regressors[:, p:].sum(axis=1))
    coef, exists = _fit_pilot(*rows, start, link=link)
    return (np.asarray(coef) if exists else start), bool(exists)


@jax.jit(static_argnames="link")
def _fit_pilot(
    regressors: jax.Array, links: jax.Array, count: jax.Array, start: jax.Array, link: Link
) -> tuple[jax.Array, jax.Array]:
    maximum = fit_pairs(regressors, links, count / count.max(), link, start, max_steps=25)
    return maximum.coef, maximum.converged & is_identified(maximum.information, regressors[: len(start)].T)


def _check_rank(specification: DyadicSpecification) -> Float[np.ndarray, "rows p"]:
    """Refuse collinear regressors. Returns the rows at which each is least and greatest in some tile."""
    root, extremes = np.zeros((0, len(specification.names))), []
    for tile in specification.pairs.observed():
        matrix = specification.regressors(*tile)[:, : root.shape[1]]
        root = np.linalg.qr(np.vstack([root, matrix]), mode="r")
        extremes += [matrix[matrix.argmin(axis=0)], matrix[matrix.argmax(axis=0)]]
    check_rank(root, specification.names)
    return np.vstack(extremes)
