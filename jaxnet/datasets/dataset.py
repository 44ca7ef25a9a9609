"""What a simulated design returns."""

from dataclasses import dataclass

import pandas as pd

from jaxnet.network import Network


@dataclass(frozen=True, eq=False)
class Dataset:
    """A simulated network, the formula (or formulas) to fit to it, and the true coefficients."""

    network: Network
    formula: str | list[str]
    coef: pd.Series
