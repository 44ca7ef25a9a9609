"""Which pairs a model lists, with their outcomes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnet.errors import Caution, DataError, FormulaError, suggestion, warn
from jaxnet.network import Network
from jaxnet.network.columns import find_column
from jaxnet.network.pair_list import PairList
from jaxnet.network.pairs import Positions, split_keys
from jaxnet.network.periods import NetworkPanel, stack_of
from jaxnet.runtime.limits import require_memory

_BYTES_A_ROW = 400


class PairSample(NamedTuple):
    """Rows of a regression, as positions in the network or in a panel's stack. An undirected pair comes once.

    `amounts` names the outcome, unless that is the link.
    """

    ego: Positions
    alter: Positions
    outcome: Float[np.ndarray, " rows"]
    data: Network | NetworkPanel
    amounts: str | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of_links(cls, data: Network | NetworkPanel) -> "PairSample":
        """Every pair whose link is observed."""
        pairs = PairList(stack_of(data))
        ego, alter = _observed(pairs)
        return cls(ego, alter, pairs.value(ego, alter), data)

    @classmethod
    def of_amounts(cls, data: Network | NetworkPanel, name: str, least: float, drop: bool) -> "PairSample":
        """Every observed pair that has a row in the tables, or takes an unlisted value."""
        net, notes = stack_of(data), list[str]()
        columns = net.pair_table.values.columns
        if (column := find_column(name, columns)) is None:
            raise FormulaError(
                f"The outcome {name!r} is not a pair column. {suggestion(name, columns)} To keep a column of the "
                f"edges table, read the network with amounts={name!r}."
            )
        if not pd.api.types.is_numeric_dtype(net.pair_table.values[column]):
            raise DataError(f"The outcome {column!r} holds text or categories. Convert it to numbers.")
        pairs = PairList(net)
        if net.pair_table.unlisted.get(column) is not None and len(net.pair_table.keys) < 2 * pairs.size:
            ego, alter = _observed(pairs)
        else:
            ego, alter = split_keys(net.pair_table.keys)
            wanted = net.directed | (ego < alter)
            if net.n_observed < net.n_pairs:
                wanted &= ~np.isnan(pairs.value(ego, alter))
            ego, alter = ego[wanted], alter[wanted]
        unlisted = net.n_observed - len(ego)
        ego, alter = np.append(ego, net.self_paired), np.append(alter, net.self_paired)

        def values(first: Positions, second: Positions) -> np.ndarray:
            return net.pair_series(column, first, second).to_numpy(float, na_value=np.nan)

        outcome = values(ego, alter)
        if not net.directed and (differ := np.abs(outcome - values(alter, ego)) > 0).any():
            raise DataError(
                f"The two directions of {net.name_pairs(ego[differ], alter[differ])} differ in {column!r}. Read "
                "the network with directed=True, or give one amount for each pair."
            )
        for fault, bad in {"missing or infinite": ~np.isfinite(outcome), "negative": outcome < least}.items():
            if bad.any():
                text = (
                    f"{column!r} is {fault} for {bad.sum():,} pairs: {net.name_pairs(ego[bad], alter[bad])}."
                )
                if not drop:
                    raise DataError(f'{text} Correct them, or leave them out with invalid="drop".')
                notes.append(Caution(f"{text} They are left out.", "invalid-amounts"))
        valid = np.isfinite(outcome) & (outcome >= least)
        if not valid.any() or not np.ptp(outcome[valid]):
            raise DataError(
                f"The outcome {column!r} does not vary, so there is nothing to explain. Check it."
            )
        if unlisted:
            # A table without zeros probably leaves them out, and a fit without them is of a selected sample.
            text = f"Left out {unlisted:,} pairs that the tables do not list. If they have no {column!r}, read the "
            text += f"network with unlisted={{{column!r}: 0}}."
            notes.append(
                warn(text, "unlisted-amounts") if outcome.all() else Caution(text, "unlisted-amounts")
            )
        return cls(ego[valid], alter[valid], outcome[valid], data, column, tuple(notes))

    @property
    def panel(self) -> NetworkPanel | None:
        """The data, if they have periods."""
        return self.data if isinstance(self.data, NetworkPanel) else None

    @property
    def members(self) -> Int[np.ndarray, " n"]:
        """Who each position is, in a numbering that all periods share."""
        return np.arange(stack_of(self.data).n_nodes) if self.panel is None else self.panel.members


def _observed(pairs: PairList) -> tuple[Positions, Positions]:
    task = f"A list of {pairs.net.n_observed:,} pairs"
    require_memory(_BYTES_A_ROW * float(pairs.net.n_observed), task, "Use fewer nodes, or smaller groups.")
    ego, alter = np.hstack(list(pairs.observed()))
    return ego, alter
