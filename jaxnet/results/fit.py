"""The result of a frequentist fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float

from jaxnet.errors import IdentificationError, listing
from jaxnet.formula.text import bind
from jaxnet.inference.tables import inference_table
from jaxnet.inference.wald import Hypothesis, WaldTest, wald_test
from jaxnet.results.base import Saveable, Summarised
from jaxnet.results.plots import plot_coefficients
from jaxnet.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Summarised, Saveable):
    """Estimates with their variance. A fit that failed raises instead, so every `Fit` has converged.

    Attributes:
        coef: Estimates, named by their text in the formula.
        vcov: Their variance, labelled the same way.
        title: The model and the estimator.
        nobs: The number of observations: pairs in a model of links, nodes in a model of actions.
        loglik: The maximised log likelihood, where there is one.
        details: Facts about the data and the method, for the summary.
        notes: What was left out, and every warning.
        reference_df: With clustered errors, the number of clusters less one. Tests and intervals then use t and F
            with these degrees of freedom. If it is None, they use the normal and chi-squared.
    """

    coef: pd.Series
    vcov: pd.DataFrame
    title: str
    nobs: int
    loglik: float | None = None
    details: Mapping[str, str | int | float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    reference_df: int | None = None

    def __post_init__(self) -> None:
        """Keep the values of the caller's variables with the formulas that name them."""
        if (net := getattr(self, "network", None)) is not None:
            columns = [*net.nodes.columns, *net.pair_table.values.columns]
            if hasattr(self, "formula"):
                object.__setattr__(self, "formula", bind(self.formula, columns))
            if hasattr(self, "formulas"):
                object.__setattr__(self, "formulas", tuple(bind(text, columns) for text in self.formulas))

    @property
    def se(self) -> pd.Series:
        """Standard errors."""
        return pd.Series(np.sqrt(np.diagonal(self.vcov)), index=self.coef.index, name="se")

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each coefficient: `estimate`, `se`, `z`, `p_value`, `lower` and `upper`."""
        return inference_table(self.coef, self.se, level, self.reference_df)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence limits, in columns `lower` and `upper`."""
        return self.tidy(level)[["lower", "upper"]]

    def wald(self, hypothesis: Hypothesis) -> WaldTest:
        """Test linear restrictions jointly.

        Give a name or a list of names to test that they are zero, a mapping from names to values, or
        equations such as `"same(clan) = same(religion)"`.
        """
        return wald_test(self.coef, self.vcov, hypothesis, self.reference_df)

    def summary(self, level: float = 0.95) -> Summary:
        """The table of estimates with the facts of the fit and its notes, as text."""
        facts = {**self.details, "Observations": self.nobs}
        if self.loglik is not None:
            facts["Log likelihood"] = self.loglik
        if self.reference_df is not None:
            facts["Reference distribution"] = f"t({self.reference_df})"
        return Summary.of(self.title, facts, self.tidy(level), self.notes)

    def plot(
        self, ax: "Axes | None" = None, *, terms: Sequence[str] | None = None, level: float = 0.95
    ) -> "Axes":
        """Draw the estimates of `terms`, by default all but the intercept, with their confidence intervals."""
        return plot_coefficients({self.title: self.tidy(level)}, ax, terms, level)


def label(
    names: Sequence[str], coef: Float[ArrayLike, " p"], vcov: Float[ArrayLike, "p p"]
) -> tuple[pd.Series, pd.DataFrame]:
    """A kernel's arrays as the `coef` and `vcov` of a `Fit`. Refuses a variance that is not one."""
    index = pd.Index(names, name="term")
    estimate, variance = np.array(coef, dtype=float), np.array(vcov, dtype=float)
    broken = ~(np.isfinite(estimate) & np.isfinite(variance).all(axis=0) & (np.diagonal(variance) > 0))
    if broken.any():
        raise IdentificationError(
            f"No positive, finite variance was found for {listing(index[broken])}. The data say too little "
            "about them: simplify the formula, or choose another kind of standard error."
        )
    return pd.Series(estimate, index=index, name="estimate"), pd.DataFrame(variance, index, index)
