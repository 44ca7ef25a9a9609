"""Dyadic regression without node effects, solved on cells."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxnet.dyadic.clustering import CellScores, Dependence, crossed_meat, group_meat
from jaxnet.dyadic.kernels.estimates import Estimates
from jaxnet.dyadic.kernels.response import SHOCKS_OF, Link, response
from jaxnet.dyadic.specification import Specification
from jaxnet.network import Network
from jaxnet.network.cells import Cells
from jaxnet.numerics.binary import fit_binary
from jaxnet.numerics.diagnosis import check_maximum, check_rank
from jaxnet.numerics.sandwich import sandwich, solve_information
from jaxnet.runtime.padding import bucket, pad

_sandwich = jax.jit(sandwich)


@dataclass(frozen=True, eq=False)
class Regression:
    """The maximum of the likelihood. `trials` counts each cell's observed pairs, an undirected one in halves."""

    net: Network
    link: Link
    cells: Cells
    names: tuple[str, ...]
    design: Float[np.ndarray, "cells p"]
    trials: Float[np.ndarray, " cells"]
    parameters: Float[np.ndarray, " p"]
    loglik: float | None

    @classmethod
    def solve(cls, specification: Specification, link: Link, cells: Cells) -> "Regression":
        """Fit the model, or raise an error that names the terms at fault."""
        net, names, (observed, design) = specification.net, specification.names, specification.on_cells(cells)
        share = 1 if net.directed else 0.5
        links, trials = share * cells.count(net.present_links, net.directed), share * observed
        check_rank(design[trials > 0], names)
        if link == "linear":
            coef = solve_information(design.T @ (trials[:, None] * design), design.T @ links)
            return cls(net, link, cells, names, design, trials, np.asarray(coef), None)
        maximum = fit_binary(
            *(pad(each, bucket(len(cells))) for each in (design, links, trials)), SHOCKS_OF[link]
        )
        check_maximum(maximum, design[trials > 0], names)
        return cls(net, link, cells, names, design, trials, np.asarray(maximum.coef), float(maximum.loglik))

    @property
    def nobs(self) -> int:
        """The pairs in the likelihood."""
        return self.net.n_observed

    def estimates(self, dependence: Dependence) -> Estimates:
        """The estimates, with the variance that allows these scores to be correlated."""
        at = padded_response(self.design @ self.parameters, self.link)
        information = self.design.T @ ((self.trials * at.weight)[:, None] * self.design)
        share = 1 if self.net.directed else 0.5
        scores = CellScores(self.net, self.cells, share * at.slope[:, None] * self.design, at.mean)
        match dependence.kind:
            case "independent":
                meat = information * (self._error_variance(at.mean) if self.link == "linear" else 1)
            case "pair":
                meat = scores.by_pair()
            case "dyadic":
                meat = scores.by_shared_node()
            case "group":
                meat = group_meat(scores.node_totals, dependence)
            case "crossed":  # the cells were made to tell the clusters apart
                links = self.cells.count(self.net.present_links, self.net.directed)
                table = np.zeros((dependence.size, dependence.size, len(self.names)))
                ends = dependence.codes[self.cells.ego], dependence.codes[self.cells.alter]
                np.add.at(table, ends, scores.slope * (links - self.trials / share * at.mean)[:, None])
                meat = crossed_meat(table)
        density = self.trials / share * at.density
        return regression_estimates(
            self.parameters, information, meat, density.sum(), (density * at.bend) @ self.design
        )

    def _error_variance(self, mean: Float[np.ndarray, " cells"]) -> float:
        links = self.net.present_links.value
        return (links @ links - self.trials @ mean**2) / max(self.nobs - len(self.names), 1)


def regression_estimates(
    coef: np.ndarray, information: np.ndarray, meat: np.ndarray, density: float, gradient: np.ndarray
) -> Estimates:
    """The sandwich variance of the coefficients and of `density`, the sum of F', which has this gradient."""
    jacobian = np.vstack([np.eye(len(coef)), gradient])
    vcov = jacobian @ np.asarray(_sandwich(information, meat)) @ jacobian.T
    return Estimates(np.append(coef, density), np.zeros(len(vcov)), vcov)


def padded_response(index: Float[np.ndarray, " cells"], link: Link) -> Any:
    """The `Response` in NumPy arrays, padded on the way so that tables of like size share compiled code."""
    padded = response(pad(index, bucket(len(index))), link)
    return jax.tree.map(lambda each: np.asarray(each)[: len(index)], padded)
