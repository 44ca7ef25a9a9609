"""Standard errors, p-values and intervals, one row for each estimate."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxnet.errors import FormulaError, suggestion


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
    estimate: pd.Series, se: pd.Series | np.ndarray, level: float = 0.95, df: float | None = None
) -> pd.DataFrame:
    """Estimates with standard errors, two-sided p-values and confidence limits, one row each.

    The ratio `z` is referred to Student's t with `df`, and otherwise to the normal.
    """
    margin = critical_value(level, df) * se
    z = estimate / se
    columns = {
        "estimate": estimate,
        "se": se,
        "z": z,
        "p_value": 2 * (special.ndtr(-np.abs(z)) if df is None else special.stdtr(df, -np.abs(z))),
        "lower": estimate - margin,
        "upper": estimate + margin,
    }
    return pd.DataFrame(columns, index=estimate.index)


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
    """Standard errors of m functions of the estimates, given their Jacobian."""
    return np.sqrt(np.maximum(np.einsum("ip,pq,iq->i", jacobian, vcov, jacobian), 0))
