"""From rows of an edge list to links, each counted once."""

from functools import partial

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, listing, warn
from jaxnet.network.columns import find_column, folded
from jaxnet.network.data import Links
from jaxnet.network.dropped import counted
from jaxnet.network.io.conditions import Condition, is_condition
from jaxnet.network.io.tables import Rows
from jaxnet.network.labels import ANSWERS
from jaxnet.network.pairs import Positions, first_of_runs, pair_keys, split_keys
from jaxnet.runtime.chunks import by_chunks

REPORTS = ("either", "both", "half")
_ANSWERS = {**ANSWERS, "": np.nan}
_VALUE_COLUMNS = ("link", "links", "linked", "tie", "edge", "weight", "value")
_TRADE = ("flow", "flows", "trade", "volume", "remittances", "exports", "imports")
_AMOUNTS = (*_TRADE, "amount", "count", "strength", "weights")


def links_by(link: str, rows: Rows) -> tuple[np.ndarray, bool]:
    """1, 0 and NaN from a column or a condition; and whether that picks among stacked rows."""
    if find_column(link, rows.frame.columns) is not None or not is_condition(link):
        return link_values(rows.column(link, "link")), False
    condition = Condition(link, rows)
    return condition.values, condition.selects


def link_values(column: pd.Series) -> np.ndarray:
    """A link column as 1, 0 and NaN."""
    answers = column
    if not pd.api.types.is_numeric_dtype(column):
        answers = column.astype(object).map(lambda cell: _ANSWERS.get(str(cell).strip().lower(), cell))
    values = pd.to_numeric(answers, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    wrong = answers.notna().to_numpy() & (values != 0) & (values != 1)
    if wrong.any():
        labels = " For the codes behind Stata's labels, give jn.File(path, labels=False)."
        condition = f" Or give a condition, as in link='{column.name} > 0'." * pd.api.types.is_numeric_dtype(
            column
        )
        raise DataError(
            f"The link column {column.name!r} holds {listing(column[wrong].unique())} (first in row "
            f"{column.index[np.argmax(wrong)]}). Recode it to 1 for a link, 0 for none and blank for unobserved."
            + condition
            + (labels if isinstance(column.dtype, pd.CategoricalDtype) else "")
        )
    return values


def doubts_about_values(columns: pd.DataFrame, most_pairs: bool) -> list[str]:
    """Where every row counts as a link, notes on the columns that seem to say otherwise.

    `most_pairs` says that the table lists most of the possible pairs, as one of flows does.
    """
    notes = []
    for name, column in columns.items():
        amount = pd.api.types.is_numeric_dtype(column) and column.min() == 0 and column.nunique() > 2
        if folded(name) not in (*_VALUE_COLUMNS, *_AMOUNTS) and not (most_pairs and amount):
            continue
        remedy = f"{name} > 0" if amount else name
        fact = f"Every row of the edges table counts as one link, although {name!r} holds"
        if (column.isna() | column.isin([0, False, "no", "no link"])).any():
            notes.append(
                warn(
                    f"{fact} zeros or blanks. If it says which pairs are linked, give link={remedy!r}.",
                    "doubtful-link-column",
                )
            )
        elif pd.api.types.is_numeric_dtype(column) and (column != 1).any():
            notes.append(f"{fact} other values.")
    return notes


def merge_reports(
    source: Positions,
    target: Positions,
    value: np.ndarray | None,
    ids: pd.Index,
    *,
    directed: bool,
    reports: str,
) -> tuple[Links, list[str]]:
    """Links from reports, with notes on self-links and repeats. `value=None` means that every row is a link."""
    notes = []
    if (own := source == target).any():
        named = source[own if value is None else own & (value > 0)]
        if len(named):
            notes.append(
                warn(
                    f"Left out {counted(len(named), 'self-link')}, of nodes {listing(ids[named].unique())}.",
                    "self-links",
                )
            )
        source, target, value = source[~own], target[~own], None if value is None else value[~own]

    keys = by_chunks(partial(_report_keys, directed=directed), source, target)
    if value is None:
        keys.sort()
        value = np.ones(len(keys))
    else:
        order = np.argsort(keys)
        keys, value = keys[order], value[order]

    if not (first := first_of_runs(keys)).all():
        repeats = np.flatnonzero(~first)
        code = np.nan_to_num(value, nan=-1)
        if len(clashes := repeats[code[repeats] != code[repeats - 1]]):
            raise DataError(
                f"The edges table gives different link values for the same pair: {_examples(keys[clashes], ids)}. "
                "Keep one row for each."
            )
        notes.append(
            warn(
                f"Left out {counted(len(repeats), 'repeated row')}, such as {_examples(keys[repeats], ids)}.",
                "repeated-rows",
            )
        )
        keys, value = keys[first], value[first]

    keys >>= 1
    if not directed:
        keys, value, note = _reconcile(keys, value, reports)
        notes += note
    return Links(*split_keys(keys), value).where(value != 0), notes


def unstacked(source: Positions, target: Positions, value: np.ndarray) -> np.ndarray:
    """Marks the rows that count where a condition picks among several for a pair: a link, or else a blank, or a no."""
    keys = pair_keys(source, target)
    order = np.lexsort([-np.nan_to_num(value, nan=0.5), keys])
    return np.isin(np.arange(len(keys)), order[first_of_runs(keys[order])])


def _report_keys(source: Positions, target: Positions, directed: bool) -> Positions:
    """The last bit of a key tells who reported, so that one sort brings a pair's two reports together."""
    if directed:
        return pair_keys(source, target) << 1
    return pair_keys(np.minimum(source, target), np.maximum(source, target)) << 1 | (source > target)


def _reconcile(keys: Positions, value: np.ndarray, reports: str) -> tuple[Positions, np.ndarray, list[str]]:
    """One value for each undirected pair. An unlisted report is a no; a blank one defers to the other side."""
    first = first_of_runs(keys)
    if first.all() and reports == "either":
        return keys, value, []
    second = np.flatnonzero(~first)
    one = value[first]
    other = np.where(np.isnan(one), np.nan, 0.0)
    other[second - np.arange(1, len(second) + 1)] = value[second]
    most, least = np.fmax(one, other), np.fmin(one, other)
    merged, fate = {
        "either": (most, "count as links"),
        "both": (least, "were left out"),
        "half": ((most + least) / 2, "count as half a link"),
    }[reports]
    discordant = int(np.sum(most > least))
    note = f"{discordant:,} links that only one side reported {fate} (reports={reports!r})."
    return keys[first], merged, [note] if discordant else []


def _examples(keys: Positions, ids: pd.Index) -> str:
    low, high = split_keys(keys[:3] >> 1)
    reverse = keys[:3] & 1
    return listing(
        list(zip(ids[np.where(reverse, high, low)], ids[np.where(reverse, low, high)], strict=True))
    )
