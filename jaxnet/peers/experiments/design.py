"""An experiment on a network as arrays, and its weighted contrasts under any assignment."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import sparse

from jaxnet.errors import DataError, check_choice, check_count, listing
from jaxnet.formula.matrix import model_column
from jaxnet.inference.assignment import Assignment
from jaxnet.inference.between import NO_DEGREES
from jaxnet.network import Network
from jaxnet.network.network import require_network
from jaxnet.network.selection import chosen
from jaxnet.numerics.arrays import ratio
from jaxnet.peers.experiments.exposure import EXPOSURES, LEAST_CHANCE, Exposure
from jaxnet.peers.survey.gaps import fully_seen
from jaxnet.peers.survey.neighbours import overlaps
from jaxnet.runtime.random import Seed, as_generator


class Contrast(NamedTuple):
    """One condition against the first, under each assignment. The estimate is NaN if either has under two nodes.

    The estimate errs by the sum of `scores`. `df` is two less than the separate observations that it is worth.
    """

    estimate: Float[np.ndarray, " draws"]
    se: Float[np.ndarray, " draws"]
    df: Float[np.ndarray, " draws"]
    scores: Float[np.ndarray, "m draws"]


class ExperimentDesign(NamedTuple):
    """Everything but the estimate.

    Attributes:
        outcome: NaN where it is missing.
        treated: The real assignment.
        selected: The nodes of `among`.
        counted: Those of them with an outcome, and with all their own links observed.
        lottery: How the treatment was given out.
        exposure: From an assignment to each node's condition.
        chances: Of each condition.
        overlap: Whether each node counts by how likely both conditions are for it, or else all alike.
        near: 1 for each two counted nodes whose conditions depend on a common unit of the lottery.
    """

    outcome: Float[np.ndarray, " n"]
    treated: Bool[np.ndarray, " n"]
    selected: Bool[np.ndarray, " n"]
    counted: Bool[np.ndarray, " n"]
    lottery: Assignment
    exposure: Exposure
    chances: Float[np.ndarray, "n conditions"]
    overlap: bool
    near: sparse.csr_array

    @classmethod
    def of(
        cls,
        outcome: str,
        treatment: str,
        net: Network,
        within: str | Sequence[str] | None,
        cluster: str | None,
        exposure: str,
        among: Any,
        weights: str,
        draws: int,
        seed: Seed,
        progress: bool | None = False,
    ) -> "ExperimentDesign":
        """From the arguments of `experiment`."""
        require_network(net)
        check_choice("exposure", exposure, EXPOSURES)
        check_choice("weights", weights, ("equal", "overlap"))
        check_count("draws", draws, least=1000)
        values, treated, n = _numbers(net, outcome), _numbers(net, treatment), net.n_nodes
        if (wrong := ~np.isin(treated, [0, 1])).any():
            raise DataError(
                f"The treatment {treatment!r} is not 0 or 1 for nodes {listing(net.nodes.index[wrong])}. Every node "
                "needs one, since it may be a peer. Give 0 to those outside the lottery, and a stratum of their own."
            )
        treated, selected = treated > 0, np.ones(n, bool) if among is None else chosen(net, among)
        counted = selected & ~np.isnan(values) & fully_seen(net)
        if len(np.unique(values[counted])) < 2:
            raise DataError(
                f"The outcome {outcome!r} does not vary among the {counted.sum():,} nodes that count, which need an "
                "outcome and all their own links observed. Check its coding, and among=."
            )
        lottery = Assignment.of(net, treatment, within, cluster)
        if (
            np.ptp(1 * treated[selected]) == 0
        ):  # as in the second round of a trial that treats only in the first
            lottery = lottery.apart(selected)
        links = sparse.csr_array(net.sparse_matrix(net.present_links).sign())
        sorter = Exposure.of(links, exposure)
        chances = sorter.chances(treated, lottery, as_generator(seed), draws, progress)
        units = sparse.csr_array((np.ones(n), (np.arange(n), lottery.unit)))
        near = overlaps(sparse.csr_array((links + sparse.eye_array(n)) @ units)[counted])
        return cls(
            values,
            treated,
            selected,
            counted,
            lottery,
            *sorter.pooled(chances, counted),
            weights == "overlap",
            near,
        )

    @property
    def compared(self) -> Bool[np.ndarray, "n terms"]:
        """Who enters each contrast: the counted nodes with a fair chance of both its conditions."""
        return self.counted[:, None] & (np.minimum(self.chances[:, :1], self.chances[:, 1:]) >= LEAST_CHANCE)

    @property
    def importance(self) -> Float[np.ndarray, "n terms"]:
        """Each node's weight in the average effect that a contrast estimates."""
        none, others = self.chances[:, :1], self.chances[:, 1:]
        # With shocks of one variance, no other average of the nodes' effects is as precise.
        return self.compared * (ratio(none * others, none + others) if self.overlap else 1.0)

    def contrasts(self, treated: Bool[np.ndarray, "n draws"]) -> list[Contrast]:
        """Hájek's weighted means (Aronow and Samii 2017), with errors that allow for the `near` pairs (Leung 2022)."""
        condition, outcome = self.exposure.conditions(treated)[self.counted], self.outcome[self.counted, None]
        chances, found = self.chances[self.counted], []
        for k, counts in enumerate(self.importance[self.counted].T, start=1):
            estimate, scores, squares, enough = 0.0, 0.0, 0.0, True
            for side, sign in ((k, 1), (0, -1)):
                weights = (condition == side) * ratio(counts, chances[:, side])[:, None]
                weights = ratio(weights, weights.sum(axis=0))
                mean = np.sum(weights * outcome, axis=0)
                estimate, squares = estimate + sign * mean, squares + weights**2
                # A node's own weight in the mean shrinks its residual.
                scores = scores + sign * ratio(weights, 1 - weights) * (outcome - mean)
                enough = enough & (np.count_nonzero(weights, axis=0) > 1)
            found.append(
                self._contrast(np.where(enough, estimate, np.nan), np.asarray(scores), np.asarray(squares))
            )
        return found

    def _contrast(self, estimate: np.ndarray, scores: np.ndarray, squares: np.ndarray) -> Contrast:
        # For C like clusters this is C, and the two means then cost the usual factor C / (C - 2).
        independent = ratio(squares.sum(axis=0) ** 2, np.sum(squares * (self.near @ squares), axis=0))
        variance = np.maximum(np.sum(scores * (self.near @ scores), axis=0), np.sum(scores**2, axis=0))
        se = np.sqrt(variance / (1 - 2 / np.maximum(independent, 3)))
        return Contrast(
            np.where(se > 0, estimate, np.nan),
            se,
            np.where(independent >= 3, independent - 2, NO_DEGREES),
            scores,
        )


def _numbers(net: Network, column: str) -> Float[np.ndarray, " n"]:
    """A node column, with NaN where it is missing."""
    if not isinstance(column, str):
        raise DataError(
            f"A {type(column).__name__} names no node column. Add it with net.assign(...), and give its name."
        )
    values, numbers = net.nodes[net.node_column(column)], np.full(net.n_nodes, np.nan)
    known = model_column(values.dropna())
    if not pd.api.types.is_numeric_dtype(known) or not np.isfinite(known.to_numpy(float)).all():
        raise DataError(f"{column!r} holds {listing(known.unique())}. Recode it to finite numbers.")
    numbers[values.notna().to_numpy()] = known
    return numbers
