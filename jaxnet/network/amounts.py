"""Keep what the reader of links leaves behind: the other columns of the edges table, and self-pairs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, listing
from jaxnet.network.assign import assign_pairs
from jaxnet.network.columns import find_column
from jaxnet.network.data import Net, NetworkData, PairTable
from jaxnet.network.io.covariates import pair_table
from jaxnet.network.io.ids import clean_ids, locate
from jaxnet.network.io.tables import Rows, Table, read_table
from jaxnet.network.pairs import find_keys


def read_amounts(
    read: Callable[..., Net],
    edges: Table,
    nodes: Table | None,
    dyads: Table | None,
    *,
    amounts: str | None,
    self_pairs: bool,
    **options: Any,
) -> Net:
    """`read` with these options, and the edges' columns as pair columns, unless `dyads` has them too."""
    ends = [options["source"], options["target"]]
    links = read_table(edges, "edges", ends)
    pairs = None if dyads is None else read_table(dyads, "dyads", ends)
    taken = [*ends, *([] if pairs is None else pairs.frame.columns)]
    columns = [name for name in links.frame.columns if find_column(name, taken) is None]
    unlisted = options["unlisted"]
    own_unlisted = dict.fromkeys(columns, unlisted)
    if isinstance(unlisted, Mapping):
        own_unlisted = {find_column(name, columns): value for name, value in unlisted.items()}
        if pairs is not None:
            options["unlisted"] = {
                name: value for name, value in unlisted.items() if not find_column(name, columns)
            }
    own_unlisted = {name: value for name, value in own_unlisted.items() if name and value is not None}
    if amounts is not None:
        amounts = links.column(amounts, "amounts").name
        if amounts not in columns:
            raise DataError(
                f"The edges and the dyads both have the amounts {amounts!r}. Keep them in one table."
            )
        options["link"] = options["link"] or f"`{amounts}` != 0"
        if options["omitted"] in (None, "absent"):
            own_unlisted.setdefault(amounts, 0)

    def others(table: Rows) -> Rows:
        source, target = _ends(table, ends)
        return table.where(source.astype(str) != target.astype(str)) if self_pairs else table

    net = read(others(links), nodes, pairs and others(pairs), **options)
    source, target = (locate(net.nodes.index, end, "edges")[0] for end in _ends(links, ends))
    kept = (source >= 0) & (target >= 0) & (source != target)
    table, notes = pair_table(net, source[kept], target[kept], links.frame.loc[kept, columns], own_unlisted)
    table = _joined(net, [net.pair_table, table] if columns else [net.pair_table])
    own = None
    if self_pairs:
        parts = [_own_rows(net, each, ends) for each in (pairs, links) if each is not None]
        ids = parts[0].index.union(parts[-1].index, sort=False)
        found = {name: part[name] for part in parts[::-1] for name in part.columns}
        own = pd.DataFrame(
            {name: _extended(column, ids, table.unlisted.get(name)) for name, column in found.items()}
        )
    return replace(net, _pairs=table, notes=(*net.notes, *notes), self_pairs=own)


def assign_with_self_pairs(net: Net, columns: Mapping[str, Any]) -> Net:
    """`assign_pairs` where self-pairs are kept. A function sees those first, and a matrix gives its diagonal."""
    for name, value in columns.items():
        net = _assigned(net, name, value)
    return net


def _assigned(net: Net, name: str, value: Any) -> Net:
    assert net.self_pairs is not None
    own = net.self_pairs.loc[net.nodes.index[net.self_paired]].copy()

    def on_both(column: pd.Series) -> Any:
        both = pd.concat([own[net.pair_column(name)], column], ignore_index=True)
        result = pd.Series(value(both), both.index).array
        own[net.pair_column(name)] = result[: len(own)]
        return result[len(own) :]

    changed = assign_pairs(net, {name: on_both if callable(value) else value})
    if isinstance(value, pd.DataFrame):
        own[name] = np.diagonal(value.loc[own.index, own.index])
    elif not callable(value):
        own[name] = np.diagonal(value)[net.self_paired] if np.ndim(value) else value
    return replace(changed, self_pairs=own)


def _extended(column: pd.Series, ids: pd.Index, unlisted: Any) -> pd.Series:
    extended = column.reindex(ids)
    return extended if unlisted is None else extended.where(ids.isin(column.index), unlisted)


def _ends(table: Rows, ends: list[str]) -> list[pd.Index]:
    return [clean_ids(table.column(*end), table.role) for end in zip(ends, ["source", "target"], strict=True)]


def _joined(net: NetworkData, tables: list[PairTable]) -> PairTable:
    """The columns of several tables, on the pairs that any of them lists."""
    keys, values = np.unique(np.concatenate([table.keys for table in tables])), dict[str, Any]()
    for table in tables:
        rows, alone = find_keys(table.keys, keys), replace(net, _pairs=table)
        values |= {name: alone.listed_then_unlisted(name).array[rows] for name in table.values.columns}
    unlisted = {name: value for table in tables for name, value in table.unlisted.items()}
    return PairTable(keys, pd.DataFrame(values, pd.RangeIndex(len(keys))), unlisted)


def _own_rows(net: NetworkData, table: Rows, ends: list[str]) -> pd.DataFrame:
    """The rows that pair a node with itself, by its id."""
    source, target = (locate(net.nodes.index, end, table.role)[0] for end in _ends(table, ends))
    own = (source == target) & (source >= 0)
    frame = table.frame[own].drop(columns=[find_column(end, table.frame.columns) for end in ends])
    if not (ids := net.nodes.index[source[own]]).is_unique:
        raise DataError(
            f"The {table.role} table repeats the self-pairs of {listing(ids[ids.duplicated()])}. Keep one."
        )
    return frame.set_axis(ids)
