"""The first stage of the linear-in-means model: instruments from the network, and their strength."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import linalg

from jaxnet.errors import IdentificationError, listing
from jaxnet.inference.clusters import Clusters
from jaxnet.numerics.diagnosis import collinear_columns
from jaxnet.numerics.grouped import within
from jaxnet.peers.specification import System

REFLECTION = (
    "If everyone in a group is linked to everyone else, this is the reflection problem: it takes peers of peers "
    "who are not one's own peers, or groups of different sizes, to tell the effects apart."
)


def network_instruments(
    system: System, columns: Float[np.ndarray, "n p"], distance: int
) -> Float[np.ndarray, "n k"]:
    """Powers of W times the attributes' terms, times whatever multiplies the peers' outcome."""
    design = system.designs[0]
    usable = [
        k for k, role in enumerate(design.roles) if role.peers_of < 0 and design.names[k] != "Intercept"
    ]
    reach = np.array([design.roles[k].contextual for k in usable], dtype=int)
    power, blocks = design.matrix[:, usable], []
    for step in range(1, distance + 1):
        power = system.mean @ power
        blocks.append(power[:, reach + step <= distance])
    return (columns[:, system.peers_of >= 0, None] * np.hstack(blocks)[:, None]).reshape(len(columns), -1)


def project(
    system: System, x: Float[np.ndarray, "n p"], instruments: Float[np.ndarray, "n k"], clusters: Clusters
) -> tuple[Float[np.ndarray, "n p"], pd.DataFrame]:
    """The regressors' projection on the instruments, and the strength of those that are excluded."""
    endogenous = system.peers_of >= 0
    names = pd.Index(system.names, name="term")[endogenous]
    included = linalg.qr(x[:, ~endogenous], mode="economic")[0]

    def net_of_included(values: np.ndarray) -> np.ndarray:
        return values - included @ (included.T @ values)

    size = np.linalg.norm(instruments, axis=0)
    news = net_of_included(within(instruments, system.group(system.net))) / np.where(size > 0, size, 1)
    basis, singular, _ = np.linalg.svd(news, full_matrices=False)
    basis, target = basis[:, singular > 1e-9], net_of_included(x[:, endogenous])
    loadings = basis.T @ target
    if basis.shape[1] < len(names) or collinear_columns(loadings.T @ loadings):
        raise IdentificationError(
            f"The network cannot identify {listing(names)}: the attributes of peers and of their peers add too "
            f"little to the regressors. {REFLECTION} Otherwise, add an attribute that explains the outcome, "
            "leave out a contextual term, or raise distance=."
        )
    unexplained, explained = target - basis @ loadings, np.sum(loadings**2, axis=0)
    noise = np.array([np.trace(clusters.meat(basis * column[:, None])) for column in unexplained.T])
    strength = {
        "F": explained / noise,
        "partial_r2": explained / np.sum(target**2, axis=0),
        "instruments": basis.shape[1],
    }
    fitted = x.copy()
    fitted[:, endogenous] -= unexplained
    return fitted, pd.DataFrame(strength, index=names)
