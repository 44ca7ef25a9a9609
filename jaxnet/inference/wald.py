"""Large-sample inference from estimates and their variance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxnet.errors import FormulaError, IdentificationError, suggestion
from jaxnet.numerics.diagnosis import collinear_columns

Hypothesis = str | Sequence[str] | Mapping[str, float]


@dataclass(frozen=True)
class WaldTest:
    """A test of `df` restrictions.

    `statistic` is referred to chi-squared. With a `reference_df`, as under clustering, `statistic / df` is referred
    to F(df, reference_df) instead.
    """

    statistic: float
    df: int
    p_value: float
    reference_df: float | None = None

    @classmethod
    def of(cls, statistic: float, df: int, reference_df: float | None = None) -> "WaldTest":
        """The test with this statistic, in its chi-squared form."""
        statistic = max(float(statistic), 0.0)
        if reference_df is None:
            return cls(statistic, df, float(special.chdtrc(df, statistic)))
        return cls(statistic, df, float(special.fdtrc(df, reference_df, statistic / df)), reference_df)

    @property
    def description(self) -> str:
        """The distribution, the statistic and the p-value, for a summary."""
        if self.reference_df is None:
            return f"chi2({self.df}) = {self.statistic:.4g}, p = {self.p_value:.4g}"
        return (
            f"F({self.df}, {self.reference_df:.6g}) = {self.statistic / self.df:.4g}, p = {self.p_value:.4g}"
        )

    def __str__(self) -> str:
        return f"Wald test: {self.description}"


def wald_test(
    gap: np.ndarray, variance: np.ndarray, hypothesis: Hypothesis, reference_df: float | None = None
) -> WaldTest:
    """Test that Rθ - r, the `gap`, is zero, by gap' variance⁻¹ gap."""
    if reference_df is not None and len(gap) > reference_df:
        raise IdentificationError(
            f"A joint test of {len(gap)} restrictions needs more than {len(gap)} clusters, and the standard "
            f"errors rest on {reference_df + 1:.3g}. Test fewer at once, or fit with finer clusters or none."
        )
    if collinear_columns(variance):
        raise IdentificationError(
            f"The estimates in {hypothesis!r} have a singular variance, as when too few clusters or bootstrap "
            "draws inform them. Test fewer at once, or choose another kind of standard error."
        )
    return WaldTest.of(gap @ np.linalg.solve(variance, gap), len(gap), reference_df)


def restrictions(hypothesis: Hypothesis, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """R and r of the hypothesis Rθ = r. See `Fit.wald` for the ways to state it."""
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
    matrix = np.vstack(rows)
    if np.linalg.matrix_rank(matrix) < len(matrix):
        raise IdentificationError(f"The restrictions in {hypothesis!r} repeat each other. Remove one.")
    return matrix, np.concatenate(values)
