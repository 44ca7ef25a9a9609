"""The bias and the variance of a regression on listed rows, from each row's influence. In NumPy or JAX."""

from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Float, Int

from jaxnet.dyadic.kernels.estimates import Estimates
from jaxnet.dyadic.kernels.expansion import IndexSums
from jaxnet.dyadic.kernels.leverage import Units
from jaxnet.dyadic.kernels.listed import ListedInformation, ListedPairs, Vector
from jaxnet.numerics.arrays import add_by, dot, library, map_rows, ratio
from jaxnet.numerics.distributions import DISTRIBUTIONS, Link, PerRow, Response
from jaxnet.numerics.sandwich import inverse

Scores = Float[Any, "k rows"]
Square = Float[Any, "k k"]


class RowClusters(eqx.Module):
    """Rows may be correlated within a `cell`, such as a pair, and between cells that share one of their `ends`."""

    cell: Int[Any, " rows"]
    ends: Int[Any, "2 cells"]
    n_ends: int = eqx.field(static=True)  # 0 if cells are independent

    def variances(self, scores: Scores, restored: Scores | None = None) -> tuple[Square, Square]:
        """The sum of products within cells, one side of each `restored` if that is given, and that between cells."""
        totals = self._totals(scores)
        within = dot(totals if restored is None else self._totals(restored), totals.T)
        between = 0 * within
        if self.n_ends:
            across = totals * (self.ends[0] != self.ends[1])[None]
            by_end = add_by(totals.T, self.ends[0], self.n_ends) + add_by(across.T, self.ends[1], self.n_ends)
            between = dot(by_end.T, by_end) - dot(across + totals, totals.T)
        return (within + within.T) / 2, between

    def _totals(self, scores: Scores) -> Float[Any, "k cells"]:
        return map_rows(lambda row: add_by(row, self.cell, self.ends.shape[1]), scores)


class Influence(NamedTuple):
    """A regression at its maximum: the model there, the expected information, and each row's score in its index.

    If it is corrected, `bias` is that of all parameters, and the `restored` scores of a linear or Poisson model are
    free of their leverage.
    """

    rows: ListedPairs
    coef: Float[Any, " p"]
    at: Response
    information: ListedInformation
    score: PerRow
    bias: Vector
    variance: Float[Any, " levels"]
    restored: PerRow | None = None

    @classmethod
    def of(
        cls, rows: ListedPairs, parameters: Vector, link: Link, corrected: bool, units: Units | None
    ) -> "Influence":
        """Expand around the maximum. To correct a linear or Poisson model takes its `units`."""
        at = DISTRIBUTIONS[link].response(rows.fitted(parameters))
        information = ListedInformation.of(rows, rows.count * at.weight)
        score, coef = rows.count * at.slope * (rows.outcome - at.mean), parameters[: len(rows.regressors)]
        plain = cls(rows, coef, at, information, score, 0 * parameters, 0 * information.noise)
        if units is None:
            return plain._for_links() if corrected else plain
        if link == "poisson" and units.paired and units.owners > 1:
            bias = units.poisson_bias(information, score)
            plain = plain._replace(bias=library(bias).concatenate([bias, -dot(bias, information.loadings)]))
        return plain._replace(restored=units.restored_scores(information, score))

    def _for_links(self) -> "Influence":
        """With the bias of a probit or logit, as `kernels.expansion` derives it."""
        rows, at, factors, noise = self.rows, self.at, self.rows.factors, self.information.noise
        lacking = rows.count * at.slope**2 * rows.outcome * (1 - rows.outcome)
        less, tilt = noise**2 * factors.totals(lacking), at.bend - at.slope * (1 - 2 * at.mean)
        pull = self.information.weight * (
            tilt * factors.spread(less) - at.bend / 2 * factors.spread(noise - less)
        )
        pull -= lacking * tilt * factors.spread(noise)
        return self._replace(bias=self.information.solve(rows.totals(pull)), variance=noise - less)

    def density_sums(self) -> IndexSums:
        """The sum of F' over the rows."""
        density = self.rows.count * self.at.density
        gradient, curvature = (
            self.rows.totals(density * self.at.bend),
            self.rows.factors.totals(density * self.at.twist),
        )
        return IndexSums(density.sum()[None], gradient[None], curvature[None])

    def estimates(self, clusters: RowClusters | None, sums: IndexSums | None, cautious: bool) -> Estimates:
        """The coefficients and then any `sums`. With no `clusters`, the variance is the one that the model implies.

        Fitted effects draw the products between cells down. So in `cautious` errors those may only add.
        """
        xp, p, information = library(self.score), len(self.coef), self.information
        value, bias, moves = self.coef, self.bias[:p], dot(inverse(information.profile), information.net)
        if sums is not None:
            of_sums = map_rows(
                lambda gradient: self.rows.predictor(information.solve(gradient)), sums.gradient
            )
            drift = dot(sums.gradient, self.bias) + dot(sums.curvature, self.variance) / 2
            value, bias, moves = map(xp.concatenate, [(value, sums.value), (bias, drift), (moves, of_sums)])
        if clusters is None:
            vcov = dot(moves * information.weight[None], moves.T)
        else:
            restored = None if self.restored is None else moves * self.restored[None]
            within, between = clusters.variances(moves * self.score[None], restored)
            vcov = within + between
            if cautious:
                stretch = xp.sqrt(1 + xp.maximum(ratio(between.diagonal(), within.diagonal()), 0))
                vcov = within * xp.outer(stretch, stretch)
        return Estimates(value, bias, vcov)

    def by_group(self, group: Int[Any, " rows"], groups: int) -> Float[Any, "groups p+2"]:
        """Each group's totals, as `estimates.allow_between` takes them."""
        weight = self.information.weight[None]
        parts = library(weight).concatenate([self.rows.regressors * weight, self.score[None], weight])
        return add_by(parts.T, group, groups)
