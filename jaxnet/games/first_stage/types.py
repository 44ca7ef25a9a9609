"""The columns by which pairs count as alike."""

import re
from collections.abc import Sequence

import pandas as pd

from jaxnet.errors import FormulaError, suggestion
from jaxnet.games.first_stage.smoothing import Smoothing
from jaxnet.games.specification import GameModel
from jaxnet.network import Network
from jaxnet.network.assign import with_pair_column
from jaxnet.network.columns import find_column

_BINNED = re.compile(r"(.+) in ([1-9]\d*) bins")


def has_many_values(column: pd.Series) -> bool:
    """Whether the column is continuous, in effect: a number that few rows share."""
    return pd.api.types.is_numeric_dtype(column) and column.nunique() > max(min(len(column) / 4, 100), 4)


def with_bins(net: Network, types: Sequence[str]) -> Network:
    """The network with a column for each type such as `"wealth in 4 bins"`, cut at its quantiles."""
    for name in types:
        found = _BINNED.fullmatch(name) if isinstance(name, str) else None
        if found and find_column(name, [*net.nodes, *net.pair_table.values]) is None:
            of_nodes = find_column(found[1], net.pair_table.values.columns) is None
            values = net.attribute(found[1]) if of_nodes else net.listed_then_unlisted(found[1])
            if not pd.api.types.is_numeric_dtype(values):
                raise FormulaError(
                    f"{found[1]!r} holds categories, which need no bins. Name it alone in types=."
                )
            codes = (
                pd.qcut(values.astype(float), int(found[2]), labels=False, duplicates="drop")
                .fillna(-1)
                .to_numpy()
            )
            net = net.assign(**{name: codes}) if of_nodes else with_pair_column(net, name, codes)
    return net


def first_stage_columns(
    model: GameModel, net: Network, types: Sequence[str] | None, smoothing: Smoothing
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The node and the pair columns by which pairs count as alike, as the data spell them."""
    formula = model.formula
    if types is None:
        types = (*formula.node_columns, *formula.pair_columns)
    named = [*([types] if isinstance(types, str) else types), *smoothing.continuous, *smoothing.ordered]
    columns = dict.fromkeys(find_type_column(model, net, name) for name in named)
    if not formula.features:
        return (), ()
    return tuple(name for name, of_pairs in columns if not of_pairs), tuple(
        name for name, of_pairs in columns if of_pairs
    )


def find_type_column(model: GameModel, net: Network, name: str) -> tuple[str, bool]:
    """The column's name as the data spell it, and whether it belongs to pairs."""
    nodes, pairs = net.nodes.columns, net.pair_table.values.columns
    of_nodes, of_pairs = find_column(name, nodes), find_column(name, pairs)
    if of_nodes is None and of_pairs is None:
        raise FormulaError(
            f"The first stage names the unknown column {name!r}. {suggestion(name, [*nodes, *pairs])}"
        )
    if of_nodes is None or of_pairs in map(net.pair_column, model.formula.pair_columns):
        return of_pairs, True
    return of_nodes, False
