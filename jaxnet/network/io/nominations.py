"""Nomination lists: one row for each person, and one column for each friend that they named."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, check_count, listing, suggestion, warn
from jaxnet.network.data import Net
from jaxnet.network.io.files.file import as_file
from jaxnet.network.io.files.values import is_missing
from jaxnet.network.io.ids import clean_ids, locate
from jaxnet.network.io.nodes import joined_ids, node_frame, restarts, with_group_ids
from jaxnet.network.io.tables import Rows, Table, matching, read_table


def from_nominations(
    read: Callable[..., Net],
    table: Table,
    nodes: Table | None,
    friends: str | Sequence[str],
    cap: int | str | None,
    *,
    id: str = "id",
    **options: Any,
) -> Net:
    """See `Network.from_nominations`. `read` is `read_network`."""
    patterns = [friends] if isinstance(friends, str) else list(friends)
    rows = read_table(table, "nominations", [id], patterns)
    people = rows.column(id, "id")
    others = rows.frame.columns.drop(people.name)
    for pattern in patterns or ["friends"]:
        if not matching([pattern], others):
            raise DataError(
                f"The nominations table has no column {pattern!r}. {suggestion(pattern, others)} Give friends= a "
                "list of columns, or a pattern such as 'friend*'."
            )
    columns = matching(patterns, others)

    for column in columns:
        if pd.api.types.is_float_dtype(rows.frame[column]):  # refuses those too coarse to hold an id
            clean_ids(rows.frame[column].dropna(), "nominations")
    named = pd.concat([rows.frame[column].dropna().astype(object) for column in columns]).sort_index(
        kind="stable"
    )
    own = replace(rows, frame=rows.frame.drop(columns=columns))
    listed = own if nodes is None else read_table(nodes, "nodes", [id])
    # NA is a blank, unless somebody has that id.
    written = pd.Index(named.map(_as_written), dtype=object)
    file = as_file(table)
    if file is not None and isinstance(file.missing, Mapping):
        file = None  # codes by column are about attributes
    named = named[~is_missing(written, file) | written.isin(listed.column(id, "id").map(str))]
    if restarts(listed, id, group := options.get("group"), [own]) and group:
        named = joined_ids(own.column(group, "group").loc[named.index], clean_ids(named, "nominations"))
        own, listed = (with_group_ids(each, id, group) for each in (own, listed))
        people = own.column(id, "id")

    everyone, notes = node_frame(own, id)
    if nodes is not None:
        everyone, more = node_frame(listed, id)
        notes += more + _without_a_row(everyone.index, people)
    ends = {options.get("source", "source"): people.loc[named.index], options.get("target", "target"): named}
    edges = pd.DataFrame({name: end.array for name, end in ends.items()}, index=named.index)
    net = read(Rows(edges, "nominations"), everyone, **options)
    cap = len(columns) if cap == "columns" else cap
    if cap is not None:
        check_count("cap", cap)
        if len(over := (counts := edges.drop_duplicates().iloc[:, 0].value_counts()).index[counts > cap]):
            raise DataError(
                f"The nodes {listing(over)} named more than cap={cap}. Raise it, or give cap=None."
            )
    return replace(net, notes=tuple(dict.fromkeys([*notes, *net.notes])), cap=int(cap) if cap else None)


def _as_written(cell: object) -> str:
    return str(cell).strip().removesuffix(".0")


def _without_a_row(ids: pd.Index, people: pd.Series) -> list[str]:
    found, notes = locate(ids, clean_ids(people, "nominations"), "nominations")
    if len(silent := ids[np.setdiff1d(np.arange(len(ids)), found)]):
        notes.append(
            warn(
                f"{len(silent):,} nodes have no row of nominations, and count as naming nobody: {listing(silent)}. "
                "If they were not asked, say so with net.mark_surveyed(...).",
                "silent-nodes",
            )
        )
    return notes
