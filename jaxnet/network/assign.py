"""Copies of a network with other attributes or pair covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxnet.errors import DataError, listing
from jaxnet.network.data import Net, NetworkData, PairTable
from jaxnet.network.labels import GuardedNodes, as_answers, labels_of
from jaxnet.network.pairs import Positions, find_keys, pair_keys, split_keys
from jaxnet.network.selection import doubt_index, within_groups
from jaxnet.runtime.limits import require_memory


def assign(net: Net, columns: Mapping[str, Any]) -> Net:
    """See `Network.assign`."""
    if "id" in columns:
        raise DataError("assign() cannot change the ids. Rename them in the tables, and read those again.")
    nodes = net.nodes.copy()
    for name, value in columns.items():
        old, nodes[name] = nodes.get(name), per_node(value, nodes, name)
        if old is not None and labels_of(old) and not labels_of(answers := as_answers(old)):
            # 1 and 0 for a column of yes and no mean those, so that a scenario keeps the fit's categories.
            words = dict(zip(answers, old, strict=True))
            if nodes[name].isin([key for key in (0, 1) if key in words]).all():
                nodes[name] = nodes[name].astype(int).map(words).astype(old.dtype)
    changed = replace(net, nodes=nodes)
    return within_groups(changed) if net.group in columns else changed


def per_node(value: Any, nodes: pd.DataFrame, name: str) -> Any:
    """A value as `Network.assign` takes it, ready to be a column of `nodes`."""
    ids, value = nodes.index, value(GuardedNodes(nodes)) if callable(value) else value
    if isinstance(value, Mapping | pd.Series):
        if isinstance(value, pd.Series):
            doubt_index(value.index, ids, repr(name))
        value = pd.Series(value)
        if not value.index.is_unique:
            repeated = value.index[value.index.duplicated()].unique()
            raise DataError(f"The values of {name!r} repeat the ids {listing(repeated)}. Keep one for each.")
        if len(absent := ids[~ids.isin(value.index)]):
            raise DataError(
                f"The values of {name!r} join by id, and there is none for nodes {listing(absent)}. Index them "
                "by every node's id, or give an array in the order of net.nodes."
            )
        return value.reindex(ids)
    if np.ndim(value) == 0:
        return _scalar(value)
    if np.shape(value) != (len(ids),):
        raise DataError(
            f"{name!r} has shape {np.shape(value)}. Give one value for each of {len(ids):,} nodes."
        )
    return value if isinstance(value, list | pd.api.extensions.ExtensionArray) else np.array(value)


def assign_pairs(net: Net, columns: Mapping[str, Any]) -> Net:
    """See `Network.assign_pairs`."""
    for name, value in columns.items():
        if name in ("source", "target"):
            raise DataError(f"{name!r} names one end of a pair. Give the pair covariate another name.")
        pairs = net.pair_table
        if callable(value):
            name = net.pair_column(name)
            listed, rest = _transformed(net, name, value)
        elif sparse.issparse(value):
            matrix = sparse.csr_array(_square(net, name, value))
            ego, alter = matrix.nonzero()
            pairs = _listing(
                net, pair_keys(ego, alter)[(ego != alter) & (net.group_codes[ego] == net.group_codes[alter])]
            )
            listed, rest = matrix[split_keys(pairs.keys)] if len(pairs.keys) else np.empty(0), 0
        elif np.ndim(value) == 0:
            listed = rest = _scalar(value)
        else:
            matrix = _square(net, name, value)
            pairs = _listing_all_pairs(net)
            listed, rest = matrix[split_keys(pairs.keys)], None
        values = pairs.values.reindex(pd.RangeIndex(len(pairs.keys)))
        values[name] = listed
        unlisted = {
            column: each for column, each in {**pairs.unlisted, name: rest}.items() if each is not None
        }
        net = replace(net, _pairs=PairTable(pairs.keys, values, unlisted))
    return net


def with_pair_column(net: Net, name: str, values: np.ndarray) -> Net:
    """A copy with a pair covariate whose values are laid out as `listed_then_unlisted` gives them."""
    pairs = net.pair_table
    listed = pairs.values.assign(**{name: values[: len(pairs.keys)]})
    rest = {name: values[-1].item()} if len(values) > len(pairs.keys) else {}
    return replace(net, _pairs=PairTable(pairs.keys, listed, {**pairs.unlisted, **rest}))


def _transformed(net: NetworkData, name: str, function: Any) -> tuple[pd.Series, Any]:
    """The function's values on the listed pairs, and on the unlisted ones if they have a value."""
    has_rest = net.pair_table.unlisted.get(name) is not None
    column = net.listed_then_unlisted(name) if has_rest else net.pair_table.values[name]
    result = function(column.copy())
    if np.ndim(result) and np.shape(result) != column.shape:
        raise DataError(
            f"The function for {name!r} changed the column's length. Return one value for each row."
        )
    result = pd.Series(result if isinstance(result, pd.Series) else np.asarray(result)[()], column.index)
    return (result.iloc[:-1], _scalar(result.iloc[-1])) if has_rest else (result, None)


def _square(net: NetworkData, name: str, value: Any) -> Any:
    ids = net.nodes.index
    if isinstance(value, pd.DataFrame):
        if len(absent := ids[~(ids.isin(value.index) & ids.isin(value.columns))]):
            raise DataError(
                f"The matrix for {name!r} joins by id, and lacks a row or column for nodes {listing(absent)}. "
                "Label both by id, or give an array in the order of net.nodes."
            )
        doubt_index(value.index, ids, repr(name))
        value = value.loc[ids, ids]
    if np.shape(value) != (len(ids), len(ids)):
        raise DataError(
            f"{name!r} has shape {np.shape(value)}. Give one value for all pairs, a function of the column, "
            f"or a {len(ids)} x {len(ids)} matrix."
        )
    return value if sparse.issparse(value) else np.asarray(value)


def _listing_all_pairs(net: NetworkData) -> PairTable:
    columns = net.pair_table.values.columns
    needed = (64.0 + 16 * len(columns)) * np.sum(net.group_sizes.astype(float) ** 2)
    require_memory(needed, "A covariate for every pair", "List the unusual pairs in dyads=, with unlisted=.")
    return _listing(net, pair_keys(*net.all_pairs()))


def _listing(net: NetworkData, keys: Positions) -> PairTable:
    """The pair covariates, with rows for these pairs too."""
    table, keys = net.pair_table, np.union1d(net.pair_table.keys, keys)
    rows = find_keys(table.keys, keys)
    values = {column: net.listed_then_unlisted(column).array[rows] for column in table.values.columns}
    return PairTable(keys, pd.DataFrame(values), table.unlisted)


def mirror_pairs(net: Net, columns: Sequence[str]) -> Net:
    """See `Network.mirror_pairs`."""
    own = net.pair_table
    pairs = _listing(net, pair_keys(*split_keys(own.keys)[::-1]))
    reverse = find_keys(own.keys, pair_keys(*split_keys(pairs.keys)[::-1]))
    for column in [net.pair_column(name) for name in columns] or own.values.columns:
        unstated = (find_keys(own.keys, pairs.keys) < 0) | pairs.values[column].isna().to_numpy()
        pairs.values[column] = pairs.values[column].mask(
            unstated & (reverse >= 0), own.values[column].to_numpy()[reverse]
        )
    notes = tuple(note for note in net.notes if getattr(note, "code", "") != "dyads-one-way")
    return replace(net, _pairs=pairs, notes=notes)


def _scalar(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value
