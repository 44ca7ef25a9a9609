"""Text that differs only in how it was typed."""

import pandas as pd

from jaxnet.errors import listing, warn


def without_case_or_spaces(texts: pd.Index) -> pd.Index:
    """The same for `Catholic` and ` catholic.`, and for full-width letters."""
    return texts.str.normalize("NFKC").str.lower().str.replace(r"\s|\.$", "", regex=True)


def without_decoration(ids: pd.Index) -> pd.Index:
    """The same for `Ann` and `ann`, and for `1007`, `001007`, `1,007` and `1007.0`."""
    plain = without_case_or_spaces(ids)
    number = plain.str.fullmatch("['+]?[0-9][0-9.,']*")
    digits = plain[number].str.replace(r"^['+]?0*|[.,]0{1,2}$", "", regex=True)
    digits = digits.str.replace(r"[.,']([0-9]{3})", r"\1", regex=True).str.replace(
        r"(\.[1-9])0$", r"\1", regex=True
    )
    values = plain.to_numpy(copy=True)
    values[number] = digits
    return pd.Index(values, dtype=plain.dtype)


def look_alikes(texts: pd.Index, keys: pd.Index) -> list[tuple[str, ...]]:
    """The sets of distinct texts that share a key."""
    shared = keys.duplicated(keep=False)
    return [tuple(alike) for alike in texts[shared].groupby(keys[shared]).values()] if shared.any() else []


def check_categories(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The table with blank text as missing, and warnings about categories that differ by case or spaces."""
    notes = []
    frame = frame.copy(deep=False)
    for name, column in frame.items():
        if pd.api.types.is_numeric_dtype(column):
            continue
        if pd.api.types.infer_dtype(column) not in ("string", "categorical"):
            continue
        texts = pd.Index(column.dropna().unique().tolist())
        if texts.inferred_type != "string":
            continue
        keys = without_case_or_spaces(texts)
        if (blank := texts.str.strip() == "").any():
            frame[name] = column.mask(column.isin(texts[blank]))
        if alike := look_alikes(texts[~blank], keys[~blank]):
            notes.append(
                warn(
                    f"Categories of {name!r} differ only by case or spaces, and were kept apart: {listing(alike)}. "
                    "If they mean the same, write them in one way.",
                    "categories-alike",
                )
            )
    return frame, notes
