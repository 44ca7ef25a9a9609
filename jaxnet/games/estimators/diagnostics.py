"""What every fit with network terms reports: what its instruments are, sociability, and how the model fares."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxnet.errors import Caution, listing, warn
from jaxnet.games.checks import NEXT_STEPS, stability_notes
from jaxnet.games.estimators.instruments import WEAK_F
from jaxnet.games.estimators.methods import MethodResult
from jaxnet.games.kernels.equilibrium_path import fitted_radius
from jaxnet.inference.inversion import InvertedTest
from jaxnet.inference.wald import WaldTest
from jaxnet.results.summary import format_p_value
from jaxnet.runtime.precision import in_float64

_FEW_TYPES = 3  # degrees of freedom, below which the types' sociability is hardly measured
_SOCIABLE = 0.1  # the standard deviation of an index, past which independent links are a poor description
_ABSURD = 2.0  # and past which shifts would decide nearly every link


class GameDiagnostics(NamedTuple):
    """See the fields of `GameFit` with these names."""

    strength: pd.Series
    sociability: pd.Series
    equilibrium_test: WaldTest | None
    instruments: pd.Series | None = None
    overidentification: WaldTest | None = None

    def details(self) -> dict[str, Any]:
        """Lines for the summary."""
        test, verdict, lines = self.equilibrium_test, "too few types to test", dict[str, Any]()
        if test is not None:
            verdict = f"chi2({test.df}) = {test.statistic:.4g}, p-value {format_p_value(test.p_value)}"
        if self.instruments is not None:
            named = [f"{term} {share:.0%}" for term, share in self.instruments.items()]
            lines["Instruments"] = ", ".join(named) or "no covariate"
        lines["Instrument strength"] = float(self.strength.min())
        if len(self.strength) > 1:
            lines["Strength by term"] = ", ".join(
                f"{term} {value:,.1f}" for term, value in self.strength.items()
            )
        if self.overidentification is not None:
            lines["Over-identification p"] = self.overidentification.p_value
        lines["Sociability (s.d.)"] = ", ".join(f"{name} {sd:.2f}" for name, sd in self.sociability.items())
        return lines | {"Test that beliefs are an equilibrium": verdict}


@in_float64
def diagnose(found: MethodResult) -> GameDiagnostics:
    """The diagnostics of an estimate.

    A weakly identified network effect can stand in for any sociability of types, or create it. Sociability is then
    measured without one.
    """
    game, layout = found.game, found.game.observed.layout
    # Without the variance, one sum is enough to measure sociability.
    own = found.layers or game.variance(found.sums._replace(weights=found.sums.weights[:, :1]))
    measured = game.plain_layers if game.is_weak else own
    sets = ["nodes", "types", *["groups"] * (not layout.game.absorbs_groups), "shared types"]
    spread = {
        name + side: float(sd)
        for name, both in zip(sets, [measured.node_sd, *measured.type_sd], strict=False)
        for side, sd in zip(["", " received"], both, strict=False)
    }
    df = float(own.misfit_df)
    test = WaldTest(float(own.misfit), round(df), WaldTest.of(own.misfit, df).p_value) if round(df) else None  # type: ignore[arg-type]
    strength = game.strength.rename(index=dict(enumerate(layout.names))).rename_axis("term")
    diagnostics = GameDiagnostics(strength, pd.Series(spread, name="s.d."), test)
    if game.choice.method != "instrumented" or not game.columns:
        return diagnostics
    shares = game.sources.shares(game.instruments.free)
    return diagnostics._replace(instruments=shares, overidentification=game.overidentification())


def diagnostic_notes(found: MethodResult, diagnostics: GameDiagnostics) -> list[str]:
    """What limits the conclusions of a fit."""
    choice, game = found.game.choice, found.game.observed.layout.host_game
    notes = _bias_notes(found) if choice.method == "two-step" else _interval_notes(found, diagnostics)
    if found.game.columns and (choice.vcov == "robust" or found.curves is not None):
        notes += _type_notes(diagnostics, clustered=choice.clusters.size > 0)
    if found.game.columns and choice.vcov != "robust" and choice.method != "two-step":
        notes += _independence_notes(found, diagnostics)
    if found.game.columns and choice.method == "instrumented":
        with np.errstate(all="ignore"):
            notes += stability_notes(fitted_radius(game, found.sums.fitted), "The network at these estimates")
    if (test := diagnostics.overidentification) is not None and test.p_value < 0.05:
        text = (
            f"The instruments disagree (p = {test.p_value:.2g}), so some covariate makes people attractive in itself, "
            "and the estimate is not the network effect. See fit.sensitivity(), and choose with instruments=."
        )
        notes.append(warn(text, "instruments-disagree"))
    if not diagnostics.sociability.max() < _ABSURD:
        text = (
            "The sociability is too large to believe: the fit misses some degrees by more than any shift in the index "
            "would explain. The model describes these data badly, and its errors may mislead."
        )
        notes.append(warn(text, "implausible-sociability"))
    return notes


def _interval_notes(found: MethodResult, diagnostics: GameDiagnostics) -> list[str]:
    if found.curves is None:
        return []
    text = (
        "For network terms, z, p_value and the interval come from a test that survives weak instruments, and not "
        "from the standard error."
    )
    notes: list[str] = [Caution(text, "inverted-test")]
    coef, terms = (
        dict(zip(found.game.observed.layout.names, found.coef, strict=True)),
        found.curves.index.unique(0),
    )
    limits = {term: InvertedTest(found.curves[term], coef[term]).interval() for term in terms}
    if open_ended := [term for term in terms if not np.isfinite(limits[term]).all()]:
        text = (
            f"The 95% interval of {listing(open_ended)} is unbounded: these data cannot tell the network effect from "
            f"sociability. Read the interval, and not the estimate. {NEXT_STEPS}"
        )
        notes.append(warn(text, "unbounded-interval"))
    if weak := [term for term in terms if diagnostics.strength[term] < WEAK_F and term not in open_ended]:
        text = (
            f"The instrument of {listing(weak)} is weak, with F below {WEAK_F}. Its interval allows for that. The "
            "estimate, the standard errors and the other terms' intervals may mislead."
        )
        notes.append(warn(text, "weak-instrument"))
    return notes


def _type_notes(diagnostics: GameDiagnostics, clustered: bool) -> list[str]:
    test = diagnostics.equilibrium_test
    if not clustered and (test is None or test.df < _FEW_TYPES):
        text = (
            "There are too few types to measure how they differ in sociability, so such a difference would pass for "
            "a network effect. Name more columns in types=, such as 'age in 8 bins', or add networks."
        )
        return [warn(text, "too-few-types")]
    text = (
        "The types' degrees are not those of an equilibrium at these estimates. The intervals allow for that, as "
        "sociability of types. A counterfactual does not."
    )
    return [Caution(text, "not-an-equilibrium")] if test is not None and test.p_value < 0.01 else []


def _independence_notes(found: MethodResult, diagnostics: GameDiagnostics) -> list[str]:
    """Warn if errors that take links as independent are far too small."""
    assert found.layers is not None
    columns = found.game.columns
    ratio = np.sqrt((found.layers.variances()[columns] / found.layers.links.diagonal()[columns]).max())
    if ratio < 1.5 or diagnostics.sociability.max() < _SOCIABLE:
        return []
    text = (
        f"People differ in sociability, and these errors take links as independent: robust ones are {ratio:.1f} "
        "times as large. Give vcov='robust'."
    )
    return [warn(text, "dependent-links")]


def _bias_notes(found: MethodResult) -> list[str]:
    """Warn if a two-step estimate is likely biased."""
    game, names, columns = found.game, np.array(found.game.observed.layout.names), found.game.columns
    se = np.sqrt(np.diagonal(found.vcov))[columns]
    if game.unidentified:
        cause = f"no instrument identifies {listing(names[game.unidentified])}"
    elif game.is_weak or not game.has_estimate:
        cause = (
            f"the covariates explain little of the beliefs about {listing([names[game.strength.idxmin()]])}"
        )
    elif (gap := np.abs(found.coef[columns] - game.solution.coef[columns]) / se).max() > 2:
        term = columns[np.argmax(gap)]
        cause = (
            f"for {listing([names[term]])} it is {gap.max():.1f} standard errors from the instrumented one, "
            f"{game.solution.coef[term]:.3g}"
        )
    else:
        return []
    text = (
        f"The two-step estimate is likely biased: {cause}. A type with many links gets both a high belief and a high "
        "link rate, which looks like a network effect even where there is none."
    )
    return [warn(text + " Use method='instrumented'." * (not game.unidentified), "two-step-biased")]
