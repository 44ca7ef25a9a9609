"""The mean outcome in a scenario, beside the baseline."""

import pandas as pd

from jaxnet.errors import FormulaError
from jaxnet.links.scenarios import Infer


class MeanOutcomes(pd.DataFrame):
    """A data frame of the mean outcome in a baseline and in a scenario, and of the effect."""

    _metadata = ["_source"]  # noqa: RUF012
    _source: tuple[Infer, pd.DataFrame]  # the fit's way to a table, and each row's Jacobian

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        """The table as a plain data frame, with its intervals at another `level` if one is given."""
        if level is None:
            return pd.DataFrame(self, copy=True)
        infer, jacobian = self._source
        return infer(self["estimate"], jacobian.loc[self.index].to_numpy(), level)

    def difference(self, other: "MeanOutcomes", level: float = 0.95) -> pd.DataFrame:
        """Each mean outcome in this scenario less that in another from the same fit, with intervals.

        The two share the fit's error, so the difference is often far more certain than either.
        """
        infer, mine = self._source
        if not isinstance(other, MeanOutcomes) or other._source[0] != infer:
            raise FormulaError(
                "A difference needs two scenarios of one fit. Get both from its counterfactual()."
            )
        rows = self.index.get_level_values("quantity") == "effect"
        gap = (self["estimate"] - other["estimate"])[rows].rename({"effect": "difference"})
        return infer(gap, (mine - other._source[1])[rows].to_numpy(), level)
