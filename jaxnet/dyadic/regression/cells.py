"""Dyadic regression without node effects, solved on cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxnet.dyadic.kernels.estimates import Estimates
from jaxnet.dyadic.regression.scores import CellScores, PairDependence, group_meat
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.inference.clusters import shared_end_meat
from jaxnet.network import Network
from jaxnet.network.cells import Cells
from jaxnet.numerics.binary import single_index
from jaxnet.numerics.diagnosis import check_maximum, check_rank
from jaxnet.numerics.distributions import BINARY, DISTRIBUTIONS, Link, Response
from jaxnet.numerics.grouped import sum_by
from jaxnet.numerics.sandwich import sandwich, solve_information
from jaxnet.numerics.scoring import Evaluation, maximise


@dataclass(frozen=True, eq=False)
class Regression:
    """The maximum of the likelihood. `trials` counts each cell's observed pairs, an undirected one in halves."""

    net: Network
    link: Link
    cells: Cells
    names: tuple[str, ...]
    design: Float[np.ndarray, "cells p"]
    offset: Float[np.ndarray, " cells"]
    links: Float[np.ndarray, " cells"]
    trials: Float[np.ndarray, " cells"]
    parameters: Float[np.ndarray, " p"]
    loglik: float | None

    @classmethod
    def solve(cls, specification: DyadicSpecification, link: Link, cells: Cells) -> "Regression":
        """Fit the model, or raise an error that names the terms at fault."""
        net, names, (observed, design) = specification.net, specification.names, specification.on_cells(cells)
        share = 1 if net.directed else 0.5
        links, trials = share * cells.count(net.present_links, net.directed), share * observed
        design, offset = design[:, : len(names)], design[:, len(names) :].sum(axis=1)
        check_rank(design[trials > 0], names)
        data = net, link, cells, names, design, offset, links, trials
        if link not in BINARY:
            return cls(*data, least_squares(design, trials, links - trials * offset), None)

        def evaluate(coef: Any) -> Evaluation:
            return single_index(design @ coef + offset, design, links, trials, BINARY[link].shocks)  # type: ignore[arg-type]

        # The search starts where the regressors best cancel the offset, which may lie far in a tail.
        with np.errstate(all="ignore"):
            maximum = maximise(evaluate, least_squares(design, trials, -trials * offset))
        check_maximum(maximum, design[trials > 0], names)
        return cls(*data, np.asarray(maximum.coef), float(maximum.loglik))

    @property
    def nobs(self) -> int:
        """The pairs in the likelihood."""
        return self.net.n_observed

    def estimates(self, dependence: PairDependence) -> Estimates:
        """The estimates, with the variance that allows these scores to be correlated."""
        at, information, share = self._at, self._information, 1 if self.net.directed else 0.5
        scores = CellScores(self.net, self.cells, share * at.slope[:, None] * self.design, at.mean)
        match dependence.kind:
            case "independent":
                meat = information * (self._error_variance(at.mean) if self.link not in BINARY else 1)
            case "pair":
                meat = scores.by_pair()
            case "dyadic":
                meat = scores.by_shared_node()
            case "group":
                meat = group_meat(scores.node_totals, dependence)
            case "crossed":  # the cells were made to tell the clusters apart
                by_cell = scores.slope * ((self.links - self.trials * at.mean) / share)[:, None]
                meat = shared_end_meat(
                    by_cell, dependence.codes[self.cells.ego], dependence.codes[self.cells.alter]
                )
        return regression_estimates(
            self.parameters, information, meat, self.trials @ at.density / share, self._gradient
        )

    def between_groups(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The information, each group's totals as `allow_between` takes them, and the gradient of the sum of F'."""
        weight, score = (
            self.trials * self._at.weight,
            self._at.slope * (self.links - self.trials * self._at.mean),
        )
        parts = np.column_stack([weight[:, None] * self.design, score, weight])
        totals = sum_by(self.net.group_codes[self.cells.ego], parts, len(self.net.group_sizes))
        return self._information, totals, self._gradient

    @cached_property
    def _at(self) -> Response:
        return DISTRIBUTIONS[self.link].response(self.design @ self.parameters + self.offset)

    @cached_property
    def _information(self) -> Float[np.ndarray, "p p"]:
        return self.design.T @ ((self.trials * self._at.weight)[:, None] * self.design)

    @property
    def _gradient(self) -> Float[np.ndarray, " p"]:
        return (2 - self.net.directed) * (self.trials * self._at.density * self._at.bend) @ self.design

    def _error_variance(self, mean: Float[np.ndarray, " cells"]) -> float:
        links = self.net.present_links.value
        return (links @ links - 2 * self.links @ mean + self.trials @ mean**2) / max(
            self.nobs - len(self.names), 1
        )


def least_squares(design: np.ndarray, weight: np.ndarray, weighted: np.ndarray) -> Float[np.ndarray, " p"]:
    """The coefficients for an outcome that is given times its `weight`. They are 0 if it is."""
    if not weighted.any():
        return np.zeros(design.shape[1])
    return solve_information(design.T @ (weight[:, None] * design), design.T @ weighted)


def regression_estimates(
    coef: np.ndarray, information: np.ndarray, meat: np.ndarray, density: float, gradient: np.ndarray
) -> Estimates:
    """The sandwich variance of the coefficients and of `density`, the sum of F', which has this gradient."""
    jacobian = np.vstack([np.eye(len(coef)), gradient])
    vcov = jacobian @ sandwich(information, meat) @ jacobian.T
    return Estimates(np.append(coef, density), np.zeros(len(vcov)), vcov)
