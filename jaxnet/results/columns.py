"""One column of a table for a paper: a fit, a posterior, marginal effects or a scenario."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxnet.errors import FormulaError
from jaxnet.inference.tables import critical_value
from jaxnet.results.fit import Fit
from jaxnet.results.posterior import Posterior

_FEW_DEGREES = 20  # with fewer of its own, twice a term's standard error understates its interval
_DETAILS = (
    *("Nodes", "Links", "Groups", "Outcome mean", "Absorbed effects", "Standard errors"),
    *("Instruments", "Instrument strength", "Over-identification p"),
)


class Column(NamedTuple):
    """What a table shows of a result.

    Attributes:
        tidy: From a level to its rows.
        bracketed: The terms whose interval is shown, since their standard error would mislead.
        facts: The rows below the estimates, by name.
        notes: Its title, then its notes.
    """

    tidy: Callable[[float], pd.DataFrame]
    bracketed: list[str]
    facts: dict[str, Any]
    notes: list[str]

    @classmethod
    def of(cls, result: Any, name: str) -> "Column":
        """The column called `name`."""
        if not isinstance(result, Fit | Posterior):
            return _of_table(result, name)
        facts = {"Observations": int(result.nobs), **{fact: result.details.get(fact) for fact in _DETAILS}}
        bracketed = []
        if isinstance(result, Fit):
            facts |= {
                "Log likelihood": result.loglik,
                "Assumed to have no effect": ", ".join(result.unidentified),
            }
            few = [] if result._df is None else result._df.index[result._df < _FEW_DEGREES]
            bracketed = [*result.inverted_terms, *few]
        return cls(result.tidy, bracketed, facts, [f"{result.title.removesuffix('.')}.", *result.notes])


def _of_table(result: Any, name: str) -> Column:
    """Rows that were made at one level, which they keep."""
    table = result.tidy() if hasattr(result, "tidy") else result
    if not (isinstance(table, pd.DataFrame) and {"estimate", "lower", "upper"} <= {*table.columns}):
        raise FormulaError(
            f"Column {name} is a {type(result).__name__}. Give the results of fit(), marginal_effects() or "
            "counterfactual()."
        )
    table = table.loc["effect"] if "quantity" in table.index.names else table
    table = table.set_axis([": ".join(map(str, np.atleast_1d(row))) for row in table.index])
    table = table if "se" in table else table.assign(se=np.nan)
    arms = table[["lower", "upper"]].sub(table["estimate"], axis=0).abs().div(table["se"], axis=0)
    usual = ((arms / critical_value(0.95) - 1).abs() < 0.07).all(axis=1) | (table["se"] == 0)
    facts = {"Caution": table["caution"].iloc[0] if "caution" in table else None}
    return Column(lambda level: table, list(table.index[~usual]), facts, list(getattr(result, "notes", ())))
