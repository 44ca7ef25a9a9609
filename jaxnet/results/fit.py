"""The result of a frequentist fit."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Bool, Float

from jaxnet.errors import Caution, IdentificationError, listing, warn
from jaxnet.formula.text import bind
from jaxnet.inference.inversion import InvertedTest
from jaxnet.inference.tables import combined_df, critical_value, delta_method, inference_table
from jaxnet.inference.wald import Hypothesis, WaldTest, restrictions, wald_test
from jaxnet.results.base import Saveable, Summarised
from jaxnet.results.plots import plot_coefficients
from jaxnet.results.summary import NOT_IDENTIFIED, Summary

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
            with these degrees of freedom. If it is None, they use the normal and chi-squared. A trait of whole
            groups can have fewer: see `degrees_of_freedom`.
    """

    coef: pd.Series
    vcov: pd.DataFrame
    title: str
    nobs: int
    loglik: float | None = None
    details: Mapping[str, str | int | float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    reference_df: int | None = None
    _df: pd.Series | None = None  # each coefficient's own degrees of freedom; see `inference.between`
    _curves: pd.Series | None = None  # z by term and value; see `inference.inversion`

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

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The terms that the data cannot identify. They are held at zero, so the others assume that they are."""
        return tuple(self.coef.index[np.isinf(self.se)])

    @property
    def inverted_terms(self) -> tuple[str, ...]:
        """The terms whose tests and intervals come from inverting a test, and not from their standard errors."""
        return tuple(self._tests)

    @property
    def degrees_of_freedom(self) -> pd.Series:
        """Those of each coefficient's t distribution. Infinite means the normal, and below 1 that none are left."""
        own = np.inf if self._df is None else self._df
        return pd.Series(np.minimum(own, self.reference_df or np.inf), self.coef.index, float, "df")

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each coefficient: `estimate`, `se`, `z`, `p_value`, `lower` and `upper`.

        The interval holds the estimate, and leaves out zero exactly if `p_value` is below 1 - `level`. For the
        `inverted_terms` the last four columns do not come from `se`, and a limit may be infinite.
        """
        table = inference_table(self.coef, self.se, level, self.degrees_of_freedom)
        for term, test in self._tests.items():
            table.loc[term, ["z", "p_value", "lower", "upper"]] = test.row(level)
        return table

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence limits, in columns `lower` and `upper`."""
        return self.tidy(level)[["lower", "upper"]]

    def wald(self, hypothesis: Hypothesis) -> WaldTest:
        """Test linear restrictions jointly.

        Give a name or a list of names to test that they are zero, a mapping from names to values, or
        equations such as `"same(clan) = same(religion)"`. A test of one coefficient agrees with its interval. In
        a test of several, each counts with the width of its 95% interval, and so not at all if that is unbounded.
        """
        matrix, values = restrictions(hypothesis, list(self.coef.index))
        if len(involved := np.flatnonzero(matrix.any(axis=0))) == 1:
            term, value = self.coef.index[involved[0]], values[0] / matrix[0, involved[0]]
            if test := self._tests.get(term):
                return WaldTest.of(test.size(value) ** 2, 1)
        vcov, unbounded = self._widened(0.95, [] if len(involved) == 1 else self._tests)
        df = self._df_of(matrix, vcov)
        if not (telling := ~matrix[:, unbounded].any(axis=1) & (df >= 1)).any():
            return WaldTest.of(0, len(matrix))
        matrix, least = matrix[telling], df[telling].min()
        gap = matrix @ self.coef.to_numpy() - values[telling]
        reference = self.reference_df if least >= (self.reference_df or np.inf) else float(least)
        return wald_test(gap, matrix @ vcov @ matrix.T, hypothesis, reference)

    def summary(self, level: float = 0.95) -> Summary:
        """The table of estimates with the facts of the fit and its notes, as text."""
        facts = {**self.details, "Observations": self.nobs}
        if self.loglik is not None:
            facts["Log likelihood"] = self.loglik
        if self.reference_df is not None:
            facts["Reference distribution"] = f"t({self.reference_df})"
        for term, test in self._tests.items():
            if len(pieces := test.pieces(level)) > 1:
                facts[f"Not rejected for {term}"] = " and ".join(
                    f"[{low:.4g}, {high:.4g}]" for low, high in pieces
                )
        table = self.tidy(level)
        if self._df is not None:
            table["df"] = self.degrees_of_freedom.map(lambda df: f"{df if df >= 1 else 0:.3g}" * (df < 1000))
        if self.unidentified:
            facts["Assumed to have no effect"] = ", ".join(self.unidentified)
            table = table.astype(object)
            table.loc[list(self.unidentified)] = [NOT_IDENTIFIED, *[""] * (table.shape[1] - 1)]
        return Summary.of(self.title, facts, table, self.notes)

    def plot(
        self, ax: "Axes | None" = None, *, terms: Sequence[str] | None = None, level: float = 0.95
    ) -> "Axes":
        """Draw the estimates of `terms`, by default all but the intercept, with their confidence intervals."""
        return plot_coefficients({self.title: self.tidy(level)}, ax, terms, level)

    @cached_property
    def _tests(self) -> dict[str, InvertedTest]:
        """The inverted tests by term. A family adds those that it does not store as curves."""
        terms = (
            [] if self._curves is None else self._curves.index.unique(0).difference(self.unidentified, False)
        )
        return {term: InvertedTest(self._curves[term], self.coef[term]) for term in terms}  # type: ignore[index]

    def _widened(
        self, level: float, terms: Iterable[str]
    ) -> tuple[Float[np.ndarray, "p p"], Bool[np.ndarray, " p"]]:
        """The variance with these inverted terms stretched to their intervals' longer arms, and the unbounded terms."""
        own, unbounded = np.nan_to_num(self.vcov.to_numpy(), posinf=0), np.isinf(self.se.to_numpy())
        vcov = own.copy()
        for term in terms:
            test = self._tests[term]
            k, arm = (
                self.coef.index.get_loc(term),
                np.abs(np.array(test.interval(level)) - test.estimate).max(),
            )
            unbounded[k] = np.isinf(arm)
            if not unbounded[k]:  # the other coefficients follow this one as it moves
                stretch = arm**2 / own[k, k] / critical_value(level, self.reference_df) ** 2
                vcov += max(stretch - 1, 0) * np.outer(own[k], own[k]) / own[k, k]
        return vcov, unbounded

    def _df_of(self, jacobian: Float[np.ndarray, "m p"], vcov: Float[np.ndarray, "p p"]) -> np.ndarray:
        own = (
            np.full(len(jacobian), np.inf)
            if self._df is None
            else combined_df(jacobian, vcov, self._df.to_numpy())
        )
        return np.minimum(own, self.reference_df or np.inf)

    def _derived(self, estimate: pd.Series, jacobian: Float[np.ndarray, "m p"], level: float) -> pd.DataFrame:
        """A table of functions of the coefficients, by the delta method, no surer than the coefficients' own."""
        vcov, unbounded = self._widened(level, self._tests)
        moves = (jacobian @ vcov)[:, unbounded].any(axis=1) | jacobian[:, unbounded].any(axis=1)
        se = np.where(moves, np.inf, delta_method(jacobian, vcov))
        return inference_table(estimate, se, level, self._df_of(jacobian, vcov))


def label(
    names: Sequence[str],
    coef: Float[ArrayLike, " p"],
    vcov: Float[ArrayLike, "p p"],
    held: Sequence[str] = (),
) -> tuple[pd.Series, pd.DataFrame]:
    """A kernel's arrays as the `coef` and `vcov` of a `Fit`. Refuses a variance that is not one.

    The terms in `held` are not identified: they get the estimate 0 and an infinite variance.
    """
    index = pd.Index(names, name="term")
    free = ~index.isin(held)
    estimate, variance = np.where(free, coef, 0.0), np.where(np.outer(free, free), vcov, 0.0)
    broken = free & ~(np.isfinite(estimate) & np.isfinite(variance).all(axis=0) & (np.diagonal(variance) > 0))
    if broken.any():
        raise IdentificationError(
            f"No positive, finite variance was found for {listing(index[broken])}. The data say too little "
            "about them: simplify the formula, or choose another kind of standard error."
        )
    variance[~free, ~free] = np.inf
    return pd.Series(estimate, index=index, name="estimate"), pd.DataFrame(variance, index, index)


def label_df(names: Sequence[str], df: Float[ArrayLike, " p"]) -> tuple[pd.Series | None, list[str]]:
    """The degrees of freedom from `allow_for_groups` as the `_df` of a `Fit`, with their notes."""
    own = pd.Series(np.asarray(df, float), pd.Index(names, name="term"), name="df")
    shown = own[~own.index.str.endswith("Intercept")]
    notes: list[str] = []
    if len(terms := shown.index[np.isfinite(shown) & (shown >= 1)]):
        text = f"Comparisons of whole groups inform {listing(terms)}, so the errors and tests count groups, not rows."
        notes.append(Caution(text, "between-groups"))
    if len(terms := shown.index[shown < 1]):
        text = (
            f"The data cannot tell {listing(terms)} from the groups' own differences, since no group is left to "
            "measure those. Their intervals are the whole line. To absorb the groups, give group_effects=True."
        )
        notes.append(warn(text, "too-few-groups"))
    return own if np.isfinite(own).any() else None, notes
