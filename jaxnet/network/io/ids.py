"""Node ids: made uniform across tables, and joined to positions, never merging or splitting any in silence."""

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, listing, warn
from jaxnet.network.io.files.values import spelled_as_digits
from jaxnet.network.io.spelling import look_alikes, without_decoration
from jaxnet.network.pairs import Positions

_ZERO_DECIMALS = r"^(-?[0-9]+)[.,]0+$"
_SCIENTIFIC = r"[0-9](?:[.,][0-9]+)?[eE]\+[0-9]+"


def clean_ids(values: pd.Series, role: str) -> pd.Index:
    """A column of ids as integers, or as categories of trimmed text, each of which is looked at only once."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i":
        return pd.Index(values.to_numpy(dtype=np.int64), copy=False)
    codes, distinct = pd.factorize(values)
    distinct = _uniform(pd.Index(np.asarray(distinct), tupleize_cols=False), values.name, role)
    blank = np.append(distinct == "", True)[codes]  # a missing value has the code -1
    if blank.any():
        raise DataError(
            f"The {role} table has no {values.name!r} in rows {listing(values.index[blank].unique())}. "
            "Fill in the ids, or remove the rows."
        )
    merged, distinct = pd.factorize(distinct)
    return pd.CategoricalIndex(pd.Categorical.from_codes(merged[codes], distinct))


def distinct_ids(ids: pd.Index) -> pd.Index:
    """Each of the ids from `clean_ids` once."""
    return ids.categories if isinstance(ids, pd.CategoricalIndex) else ids.unique()


def spelled_out(ids: pd.Index) -> pd.Index:
    """The ids from `clean_ids` as a plain index."""
    return ids.categories[ids.codes] if isinstance(ids, pd.CategoricalIndex) else ids


def _uniform(ids: pd.Index, column: object, role: str) -> pd.Index:
    """Integers, text, or other objects such as tuples. A whole float is the integer that it stands for."""
    if not len(ids):
        return ids.astype(np.int64)
    if ids.dtype.kind == "f" and (np.abs(ids) < _exact_below(ids.dtype)).all() and (ids % 1 == 0).all():
        return ids.astype(np.int64)
    if ids.inferred_type == "integer" and max(int(ids.max()), -int(ids.min())) < 2**63:
        return ids.astype(np.int64)
    if ids.inferred_type != "string":
        items = ids.to_numpy()
        if not all(isinstance(item, str | int | float | np.number) for item in items):
            return ids
        ids = pd.Index([_as_text(item) for item in items])
    ids = spelled_as_digits(ids.str.strip())
    if len(rounded := ids[ids.str.fullmatch(_SCIENTIFIC)]):
        raise DataError(
            f"The ids in {column!r} of the {role} table were kept as floating-point numbers, and may have lost "
            f"digits: {listing(rounded)}. Take them from their source again, as text or integers."
        )
    return ids


def _exact_below(dtype: np.dtype | type) -> float:
    return 2.0 ** (np.finfo(dtype).nmant + 1)


def _as_text(item: str | float | np.number) -> str:
    if not isinstance(item, float | np.floating):
        return str(item)
    if abs(float(item)) >= _exact_below(type(item)):
        return f"{item:.15e}"
    return str(int(item)) if item % 1 == 0 else str(item)


def locate(ids: pd.Index, wanted: pd.Index, role: str) -> tuple[Positions, list[str]]:
    """Where each wanted id stands among the nodes, or -1 for an outsider, with a note if 7.0 was read as 7."""
    if isinstance(wanted, pd.CategoricalIndex):
        found, notes = locate(ids, wanted.categories, role)
        return found[wanted.codes], notes
    if ids.dtype != wanted.dtype:
        ids, wanted = ids.map(str), wanted.map(str)
    found = _positions(ids, wanted)
    if found.min(initial=0) >= 0 or not len(ids) or {ids.inferred_type, wanted.inferred_type} != {"string"}:
        return found, []

    notes = []
    bare = ids.str.replace(_ZERO_DECIMALS, r"\1", regex=True)
    if bare.is_unique:  # a column that once held a blank is often saved with decimals
        again = bare.get_indexer(wanted.str.replace(_ZERO_DECIMALS, r"\1", regex=True))
        if (mended := (found < 0) & (again >= 0)).any():
            example = f"{wanted[mended][0]!r} as the node {ids[again[mended][0]]!r}"
            notes.append(
                warn(
                    f"Read ids in the {role} table without their zero decimals, such as {example}.",
                    "ids-respelt",
                )
            )
            found = np.where(mended, again, found)

    unknown, known = wanted[found < 0].unique(), without_decoration(ids)
    if (alike := (plain := without_decoration(unknown)).isin(known)).any():
        twin = ids[known == plain[alike][0]][0]
        raise DataError(
            f"The {role} table names unknown nodes that look like known ones: {listing(unknown[alike])}. "
            f"Is {unknown[alike][0]!r} the node {twin!r}? Write each id in one way in every table."
        )
    return found, notes


def _positions(ids: pd.Index, wanted: pd.Index) -> Positions:
    """`get_indexer`. Whole numbers with few gaps index a table instead, which stays in the cache."""
    if not (ids.dtype == np.int64 and len(ids) and len(wanted)):
        return ids.get_indexer(wanted)
    low, high = int(min(ids.min(), wanted.min())), int(max(ids.max(), wanted.max()))
    if high - low > 8 * len(ids):
        return ids.get_indexer(wanted)
    low = 0 if 0 < low < len(ids) else low  # which spares a pass over the wanted ids
    table = np.full(high - low + 1, -1, dtype=np.int32)
    table[ids.to_numpy() - low] = np.arange(len(ids))
    return table.take(wanted.to_numpy() - low if low else wanted.to_numpy()).astype(np.int64)


def doubts_about(ids: pd.Index) -> list[str]:
    """Warnings about distinct ids that may be one node, or no node at all."""
    if ids.inferred_type != "string":
        return []
    notes = []
    if alike := look_alikes(ids, without_decoration(ids)):
        notes.append(
            warn(
                f"Kept apart ids that look alike: {listing(alike)}. If they are one node, write them in one way.",
                "doubtful-ids",
            )
        )
    words = ~ids.str.contains("[0-9]")
    strays = ids.str.fullmatch(r"(?i)(grand |sub-?)?(total|sum)s?:?|(sources?|notes?):.*") | ids.str.contains(
        "\n"
    )
    if words.sum() <= 2 < np.sum(~words) and ids[~words].str.isdigit().all():
        strays = words
    if strays.any():
        notes.append(
            warn(
                f"Took {listing(ids[strays])} for the ids of nodes. Remove any row that is not one.",
                "doubtful-ids",
            )
        )
    return notes
