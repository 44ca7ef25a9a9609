"""What an instrumented estimate rests on: the fit again, with each excluded covariate allowed a direct effect."""

import warnings
from typing import Any

import pandas as pd

from jaxnet.errors import ConvergenceError, IdentificationError, JaxnetWarning
from jaxnet.formula.text import Formula, bind
from jaxnet.stability.estimators.first_stage import excluded_instruments, first_stage_formula
from jaxnet.stability.specification import StabilitySpecification

_COLUMNS = ["estimate", "lower", "upper", "p_value", "strength", "direct_p_value"]


def sensitivity_table(fit: Any, spec: StabilitySpecification, level: float) -> pd.DataFrame:
    """See `StabilityFit.sensitivity`."""
    own, first = bind(fit.formula), bind(fit.first_stage.formula)
    terms = [str(term) for term in first_stage_formula(first, spec).terms]
    excluded = [term for term in terms if term != "1" and excluded_instruments(first.part(term), spec)]
    cases = {"none": [], **{term: [term] for term in excluded}} | (
        {"all": excluded} if len(excluded) > 1 else {}
    )
    tables = {}
    for name, added in cases.items():
        variables = {**first.variables, **own.variables}
        formula = Formula(" + ".join([own, *added]), variables, own.trusted and first.trusted)
        try:
            with warnings.catch_warnings(
                action="ignore", category=JaxnetWarning
            ):  # `strength` carries the news
                other = fit.refit(fit.network, formula=formula) if added else fit
        except (ConvergenceError, IdentificationError):
            nothing = {"lower": -float("inf"), "upper": float("inf"), "p_value": 1.0}
            tables[name] = pd.DataFrame(nothing, fit.instruments.index)
            continue
        direct = list(other.coef.index.difference(fit.coef.index))
        tables[name] = other.instruments.join(other.tidy(level))
        tables[name]["direct_p_value"] = other.wald(direct).p_value if direct else float("nan")
    return pd.concat(tables, names=["direct effect of", "term"]).reindex(columns=_COLUMNS)
