"""Large-sample inference from estimates and their variance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from jaxnet.errors import FormulaError, IdentificationError, suggestion
from jaxnet.numerics.diagnosis import collinear_columns

Hypothesis = str | Sequence[str] | Mapping[str, float]


@dataclass(frozen=True)
class WaldTest:
    """A chi-squared test of linear restrictions."""

    statistic: float
    df: int
    p_value: float

    def __str__(self) -> str:
        return f"Wald test: chi2({self.df}) = {self.statistic:.4g}, p = {self.p_value:.4g}"


def wald_test(coef: pd.Series, vcov: pd.DataFrame, hypothesis: Hypothesis) -> WaldTest:
    """Test Rθ = r by (Rθ - r)' (R V R')⁻¹ (Rθ - r). See `Fit.wald` for the ways to state it."""
    matrix, values = _restrictions(hypothesis, list(coef.index))
    variance = matrix @ vcov.to_numpy() @ matrix.T
    if collinear_columns(variance):
        raise IdentificationError(f"The restrictions in {hypothesis!r} repeat each other. Remove one.")
    gap = matrix @ coef.to_numpy() - values
    statistic = float(gap @ np.linalg.solve(variance, gap))
    return WaldTest(statistic, len(gap), float(special.chdtrc(len(gap), statistic)))


def _restrictions(hypothesis: Hypothesis, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    stated = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    targets = stated if isinstance(stated, Mapping) else dict.fromkeys(stated, 0.0)
    if not targets:
        raise FormulaError("The hypothesis is empty. Name at least one coefficient.")
    # Names hold brackets and operators, so each is swapped for a plain word before parsing.
    words = {name: f"\0{chr(0xE000 + position)}" for position, name in enumerate(names)}
    rows, values = [], []
    for text, target in targets.items():
        plain = text
        for name in sorted(names, key=len, reverse=True):
            plain = plain.replace(name, words[name])
        for position, name in enumerate(names):
            plain = plain.replace(words[name], f"coef{position}_")
        try:
            parsed = LinearConstraints.from_spec(plain, [f"coef{k}_" for k in range(len(names))])
        except (FormulaicError, KeyError, RuntimeError, ValueError):
            raise FormulaError(
                f"{text!r} is not a linear restriction on the coefficients. {suggestion(text, names)}"
            ) from None
        rows.append(parsed.constraint_matrix)
        values.append(parsed.constraint_values + target)
    return np.vstack(rows), np.concatenate(values)
