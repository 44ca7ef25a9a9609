"""How the network effects fare as each instrument in turn is allowed an effect of its own."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from jaxnet.errors import JaxnetWarning


def sensitivity(fit: Any, refit: Callable[[Sequence[str]], Any], level: float) -> pd.DataFrame:
    """See `GameFit.sensitivity`. `refit` takes the instruments that remain."""
    sources, fits = list(fit.instruments.index), {"none": fit}
    with warnings.catch_warnings(action="ignore", category=JaxnetWarning):
        fits |= {source: refit([other for other in sources if other != source]) for source in sources}
    tables = {}
    for source, each in fits.items():
        table = each.tidy(level).loc[each.strength.index, ["estimate", "p_value", "lower", "upper"]]
        table.loc[list(each.unidentified), "estimate"] = float("nan")
        tables[source] = table.assign(strength=each.strength)
    return pd.concat(tables, names=["direct effect of", "term"])
