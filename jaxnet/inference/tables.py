"""Standard errors, p-values and intervals, one row for each estimate."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxnet.errors import FormulaError, suggestion

_COLUMNS = ["estimate", "se", "z", "p_value", "lower", "upper"]


def tail_probability(level: float) -> float:
    """The probability on each side of an interval at this level."""
    if not 0 < level < 1:
        raise FormulaError(f"level={level!r} is not a probability. For a 95% interval give 0.95.")
    return (1 - level) / 2


def critical_value(level: float, df: float | None = None) -> float:
    """Half an interval's width in standard errors: by Student's t with `df`, and otherwise by the normal."""
    tail = tail_probability(level)
    return -float(special.ndtri(tail) if df is None else special.stdtrit(df, tail))


def inference_table(
    estimate: pd.Series, se: pd.Series | np.ndarray, level: float = 0.95, df: Any = None
) -> pd.DataFrame:
    """Estimates with standard errors, two-sided p-values and confidence limits, one row each.

    The ratio `z` is referred to Student's t with `df`, which may differ by row, and otherwise to the normal. With
    less than one degree of freedom nothing is rejected.
    """
    values, errors = estimate.to_numpy(float), np.asarray(se, float)
    df = np.broadcast_to(np.asarray(np.inf if df is None else df, float), values.shape)
    with np.errstate(all="ignore"):
        z = np.where(df < 1, 0, values / errors)
        margin = np.where(df < 1, np.inf, -special.stdtrit(df, tail_probability(level)) * errors)
    columns = [values, errors, z, 2 * special.stdtr(df, -np.abs(z)), values - margin, values + margin]
    return pd.DataFrame(np.column_stack(columns), estimate.index, _COLUMNS)


def combined_df(
    jacobian: Float[np.ndarray, "m p"], vcov: Float[np.ndarray, "p p"], df: np.ndarray
) -> np.ndarray:
    """Satterthwaite's degrees of freedom for m functions of estimates that have their own, and never below those."""
    parts = jacobian**2 * vcov.diagonal()
    with np.errstate(all="ignore"):
        combined = np.nan_to_num(
            delta_method(jacobian, vcov) ** 4 / np.sum(parts**2 / df, axis=1), nan=np.inf
        )
    return np.maximum(combined, np.where(parts > 0, df, np.inf).min(axis=1))


def chosen_terms(terms: str | Iterable[str], known: Sequence[str]) -> list[str]:
    """The coefficients that the user asked for, each once, all of them known."""
    chosen = [terms] if isinstance(terms, str) else list(dict.fromkeys(terms))
    if not chosen:
        raise FormulaError("The list of terms is empty. Name at least one coefficient.")
    for term in chosen:
        if term not in known:
            raise FormulaError(f"There is no coefficient {term!r}. {suggestion(term, known)}")
    return chosen


def delta_method(jacobian: Float[np.ndarray, "m p"], vcov: Float[np.ndarray, "p p"]) -> np.ndarray:
    """Standard errors of m functions of the estimates: infinite if they move with one that is not identified."""
    unknown = np.isinf(np.diagonal(vcov))
    variance = np.einsum("ip,pq,iq->i", jacobian, np.where(np.isinf(vcov), 0, vcov), jacobian)
    return np.where(jacobian[:, unknown].any(axis=1), np.inf, np.sqrt(np.maximum(variance, 0)))
