"""What every fit with network terms reports: the instruments' strength, sociability, and the test of equilibrium."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxnet.errors import listing, warn
from jaxnet.games.instrumenting import WEAK_F, Instrumenting
from jaxnet.games.kernels.robust import Layers
from jaxnet.inference.inversion import InvertedTest
from jaxnet.inference.wald import WaldTest
from jaxnet.results.summary import format_p_value

_FEW_TYPES = 3  # degrees of freedom, below which the types' sociability is hardly measured
_SOCIABLE = 0.1  # the standard deviation of an index, past which independent links are a poor description
_SETS = ("types", "groups", "shared types")


class Diagnostics(NamedTuple):
    """See the fields of `GameFit` with these names."""

    strength: pd.Series
    sociability: pd.Series
    equilibrium_test: WaldTest | None

    @classmethod
    def of(cls, instrumenting: Instrumenting, at_estimate: Layers) -> "Diagnostics":
        """`at_estimate` holds the residuals of the fit's own estimate.

        A weakly identified network effect can stand in for any sociability of types, or create it. Sociability is
        then measured without one.
        """
        found = instrumenting.plain_layers if instrumenting.is_weak else at_estimate
        sides = ["", " received"] if instrumenting.problem.layout.net.directed else [""]
        by_set = zip(("nodes", *_SETS), [found.node_sd, *found.type_sd], strict=False)
        spread = {
            name + side: float(sd) for name, both in by_set for side, sd in zip(sides, both, strict=True)
        }
        statistic, df = float(at_estimate.misfit), float(at_estimate.misfit_df)
        test = WaldTest(statistic, round(df), float(special.chdtrc(df, statistic))) if round(df) else None
        return cls(instrumenting.strength, pd.Series(spread, name="s.d."), test)

    def details(self) -> dict[str, Any]:
        """Lines for the summary."""
        test, verdict = self.equilibrium_test, "too few types to test"
        if test is not None:
            verdict = f"chi2({test.df}) = {test.statistic:.4g}, p-value {format_p_value(test.p_value)}"
        return {
            "Instrument strength (F)": ", ".join(
                f"{term} {value:,.1f}" for term, value in self.strength.items()
            ),
            "Sociability (s.d.)": ", ".join(f"{name} {sd:.2f}" for name, sd in self.sociability.items()),
            "Test that beliefs are an equilibrium": verdict,
        }


def robust_notes(diagnostics: Diagnostics, curves: pd.Series | None, clustered: bool) -> list[str]:
    """What limits the conclusions of a fit with robust errors."""
    notes, test = [], diagnostics.equilibrium_test
    if curves is not None:
        notes.append(
            "For network terms, z, p_value and the interval come from a test that survives weak instruments, and "
            "not from the standard error."
        )
        terms = curves.index.unique(0)
        if open_ended := [
            term
            for term in terms
            if not np.isfinite(InvertedTest(curves[term], curves[term].idxmin()).interval()).all()
        ]:
            notes.append(
                warn(
                    f"The 95% interval of {listing(open_ended)} is unbounded: these data cannot tell the network "
                    "effect from sociability. Read the interval, and not the estimate. More networks would help, or "
                    "a covariate that makes some types better connected than others."
                )
            )
        if weak := [term for term in terms if diagnostics.strength[term] < WEAK_F and term not in open_ended]:
            notes.append(
                warn(
                    f"The instrument of {listing(weak)} is weak, with F below {WEAK_F}. Its interval allows for "
                    "that. The estimate, the standard errors and the other terms' intervals may mislead."
                )
            )
    if not clustered and (test is None or test.df < _FEW_TYPES):
        notes.append(
            warn(
                "There are too few types to measure how they differ in sociability, so such a difference would pass "
                "for a network effect. Name more columns in types=, such as 'age in 8 bins', or add networks."
            )
        )
    elif test is not None and test.p_value < 0.01:
        notes.append(
            "The types' degrees are not those of an equilibrium at these estimates. The intervals allow for that, as "
            "sociability of types. A counterfactual does not."
        )
    return notes


def independence_notes(diagnostics: Diagnostics, layers: Layers, columns: list[int]) -> list[str]:
    """Warn if errors that take links as independent are far too small."""
    ratio = np.sqrt(
        ((np.maximum(layers.links, layers.nodes) + layers.types).diagonal() / layers.links.diagonal())[
            columns
        ].max()
    )
    if ratio < 1.5 or diagnostics.sociability.max() < _SOCIABLE:
        return []
    return [
        warn(
            f"People differ in sociability, and these errors take links as independent: robust ones are {ratio:.1f} "
            "times as large. Give vcov='robust'."
        )
    ]


def bias_notes(instrumenting: Instrumenting, coef: np.ndarray, se: np.ndarray) -> list[str]:
    """Warn if a two-step estimate is likely biased."""
    names, columns = np.array(instrumenting.problem.layout.names), instrumenting.columns
    if instrumenting.unidentified:
        cause = f"no instrument identifies {listing(instrumenting.unidentified)}"
    elif instrumenting.is_weak or not instrumenting.has_estimate:
        cause = (
            f"the covariates explain little of the beliefs about {listing([instrumenting.strength.idxmin()])}"
        )
    elif (gap := (np.abs(coef - instrumenting.solution.coef) / se)[columns]).max() > 2:
        term = columns[np.argmax(gap)]
        cause = (
            f"for {listing([names[term]])} it is {gap.max():.1f} standard errors from the instrumented one, "
            f"{instrumenting.solution.coef[term]:.3g}"
        )
    else:
        return []
    remedy = "" if instrumenting.unidentified else " Use method='instrumented'."
    return [
        warn(
            f"The two-step estimate is likely biased: {cause}. A type with many links gets both a high belief and a "
            f"high link rate, which looks like a network effect even where there is none.{remedy}"
        )
    ]


def no_instrument(instrumenting: Instrumenting) -> str:
    """The terms that no instrument identifies, and what would."""
    layout, terms = instrumenting.problem.layout, instrumenting.unidentified
    features = [layout.game.features[layout.game.feature_of[layout.names.index(term)]] for term in terms]
    reverse = [layout.game.statistics[feature.inputs[0]].end == "reverse" for feature in features]
    remedies = {
        "a covariate that makes i's link to j likelier than j's to i, such as alter(x)": any(reverse),
        "a covariate, also in types=, that makes some types better connected than others and does not enter as "
        "alter(x), such as same(x) with categories of unequal size": not all(reverse),
    }
    return (
        f"No instrument identifies {listing(terms)}: without network effects, its expected value adds nothing to the "
        f"other terms. It would take {', and '.join(text for text, needed in remedies.items() if needed)}."
    )
