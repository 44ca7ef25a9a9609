"""The linear-in-means model as arrays, and the variance of sums of its errors."""

import copy
import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxnet.errors import DataError, FormulaError, check_choice, listing
from jaxnet.inference.clusters import Clusters
from jaxnet.inference.wald import WaldTest
from jaxnet.network import Network
from jaxnet.numerics.diagnosis import collinear_columns, in_span
from jaxnet.numerics.grouped import sum_by, within
from jaxnet.peers.linear_model.unanswered import Folding, Unanswered
from jaxnet.peers.specification import System
from jaxnet.peers.survey.gaps import fully_seen, unseen_links
from jaxnet.peers.survey.groups import check_answers
from jaxnet.peers.survey.neighbours import clustered, within_two_steps


class ErrorKind(NamedTuple):
    """The options for standard errors."""

    clusters: Clusters
    network: bool = False
    jackknife: bool = False

    @classmethod
    def of(cls, net: Network, cluster: bool | str | None, vcov: str | None, jackknife: bool) -> "ErrorKind":
        """From the options of `linear`."""
        check_choice("vcov", vcov, (None, "network"))
        if vcov and cluster:
            raise FormulaError(
                "vcov='network' and cluster= are two kinds of standard error. Give one of them."
            )
        clusters = Clusters.of(net, not vcov and len(net.group_sizes) > 1 if cluster is None else cluster)
        if jackknife and not clusters.size:
            raise FormulaError(
                "jackknife=True leaves out one cluster at a time. Name the clusters with cluster=."
            )
        return cls(clusters, bool(vcov), jackknife)


class Equation:
    """y = columns θ + group effects + ε, where the `endogenous` columns still lack their factor Wy.

    The formula's columns come first, and then any controls. `outcome` is NaN where it is missing. The rows
    that are estimated are the `known`: those with an outcome, and with all their own links observed.
    """

    def __init__(self, system: System, errors: ErrorKind):
        self.system, self.errors, self.outcome = system, errors, read_outcome(system)
        self.known = ~np.isnan(self.outcome) & _own_peers_seen(system, self.outcome)
        check_answers(system, self.known[:, None])
        self.unanswered = Unanswered(system.mean, self.known, bool(np.isnan(self.outcome).any()))
        self.columns, self.endogenous = system.columns(system.net, system.mean), system.peers_of >= 0
        self.all_groups = system.group(system.net)
        self.group = None if self.all_groups is None else self.all_groups[self.known]
        self.clusters = errors.clusters.among(self.known)
        self.dependence = (
            within_two_steps(system.mean, self.known) if errors.network else clustered(self.clusters)
        )

    def on(self, system: System) -> "Equation":
        """The same outcomes and errors without controls, on the columns of a system that reads other attributes."""
        other = copy.copy(self)
        other.system, other.endogenous = system, system.peers_of >= 0
        other.columns = system.columns(system.net, system.mean)
        return other

    def with_controls(self, controls: Float[np.ndarray, "n q"]) -> "Equation":
        """With those that add something to the columns, centred so that the intercept keeps its meaning."""
        if not controls.shape[1]:
            return self
        controls, other = controls - controls.mean(axis=0), copy.copy(self)
        basis, candidates = (
            within(part[self.known], self.group) for part in (self.columns[:, ~self.endogenous], controls)
        )
        kept: list[int] = []
        for k in range(controls.shape[1]):
            if not in_span(candidates[:, [k]], np.hstack([basis, candidates[:, kept]]))[0]:
                kept.append(k)
        other.columns = np.hstack([self.columns, controls[:, kept]])
        other.endogenous = np.concatenate([self.endogenous, np.zeros(len(kept), bool)])
        return other

    @property
    def controls(self) -> Float[np.ndarray, "n q"]:
        """The columns beyond the formula's."""
        return self.columns[:, len(self.system.names) :]

    @property
    def intercepts(self) -> Bool[np.ndarray, " p"]:
        """Marks those and the controls."""
        return self.system.intercepts(self.system.structural, self.controls.shape[1])

    @property
    def factor(self) -> float:
        """The usual correction of a variance for the coefficients fitted."""
        return self.clusters.correction(int(self.known.sum()), self.columns.shape[1], self.group)

    @property
    def reference_df(self) -> int | None:
        """One less than the clusters or neighbourhoods."""
        return None if self.dependence.independent else int(self.dependence.count) - 1

    def regressors(self, outcome: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n p"]:
        """[X, WX, Wy] at these outcomes."""
        return np.where(self.endogenous, self.columns * (self.system.mean @ outcome)[:, None], self.columns)

    def feedback(self, coef: Float[np.ndarray, " p"]) -> Float[np.ndarray, " n"]:
        """Each node's coefficient on Wy."""
        return self.columns[:, self.endogenous] @ coef[self.endogenous]

    def rows(self, feedback: Float[np.ndarray, " n"]) -> "EstimatedRows":
        """The equations of the nodes that answered, at this feedback."""
        return EstimatedRows(self, Folding(self.unanswered, feedback))

    def apart(self, source: Int[np.ndarray, " k"], target: Int[np.ndarray, " k"]) -> Bool[np.ndarray, " k"]:
        """Whether the standard errors take the ends of these links as independent."""
        if (codes := self.errors.clusters.codes) is not None:
            return codes[source] != codes[target]
        return np.full(len(source), not self.errors.network)

    @cached_property
    def shared(self) -> Bool[np.ndarray, " m"]:
        """Which of the missing pass their shocks on to nodes of another cluster."""
        links = self.system.mean.tocoo()
        named = links.col[self.apart(links.row, links.col)]
        return np.bincount(named, minlength=len(self.known))[~self.known] > 0


@dataclass(frozen=True, eq=False)
class EstimatedRows:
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
        dependence, shocks = self.equation.dependence, errors / np.sqrt(self.fold.inflation)
        own = dependence.variance(weights * (shocks if dependence.independent else errors)[:, None])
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


def _own_peers_seen(system: System, outcome: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Whose equation holds on a sampled network. Unseen links touch only their instruments, which stay valid."""
    if (seen := fully_seen(system.net)).all():
        return seen
    named = system.net.directed and any(re.search(r"degree\(\s*[^)\s]", name) for name in system.names)
    if named or np.isnan(outcome).any() or not seen.any():
        raise DataError(
            f"{unseen_links(system.net)} That takes some such nodes, no gap in the outcome, and no count of the links "
            "that a node receives."
        )
    return seen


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
