"""A randomised node column, and how to draw it again as it was assigned."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxnet.errors import DataError, listing
from jaxnet.network import Network
from jaxnet.network.cells import combined_codes


class Assignment(NamedTuple):
    """A lottery over units, which are nodes or clusters. Each stratum keeps the values that it has.

    Attributes:
        unit: Each node's unit.
        member: One node of each unit.
        stratum: Each unit's stratum.
    """

    unit: Int[np.ndarray, " n"]
    member: Int[np.ndarray, " units"]
    stratum: Int[np.ndarray, " units"]

    @classmethod
    def of(
        cls, net: Network, column: str, within: str | Sequence[str] | None = None, cluster: str | None = None
    ) -> "Assignment":
        """The lottery that gave out `column` within the strata of some node columns, to the clusters of another."""
        unit = np.arange(net.n_nodes) if cluster is None else pd.factorize(net.attribute(cluster))[0]
        member = np.unique(unit, return_index=True)[1]

        def by_unit(name: str) -> np.ndarray:
            codes = pd.factorize(net.attribute(name))[0]
            if (differs := codes != codes[member[unit]]).any():
                raise DataError(
                    f"{name!r} varies within the clusters of {cluster!r}, as at nodes "
                    f"{listing(net.nodes.index[differs])}. Name the units that the lottery drew, or leave cluster= out."
                )
            return codes[member]

        strata = [by_unit(name) for name in ([within] if isinstance(within, str) else within or [])]
        value, stratum = by_unit(column), combined_codes([0 * member, *strata])
        if pd.Series(value).groupby(stratum).nunique().max() < 2:
            raise DataError(
                f"{column!r} takes one value{f' in each stratum of {within!r}' if within else ''}, so no redraw can "
                "change it. If whole groups were assigned, name them in cluster=, and not in within=."
            )
        return cls(unit, member, stratum)

    def apart(self, nodes: Bool[np.ndarray, " n"]) -> "Assignment":
        """The lottery in which the units of these nodes exchange values only among themselves."""
        return self._replace(stratum=combined_codes([self.stratum, 1 * (np.bincount(self.unit, nodes) > 0)]))

    def redraw(
        self, rng: np.random.Generator, draws: int, fixed: Bool[np.ndarray, " n"] | None = None
    ) -> Int[np.ndarray, "draws n"]:
        """For each draw, the node whose value each node takes. The units of the `fixed` nodes keep their own."""
        stratum = self.stratum.copy()
        if fixed is not None:
            kept = np.unique(self.unit[fixed])
            stratum[kept] = stratum.max() + 1 + np.arange(len(kept))
        donor = np.empty((draws, len(stratum)), int)
        donor[:, np.argsort(stratum, kind="stable")] = np.argsort(stratum + rng.random(donor.shape), axis=1)
        return self.member[donor][:, self.unit]
