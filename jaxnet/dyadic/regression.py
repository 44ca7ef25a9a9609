"""Dyadic regression without node effects, solved on cells."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxnet.dyadic.clustering import CellScores
from jaxnet.dyadic.kernels.estimates import Estimates
from jaxnet.dyadic.kernels.expansion import Clusters
from jaxnet.dyadic.kernels.response import SHOCKS_OF, Link, response
from jaxnet.dyadic.specification import Specification
from jaxnet.network import Network
from jaxnet.network.cells import Cells
from jaxnet.numerics.binary import fit_binary
from jaxnet.numerics.diagnosis import check_maximum, check_rank
from jaxnet.numerics.sandwich import sandwich, solve_information
from jaxnet.runtime.padding import bucket, pad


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
    def solve(cls, specification: Specification, link: Link) -> "Regression":
        """Fit the model, or raise an error that names the terms at fault."""
        net = specification.net
        cells, names, design = specification.on_cells()
        share = 1 if net.directed else 0.5
        links, trials = share * cells.count(net.present_links, net.directed), share * cells.observed(net)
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

    def estimates(self, clusters: Clusters) -> Estimates:
        """The estimates, with the variance that allows these scores to be correlated."""
        at = padded_response(self.design @ self.parameters, self.link)
        information = self.design.T @ ((self.trials * at.weight)[:, None] * self.design)
        share = 1 if self.net.directed else 0.5
        if clusters == "independent":
            meat = information * (self._error_variance(at.mean) if self.link == "linear" else 1)
        else:
            scores = CellScores(self.net, self.cells, share * at.slope[:, None] * self.design, at.mean)
            meat = {"pair": scores.by_pair, "dyadic": scores.by_shared_node, "group": scores.by_group}[
                clusters
            ]()
        density = self.trials / share * at.density
        jacobian = np.vstack([np.eye(len(self.names)), (density * at.bend) @ self.design])
        vcov = jacobian @ np.asarray(sandwich(information, meat)) @ jacobian.T
        return Estimates(np.append(self.parameters, density.sum()), np.zeros(len(vcov)), vcov)

    def _error_variance(self, mean: Float[np.ndarray, " cells"]) -> float:
        links = self.net.present_links.value
        return (links @ links - self.trials @ mean**2) / max(self.nobs - len(self.names), 1)


def padded_response(index: Float[np.ndarray, " cells"], link: Link) -> Any:
    """The `Response` in NumPy arrays, padded on the way so that tables of like size share compiled code."""
    padded = response(pad(index, bucket(len(index))), link)
    return jax.tree.map(lambda each: np.asarray(each)[: len(index)], padded)
