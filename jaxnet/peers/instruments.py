"""The first stage of the linear-in-means model: instruments from the network, and their strength."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import linalg

from jaxnet.errors import IdentificationError, listing
from jaxnet.inference.clusters import Clusters
from jaxnet.numerics.diagnosis import collinear_columns
from jaxnet.peers.equation import Equation

REFLECTION = (
    "If everyone in a group is linked to everyone else, this is the reflection problem: it takes peers of peers "
    "who are not one's own peers, or groups of different sizes, to tell the effects apart."
)


def network_instruments(equation: Equation, distance: int) -> Float[np.ndarray, "n k"]:
    """Powers of W times the attributes' terms, times whatever multiplies the peers' outcome. Each has length 1."""
    design = equation.system.designs[0]
    usable = [
        k for k, role in enumerate(design.roles) if role.peers_of < 0 and design.names[k] != "Intercept"
    ]
    reach = np.array([design.roles[k].contextual for k in usable], dtype=int)
    power, blocks = design.matrix[:, usable], []
    for step in range(1, distance + 1):
        power = equation.system.mean @ power
        blocks.append(power[:, reach + step <= distance])
    products = equation.columns[:, equation.endogenous, None] * np.hstack(blocks)[:, None]
    return unit_length(products.reshape(len(products), -1))


def unit_length(columns: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
    """The columns scaled to length 1, or left at 0."""
    size = np.linalg.norm(columns, axis=0)
    return columns / np.where(size > 0, size, 1)


def net_of(basis: Float[np.ndarray, "n m"], values: Float[np.ndarray, "n *k"]) -> Float[np.ndarray, "n *k"]:
    """What orthonormal columns leave of `values`."""
    return values - basis @ (basis.T @ values)


def news(basis: Float[np.ndarray, "n m"], columns: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n j"]:
    """An orthonormal basis for what columns of length about 1 add to `basis`."""
    vectors, singular, _ = np.linalg.svd(net_of(basis, columns), full_matrices=False)
    return vectors[:, singular > 1e-9]


def orthonormal(columns: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
    """A basis for columns of full rank."""
    return linalg.qr(columns, mode="economic", check_finite=False)[0]


class FirstStage(NamedTuple):
    """Orthonormal bases of the `included` regressors and of the `excluded` instruments net of those.

    `target` is the endogenous regressors net of the first, and `loadings` are its coefficients on the second.
    """

    included: Float[np.ndarray, "n p"]
    excluded: Float[np.ndarray, "n k"]
    target: Float[np.ndarray, "n e"]
    loadings: Float[np.ndarray, "k e"]

    @classmethod
    def of(cls, included: np.ndarray, instruments: np.ndarray, endogenous: np.ndarray) -> "FirstStage":
        """From the orthonormal basis of the included regressors."""
        excluded, target = news(included, instruments), net_of(included, endogenous)
        return cls(included, excluded, target, excluded.T @ target)

    @property
    def unexplained(self) -> Float[np.ndarray, "n e"]:
        """The first stage's residuals."""
        return self.target - self.excluded @ self.loadings

    def check(self, names: pd.Index) -> None:
        """Refuse instruments that cannot tell the endogenous terms apart."""
        if self.excluded.shape[1] < len(names) or collinear_columns(self.loadings.T @ self.loadings):
            raise IdentificationError(
                f"The network cannot identify {listing(names)}: the attributes of peers and of their peers add too "
                f"little to the regressors. {REFLECTION} Otherwise, add an attribute that explains the outcome, "
                "leave out a contextual term, or raise distance=."
            )

    def without(self, steps: Float[np.ndarray, "n s"]) -> "FirstStage":
        """The first stage that is left once these columns, of length about 1, count as included."""
        if not steps.shape[1]:
            return self
        return self.of(np.hstack([self.included, news(self.included, steps)]), self.excluded, self.target)

    def strength(self, clusters: Clusters) -> dict[str, np.ndarray]:
        """Montiel Olea and Pflueger's effective F, and the partial R²."""
        explained = np.sum(self.loadings**2, axis=0)
        noise = np.array(
            [np.trace(clusters.meat(self.excluded * each[:, None])) for each in self.unexplained.T]
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = {"F": explained / noise, "partial_r2": explained / np.sum(self.target**2, axis=0)}
        return {name: np.where(explained > 0, ratio, 0.0) for name, ratio in ratios.items()}
