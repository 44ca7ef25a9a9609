"""The number of rounds between waves: given, bounded from below, or left to a prior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnet.errors import DataError, FormulaError, listing
from jaxnet.meetings import groups
from jaxnet.meetings.panel import LaterWaves, Panel, line_up
from jaxnet.network import Network
from jaxnet.network.blocks import paired_groups

OnePeriod: TypeAlias = int | np.integer | str | Mapping[Any, int] | pd.Series
Rounds: TypeAlias = OnePeriod | Sequence[OnePeriod]


@dataclass(frozen=True)
class RoundsPrior:
    """A prior for rounds that are inferred. Each group has a Poisson number of them in each period.

    A group with the mean number of pairs expects `per_pair` rounds a pair, times a lognormal factor for each
    period whose log has standard deviation `spread`. Where groups differ in size, their means grow as
    pairs^e. The elasticity e is normal, with mean and standard deviation 1/2: that spans equal rounds for
    every group (0) and equal rounds for every pair (1).
    """

    per_pair: float = 1.0
    spread: float = 1.0

    def __post_init__(self) -> None:
        if not (0 < self.per_pair < np.inf and 0 < self.spread < np.inf):
            raise FormulaError(f"{self!r} is not a prior. Give a positive per_pair and a positive spread.")


def estimate_rounds(before: Network, after: LaterWaves, *, by: str | None = None) -> int | pd.Series:
    """The paper's estimator (eq. 9): the most links that changed in any group and period.

    It is a lower bound, and often far below the truth. `by` names a node column of clusters, such as schools,
    and gives a Series with one estimate for each. Either result can be passed as `rounds`.
    """
    most = line_up(before, after).changes.max(axis=1, initial=0)
    if by is None:
        return int(most.max(initial=0))
    return pd.Series(most, name="rounds").groupby(_by_group(before, by)).max()


def rounds_table(rounds: Rounds, net: Network, periods: int) -> Int[np.ndarray, "groups periods"]:
    """The user's rounds for every group and period."""
    each = list(rounds) if isinstance(rounds, list | tuple | np.ndarray) else [rounds] * periods
    if len(each) != periods:
        raise FormulaError(
            f"rounds= lists {len(each)} values, and a list needs one for each of the {periods} periods. To vary "
            "them by group, give a mapping from group labels to rounds."
        )
    table = np.column_stack([_one_period(one, net) for one in each])
    if (wrong := ~((table >= 0) & (table < 2**31) & (table == np.round(table)))).any():
        raise FormulaError(
            f"rounds= holds {listing(np.unique(table[wrong]))}. Give whole numbers, from zero up."
        )
    return table.astype(np.int64)


def checked_rounds(rounds: Rounds, panel: Panel) -> Int[np.ndarray, "groups periods"]:
    """The user's rounds, if there are enough for the links that changed."""
    table = rounds_table(rounds, panel.first, panel.periods)
    if (panel.changes > table).any():
        group, period = np.unravel_index(np.argmax(panel.changes - table), table.shape)
        where = f" in group {listing(groups.labels(panel.first)[[group]])}" if panel.first.group else ""
        raise DataError(
            f"{panel.changes[group, period]:,} links changed{where} between waves {period + 1} and {period + 2}, "
            f"but there are only {table[group, period]:,} rounds, and a round changes at most one link. Give at "
            "least that many rounds, or fit with rounds=None to infer them."
        )
    return table


def rounds_names(periods: int) -> list[str]:
    """What a result calls each period's expected rounds, in a group with the mean number of pairs."""
    return ["rounds"] if periods == 1 else [f"rounds[{period}]" for period in range(1, periods + 1)]


def _one_period(rounds: OnePeriod, net: Network) -> Float[np.ndarray, " groups"]:
    keys = groups.labels(net)
    if isinstance(rounds, str):
        return pd.to_numeric(_by_group(net, rounds), errors="coerce").to_numpy(dtype=float)
    if isinstance(rounds, Mapping | pd.Series):
        given = pd.Series(rounds, dtype=float)
        if given.index.name in net.nodes.columns.drop("id"):
            keys = _by_group(net, given.index.name)
        elif given.index.equals(net.nodes.index):  # a node column, not its name
            return _one_period("rounds", net.assign(rounds=given))
        by_label = given.groupby(level=0, observed=True)
        if len(mixed := (values := by_label.nunique()).index[values > 1]):
            raise FormulaError(f"rounds= has several values for {listing(mixed)}. Give one for each.")
        given = by_label.first()
        if len(missing := keys[~keys.isin(given.index)].unique()):
            raise FormulaError(
                f"rounds= has no value for {listing(missing)}. Give one for each group, or a Series whose "
                "index is named after a node column of clusters."
            )
        return given.loc[keys].to_numpy()
    if not isinstance(rounds, int | float | np.number):
        raise FormulaError(
            f"rounds={rounds!r} is not a number of rounds. Give a number, or one for each group."
        )
    return np.full(len(keys), float(rounds))


def _by_group(net: Network, column: str) -> pd.Index:
    """Each group's value of a node column that does not vary within groups."""
    values = net.attribute(column)
    codes, members = pd.factorize(values)[0], paired_groups(net)
    if len(mixed := groups.labels(net)[[np.ptp(codes[nodes]) > 0 for nodes in members]]):
        raise DataError(
            f"The column {column!r} varies within the groups {listing(mixed)}. Rounds belong to whole groups: "
            "choose a column that is the same for all of a group's nodes."
        )
    return pd.Index(values.iloc[[nodes[0] for nodes in members]], name=values.name)
