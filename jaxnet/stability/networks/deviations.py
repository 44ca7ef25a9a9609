"""Whether a network is pairwise stable."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float

from jaxnet.errors import DataError
from jaxnet.formula.coefficients import Coefficients
from jaxnet.network import Network
from jaxnet.network.blocks import as_matrix, as_rows, group_rows
from jaxnet.runtime.padding import bucket
from jaxnet.runtime.precision import in_float64
from jaxnet.stability.checks import require_known_links
from jaxnet.stability.kernels.preferences import deviations
from jaxnet.stability.specification import StabilitySpecification
from jaxnet.statistics.catalogue import Statistics


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Stability:
    """Whether a network is pairwise stable.

    Attributes:
        network: The network in question.
        deviations: A row for each pair that would change its link: `source`, `target`, `change` ("add" or
            "sever"), and what the link is worth to each, `source_gain` and `target_gain`.
    """

    network: Network
    deviations: pd.DataFrame

    @property
    def stable(self) -> bool:
        """Whether no pair would change its link."""
        return self.deviations.empty

    def __bool__(self) -> bool:
        return self.stable

    def __repr__(self) -> str:
        if self.stable:
            return f"{self.network} is pairwise stable."
        added = int(np.sum(self.deviations["change"] == "add"))
        severed = len(self.deviations) - added
        return f"{self.network} is not pairwise stable: pairs would add {added:,} and sever {severed:,}."


@in_float64
def check(
    formula: str,
    net: Network,
    coef: Coefficients,
    *,
    transfers: bool = False,
    taste: Float[ArrayLike, "n n"] | None = None,
    statistics: Statistics = (),
) -> Stability:
    """Whether the network is pairwise stable when i gains z_ij'coef + taste_ij from a link with j.

    Without transfers a link needs the consent of both sides (Comola 2016, eq. 2). With them it needs gains
    that sum to zero or more (Centeno, eq. 12). `taste` follows `net.nodes`, and is zero by default.
    `statistics` are your own, as in `fit`.
    """
    spec = StabilitySpecification.of(formula, net, statistics=statistics)
    require_known_links(net, "A check of stability")
    shock = np.zeros(2 * net.n_pairs)
    if taste is not None:
        matrix = np.asarray(taste, dtype=float)
        if matrix.shape != (net.n_nodes,) * 2 or not np.isfinite(shock := matrix[spec.pairs]).all():
            raise DataError(
                f"taste= needs a finite number for each pair, in a {net.n_nodes:,} x {net.n_nodes:,} matrix "
                f"that follows net.nodes. Its shape is {matrix.shape}."
            )
    table = deviation_table(spec, spec.coefficients(coef), spec.links() > 0, shock, transfers)
    return Stability(network=net, deviations=table)


def deviation_table(
    spec: StabilitySpecification, coef: np.ndarray, links: np.ndarray, shock: np.ndarray, transfers: bool
) -> pd.DataFrame:
    """The pairs that would change their link, worked out afresh from the regressors."""
    gain = spec.design.regressors(spec.features(links[None])[0]) @ coef + shock
    restless = np.empty_like(links)
    for members, rows in group_rows(spec.net):
        size, padded = len(members), bucket(len(members))
        matrix = as_matrix(gain[rows], size, padded, fill=-np.inf)
        marked = deviations(as_matrix(links[rows], size, padded), matrix, bool(transfers))
        restless[rows] = as_rows(np.asarray(marked), size)
    ego, alter = spec.pairs
    shown = restless & (ego < alter)
    return spec.net.pair_ids(ego[shown], alter[shown]).assign(
        change=np.where(links[shown], "sever", "add"),
        source_gain=gain[shown],
        target_gain=gain[spec.mirror[shown]],
    )
