"""The result of a counterfactual, in any model of links."""

from dataclasses import dataclass

import pandas as pd

from jaxnet.results.base import Summarised
from jaxnet.results.summary import Summary


@dataclass(frozen=True, eq=False, repr=False)
class Counterfactual(Summarised):
    """Expected outcomes before and after a change.

    If people act on beliefs, the `effect` is the sum of a `direct` part, with beliefs as they were, and their
    `feedback`.
    """

    _model: str
    _rows: pd.DataFrame
    notes: tuple[str, ...]

    def tidy(self) -> pd.DataFrame:
        """Estimates with standard errors and intervals, indexed by `quantity` and `outcome`."""
        return self._rows.copy()

    def summary(self) -> Summary:
        """One row for each outcome: each quantity, and the interval of the effect."""
        return Summary.of(f"Counterfactual of {self._model}", {}, by_outcome(self._rows), self.notes)


def by_outcome(rows: pd.DataFrame) -> pd.DataFrame:
    """The estimates with a column for each quantity, and after the effect its interval."""
    table = pd.DataFrame(
        {quantity: rows.loc[quantity, "estimate"] for quantity in rows.index.unique("quantity")}
    )
    through = list(table.columns).index("effect") + 1
    limits = rows.loc["effect", ["lower", "upper"]]
    return pd.concat([table.iloc[:, :through], limits, table.iloc[:, through:]], axis=1)
