"""What alter adds to ego's targeting centrality."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxnet.errors import FormulaError
from jaxnet.network import Network
from jaxnet.network.blocks import adjacency_blocks
from jaxnet.statistics.base import Matrix, Statistic


class AlterTargeting(Statistic):
    """Σ_{t≥1} q^t (walks of length t from j that avoid i) / (n - 1).

    Comola and Dekel, footnote 18. People pass news on with probability q, for ever, and i never does. i's targeting
    centrality is how often she then hears it: q Σ_j G_ij (1 + (n - 1) γ_ij).
    """

    name = "alter_targeting"
    end = "alter"

    q: float = eqx.field(static=True)

    @classmethod
    def of(cls, net: Network, q: float) -> Self:  # type: ignore[override]
        if isinstance(q, str) or not 0 < q < 1:
            raise FormulaError("alter_targeting(q) takes a probability between 0 and 1.")
        radius = max(
            (np.abs(np.linalg.eigvals(np.nan_to_num(each))).max() for each in adjacency_blocks(net)),
            default=0,
        )
        if q * radius >= 1:
            raise FormulaError(
                f"In alter_targeting({q}), news never dies out in this network. Give a probability below "
                f"{1 / radius:.3g}, or limit the steps with alter_diffusion(q, steps)."
            )
        return cls(q)

    def __call__(self, adjacency: Matrix) -> Matrix:
        n = len(adjacency)
        links = adjacency * (1 - jnp.eye(n, dtype=adjacency.dtype))
        walks = jnp.linalg.inv(jnp.eye(n, dtype=adjacency.dtype) - self.q * links)
        starting = walks.sum(axis=1)
        # A walk through i is one that first reaches i, and then any walk from there.
        through_ego = walks.T * (starting / walks.diagonal())[:, None]
        return (starting[None, :] - through_ego - 1) / (n - 1)
