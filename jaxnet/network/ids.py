"""Node ids: made uniform across tables, and joined to positions."""

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, listing
from jaxnet.network.pairs import Positions

_PLAIN_INTEGER = r"0|-?[1-9][0-9]{0,17}"


def clean_ids(values: pd.Series, role: str) -> pd.Index:
    """Ids as integers where that loses nothing, and otherwise as they are."""
    ids = pd.Index(values, tupleize_cols=False).rename(None)
    blank = ids.isna() if pd.api.types.is_numeric_dtype(ids) else ids.isna() | (ids == "")
    if blank.any():
        raise DataError(
            f"The {role} table has no {values.name!r} in rows {listing(np.flatnonzero(blank) + 1)}. "
            "Fill in the ids, or remove the rows."
        )
    if not len(ids) or (ids.inferred_type == "string" and ids.str.fullmatch(_PLAIN_INTEGER).all()):
        return ids.astype(np.int64)
    return ids


def positions(ids: pd.Index, wanted: pd.Index, role: str) -> Positions:
    """Where each wanted id stands among the nodes."""
    if pd.api.types.is_numeric_dtype(ids) != pd.api.types.is_numeric_dtype(wanted):
        ids, wanted = ids.astype(str), wanted.astype(str)
    found = ids.get_indexer(wanted)
    if len(found) and found.min() < 0:
        raise DataError(
            f"The {role} table names unknown nodes: {listing(wanted[found < 0].unique())} (first in row "
            f"{np.argmin(found) + 1}). Add them to the nodes table, or remove their rows."
        )
    return found
