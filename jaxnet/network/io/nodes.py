"""The table of nodes: read from its rows, or made from the ids that other tables name."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, listing, warn
from jaxnet.network.columns import find_column
from jaxnet.network.io.ids import clean_ids, distinct_ids, doubts_about, spelled_out
from jaxnet.network.io.spelling import check_categories
from jaxnet.network.io.tables import Rows


def node_frame(rows: Rows, id: str) -> tuple[pd.DataFrame, list[str]]:
    """The table with its ids as the index and the first column, and notes on doubtful cells."""
    column = rows.column(id, "id")
    ids = spelled_out(clean_ids(column, rows.role))
    if not ids.is_unique:
        repeats = ids.duplicated()
        raise DataError(
            f"The {rows.role} table repeats the ids {listing(ids[repeats].unique())} (first in row "
            f"{column.index[repeats][0]}). Keep one row each. If ids start again in each group, name that column "
            "in group=, and have it in every table."
        )
    frame = rows.frame.drop(columns=column.name).set_axis(ids)
    if "id" in frame.columns:
        if not np.array_equal(frame["id"], ids):
            name = next(
                name for count in itertools.count(1) if (name := "id" + "_attribute" * count) not in frame
            )
            rows = replace(
                rows,
                notes=(*rows.notes, f"The ids are those in {id!r}, and the column 'id' became {name!r}."),
            )
            frame = frame.rename(columns={"id": name})
        frame = frame.drop(columns="id", errors="ignore")
    frame, notes = check_categories(frame)
    doubts = doubts_about(ids) or _doubts_about_footer(frame)
    frame.insert(0, "id", ids)
    return frame, [*rows.notes, *doubts, *notes]


def restarts(rows: Rows, id: str, group: str | None, others: list[Rows]) -> bool:
    """Whether ids start again in each group, and every table says which group it means."""
    if group is None or any(find_column(group, each.frame.columns) is None for each in (rows, *others)):
        return False
    return not rows.column(id, "id").is_unique


def joined_ids(groups: pd.Series, ids: pd.Index) -> pd.Series:
    """Ids such as `north:12`."""
    names = [spelled_out(each).map(str) for each in (clean_ids(groups, "given"), ids)]
    return pd.Series(names[0] + ":" + names[1], groups.index, name="id")


def with_group_ids(rows: Rows, id: str, group: str) -> Rows:
    """The nodes with each id joined to its group's name, and the old one in `id_in_group`."""
    column = rows.column(id, "id")
    joined = joined_ids(rows.column(group, "group"), clean_ids(column, rows.role))
    note = f"Ids start again in each {group!r}, so they became such as {joined.iloc[0]!r}. See 'id_in_group'."
    return Rows(
        rows.frame.assign(**{str(column.name): joined, "id_in_group": column}), rows.role, (*rows.notes, note)
    )


def _doubts_about_footer(attributes: pd.DataFrame) -> list[str]:
    """A remark below the table reads as a node with no attributes, and an id longer than any other."""
    ids = attributes.index
    if ids.inferred_type != "string" or not attributes.size or attributes.iloc[-1].notna().any():
        return []
    if len(ids[-1]) <= ids[:-1].str.len().max() and any(letter.isalnum() for letter in ids[-1]):
        return []
    return [
        warn(
            f"Took {ids[-1]!r}, alone in the last row, for the id of a node. Remove it if it is not one.",
            "doubtful-ids",
        )
    ]


def nodes_named_by(columns: list[pd.Index]) -> tuple[pd.DataFrame, list[str]]:
    """A table without attributes, of every id in these columns, sorted."""
    named = [distinct_ids(column) for column in columns if len(column)] or [pd.Index([], dtype=np.int64)]
    if len({ids.dtype for ids in named}) > 1:
        named = [ids.map(str) for ids in named]
    ids = named[0].append(named[1:]).unique().sort_values()
    return pd.DataFrame({"id": ids}, index=ids), doubts_about(ids)
