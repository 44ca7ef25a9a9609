"""From rows of a dyads table to pair covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, suggestion, warn
from jaxnet.network.columns import find_column
from jaxnet.network.data import NetworkData, PairTable
from jaxnet.network.pairs import Positions, find_keys, first_of_runs, pair_keys, split_keys


def pair_table(
    net: NetworkData, source: Positions, target: Positions, values: pd.DataFrame, unlisted: Any
) -> tuple[PairTable, list[str]]:
    """Covariates for ordered pairs of `net`, with notes on the rows left out."""
    notes = []
    groups = net.group_codes
    possible = (source != target) & (groups[source] == groups[target])
    if not possible.all():
        notes.append(f"Left out {np.sum(~possible):,} dyads that pair a node with itself or span groups.")
    keys, values = _sorted(pair_keys(source, target)[possible], values[possible])

    if not (first := first_of_runs(keys)).all():
        repeats = np.flatnonzero(~first)
        if clash := _first_clash(net, keys, values, repeats, repeats - 1):
            raise DataError(f"The dyads table repeats a pair with different values of {clash}. Keep one row.")
        notes.append(
            warn(f"Counted once each of {len(repeats):,} repeated rows of the dyads table.", "repeated-rows")
        )
        keys, values = keys[first], values[first].reset_index(drop=True)

    if not net.directed:
        reverse = pair_keys(*split_keys(keys)[::-1])
        twin = find_keys(keys, reverse)
        # A blank in one direction takes the value of the other, like a row that is not there.
        values = values.where(values.notna(), values.reindex(twin).reset_index(drop=True))
        if clash := _first_clash(net, keys, values, np.flatnonzero(twin >= 0), twin[twin >= 0]):
            notes.append(
                warn(
                    f"The two directions of a pair differ in {clash}; each keeps its own value.",
                    "directions-differ",
                )
            )
        keys, values = _sorted(
            np.concatenate([keys, reverse[twin < 0]]), pd.concat([values, values[twin < 0]])
        )
    return PairTable(keys, values, _unlisted_by_column(unlisted, values.columns)), notes


def _sorted(keys: Positions, values: pd.DataFrame) -> tuple[Positions, pd.DataFrame]:
    order = np.argsort(keys, kind="stable")
    return keys[order], values.iloc[order].reset_index(drop=True)


def _first_clash(
    net: NetworkData, keys: Positions, values: pd.DataFrame, rows: Positions, twins: Positions
) -> str:
    """The first column in which `rows` differ from their `twins`, with examples, or an empty string."""
    for column in values.columns:
        codes = pd.factorize(values[column])[0]
        if len(differing := rows[codes[rows] != codes[twins]]):
            return f"{column!r}, as for {net.name_pairs(*split_keys(keys[differing]))}"
    return ""


def _unlisted_by_column(unlisted: Any, columns: pd.Index) -> dict[str, Any]:
    if not isinstance(unlisted, Mapping):
        return {} if unlisted is None else dict.fromkeys(columns, unlisted)
    for column in unlisted:
        if find_column(column, columns) is None:
            raise DataError(
                f"unlisted= names {column!r}, which the dyads table lacks. {suggestion(column, columns)}"
            )
    return {find_column(column, columns): value for column, value in unlisted.items()}
