"""The linear-in-means model as arrays, and the variance of sums of its errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxnet.errors import DataError, listing
from jaxnet.inference.clusters import Clusters
from jaxnet.inference.wald import WaldTest
from jaxnet.numerics.diagnosis import collinear_columns
from jaxnet.numerics.grouped import sum_by
from jaxnet.peers.groups import check_answers
from jaxnet.peers.specification import System
from jaxnet.peers.unanswered import Folding, Unanswered


class Equation:
    """y = columns θ + group effects + ε, where the `endogenous` columns still lack their factor Wy.

    The formula's columns come first, and then any `controls`. `outcome` is NaN where it is not `known`.
    """

    def __init__(self, system: System, clusters: Clusters, controls: Float[np.ndarray, "n q"] | None = None):
        self.system, self.outcome = system, read_outcome(system)
        self.known = ~np.isnan(self.outcome)
        check_answers(system, self.known[:, None])
        self.unanswered = Unanswered(system.mean, self.known)
        self.columns, self.endogenous = system.columns(system.net, system.mean), system.peers_of >= 0
        if controls is not None:
            self.columns = np.hstack([self.columns, controls])
            self.endogenous = np.concatenate([self.endogenous, np.zeros(controls.shape[1], bool)])
        self.all_groups, self._all_clusters = system.group(system.net), clusters.codes
        self.group = None if self.all_groups is None else self.all_groups[self.known]
        self.clusters = clusters.among(self.known)

    def regressors(self, outcome: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n p"]:
        """[X, WX, Wy] at these outcomes."""
        return np.where(self.endogenous, self.columns * (self.system.mean @ outcome)[:, None], self.columns)

    def feedback(self, coef: Float[np.ndarray, " p"]) -> Float[np.ndarray, " n"]:
        """Each node's coefficient on Wy."""
        return self.columns[:, self.endogenous] @ coef[self.endogenous]

    def rows(self, feedback: Float[np.ndarray, " n"]) -> "Rows":
        """The equations of the nodes that answered, at this feedback."""
        return Rows(self, Folding(self.unanswered, feedback))

    def apart(self, source: Int[np.ndarray, " k"], target: Int[np.ndarray, " k"]) -> Bool[np.ndarray, " k"]:
        """Whether the standard errors take these pairs of nodes as independent."""
        codes = self._all_clusters
        return source != target if codes is None else codes[source] != codes[target]

    @cached_property
    def shared(self) -> Bool[np.ndarray, " m"]:
        """Which of the missing pass their shocks on to nodes of another cluster."""
        links = self.system.mean.tocoo()
        named = links.col[self.apart(links.row, links.col)]
        return np.bincount(named, minlength=len(self.known))[~self.known] > 0


@dataclass(frozen=True, eq=False)
class Rows:
    """Takes a column of the model to the rows that are estimated, net of the group effects."""

    equation: Equation
    fold: Folding

    def __call__(self, values: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "o k"]:
        """The column, with the missing solved out and the groups' effects projected away."""
        values, group = self.fold(values), self.equation.group
        return values if group is None else values - self._unit[:, None] * self.by_group(values)[group]

    def by_group(self, folded: Float[np.ndarray, "o k"]) -> Float[np.ndarray, "groups k"]:
        """Each column's coefficients on the groups' effects: its means, if nobody is missing."""
        if (group := self.equation.group) is None:
            return folded[:0]
        size = len(self.equation.system.groups)
        return sum_by(group, self._unit[:, None] * folded, size) / sum_by(group, self._unit**2, size)[:, None]

    def meat(self, weights: Float[np.ndarray, "o k"], errors: Float[np.ndarray, " o"]) -> np.ndarray:
        """The variance of weights' errors. Two nodes that name the same missing one share its shock."""
        clusters, shocks = self.equation.clusters, errors / np.sqrt(self.fold.inflation)
        own = clusters.meat(weights * (errors if clusters.size else shocks)[:, None])
        return own + self.shared_meat(weights, errors)

    def shared_meat(self, weights: Float[np.ndarray, "o k"], errors: Float[np.ndarray, " o"]) -> np.ndarray:
        """The part from shocks of the missing that no cluster contains. They get the others' mean variance."""
        if not self.equation.unanswered.any:
            return np.zeros((weights.shape[1],) * 2)
        loadings = self.fold.loadings(weights)[self.equation.shared]
        return np.mean(errors**2 / self.fold.inflation) * loadings.T @ loadings

    def score_test(
        self,
        weights: Float[np.ndarray, "o k"],
        errors: Float[np.ndarray, " o"],
        extra: np.ndarray | float = 0.0,
    ) -> WaldTest | None:
        """Test E[weights' errors] = 0, with `extra` added to its variance. None if too few clusters inform it.

        The C clusters' totals are referred to Hotelling's distribution, F(k, C - k).
        """
        k, size = weights.shape[1], self.equation.clusters.size
        if not 0 < k < (size or len(errors)):
            return None
        variance, total = self.meat(weights, errors) + extra, errors @ weights
        if not (np.diagonal(variance) > 0).all() or collinear_columns(variance):
            return None
        statistic = total @ np.linalg.solve(variance, total)
        if not size:
            return WaldTest.of(statistic, k)
        share = min(statistic / (size - 1), 1 - 1e-15)
        return WaldTest.of((size - k) * share / (1 - share), k, size - k)

    @cached_property
    def _unit(self) -> Float[np.ndarray, " o"]:
        """What a group's effect adds to each row. No link leaves a group."""
        return self.fold(np.ones(len(self.equation.known)))


def read_outcome(system: System) -> Float[np.ndarray, " n"]:
    """The outcome as numbers, with NaN where it is missing."""
    (values, known), name = system.formulas[0].response(system.net), system.outcomes[0]
    if not pd.api.types.is_numeric_dtype(values):
        raise DataError(f"The outcome {name!r} holds {listing(values.unique())}. Recode it to numbers.")
    outcome = np.full(len(known), np.nan)
    outcome[known] = values.to_numpy(dtype=float)
    if (wrong := known & ~np.isfinite(outcome)).any():
        raise DataError(
            f"The outcome {name!r} is not finite for nodes {listing(system.net.nodes.index[wrong])}. Recode it."
        )
    if np.ptp(outcome[known]) == 0:
        raise DataError(f"The outcome {name!r} is the same for every node, so there is nothing to explain.")
    return outcome
