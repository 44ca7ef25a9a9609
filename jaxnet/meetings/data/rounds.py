"""The number of rounds between waves: given, bounded from below, or left to a prior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnet.errors import DataError, FormulaError, listing
from jaxnet.meetings.data import groups
from jaxnet.meetings.data.panel import LaterWaves, Panel, line_up
from jaxnet.meetings.kernels.changes import MOST_ROUNDS
from jaxnet.network import Network
from jaxnet.network.blocks import paired_groups

OnePeriod: TypeAlias = int | np.integer | str | Mapping[Any, int] | pd.Series
Rounds: TypeAlias = OnePeriod | Sequence[OnePeriod]

ELASTICITY = "rounds.elasticity"


@dataclass(frozen=True)
class RoundsPrior:
    """A prior for rounds that are inferred. Each group has a Poisson number of them in each period.

    A group with the mean number of pairs expects `per_pair` rounds a pair, times a lognormal factor for each
    period whose log has standard deviation `spread`. Where groups differ in size, their means grow as
    pairs^e. The elasticity e is normal, with mean and standard deviation 1/2: that spans equal rounds for
    every group (0) and equal rounds for every pair (1).

    `by` names a node column of clusters, such as schools, that each have rounds of their own (the paper's Remark
    4.2). Then `per_pair` and `spread` may be mappings from the clusters' labels, and the mean number of pairs is
    the cluster's.
    """

    per_pair: float | Mapping[Any, float] = 1.0
    spread: float | Mapping[Any, float] = 1.0
    by: str | None = None

    def __post_init__(self) -> None:
        for given in (self.per_pair, self.spread):
            if (each := isinstance(given, Mapping | pd.Series)) and self.by is None:
                raise FormulaError("A prior for each cluster needs their node column. Give it as by=.")
            if not all(0 < value < np.inf for value in (dict(given).values() if each else [given])):  # type: ignore[arg-type, operator]
                raise FormulaError(
                    f"{self!r} is not a prior. Give a positive per_pair and a positive spread."
                )


@dataclass(frozen=True, eq=False)
class Schedule:
    """How inferred rounds vary over groups and periods. The log of their mean is linear in the unknowns.

    Those are the log rounds of a typical group in each cluster and period, then the elasticity if sizes vary.
    """

    first: Network
    periods: int
    by: str | None

    @cached_property
    def typical_pairs(self) -> pd.Series:
        """The mean number of pairs in each cluster's groups."""
        return (
            pd.Series(groups.pair_counts(self.first))
            .groupby(self._clusters(self.first), observed=True)
            .mean()
        )

    @cached_property
    def elastic(self) -> bool:
        """Whether groups of one cluster differ in size."""
        return bool(self._place(self.first)[1].any())

    @cached_property
    def names(self) -> list[str]:
        """What a result calls the unknowns."""
        clusters = [[]] if self.by is None else [[str(label)] for label in self.typical_pairs.index]
        periods = [[]] if self.periods == 1 else [[str(period + 1)] for period in range(self.periods)]
        labels = [", ".join(cluster + period) for cluster in clusters for period in periods]
        return [f"rounds[{label}]" if label else "rounds" for label in labels] + [ELASTICITY] * self.elastic

    def prior(self, prior: RoundsPrior) -> tuple[Float[np.ndarray, " r"], Float[np.ndarray, " r"]]:
        """The unknowns' normal means and standard deviations."""
        labels = self.typical_pairs.index
        per_pair, spread = (pd.Series(each, labels, dtype=float) for each in (prior.per_pair, prior.spread))
        if len(missing := labels[per_pair.isna() | spread.isna()]):
            raise FormulaError(
                f"The RoundsPrior has no value for {listing(missing)}. Give one for each cluster."
            )
        mean, sd = (
            np.append(np.repeat(each.to_numpy(), self.periods), [0.5] * self.elastic)
            for each in (np.log(per_pair * self.typical_pairs), spread)
        )
        return mean, sd

    def loadings(self, net: Network) -> Float[np.ndarray, "groups periods r"]:
        """What each unknown adds to the log of the rounds that each group of `net` expects."""
        cluster, size = self._place(net)
        own = np.eye(len(self.names))[cluster[:, None] * self.periods + np.arange(self.periods)]
        own[..., -1] += self.elastic * size[:, None]
        return own

    def draw(
        self, net: Network, unknowns: Float[np.ndarray, "draws r"], rng: np.random.Generator
    ) -> Int[np.ndarray, "groups periods draws"]:
        """Rounds for the groups of `net`."""
        logs = self.loadings(net) @ unknowns.T
        if not self.elastic:  # the data say nothing of the elasticity, which then keeps its prior
            logs += self._place(net)[1][:, None, None] * rng.normal(0.5, 0.5, len(unknowns))
        return draw_rounds(logs, rng)

    def reported(self, unknowns: np.ndarray) -> dict[str, Any]:
        """The unknowns along the last axis, by name, with rounds in place of their logs."""
        values = {name: unknowns[..., number] for number, name in enumerate(self.names)}
        return {name: each if name == ELASTICITY else np.exp(each) for name, each in values.items()}

    def unknowns(self, reported: Mapping[str, np.ndarray]) -> np.ndarray:
        """The inverse of `reported`."""
        return np.stack(
            [reported[name] if name == ELASTICITY else np.log(reported[name]) for name in self.names], -1
        )

    def _clusters(self, net: Network) -> pd.Index:
        return pd.Index([0] * len(groups.labels(net))) if self.by is None else _by_group(net, self.by)

    def _place(self, net: Network) -> tuple[np.ndarray, np.ndarray]:
        """Each group's cluster, and the log of its pairs over those of that cluster's typical group."""
        labels = self._clusters(net)
        if ((cluster := self.typical_pairs.index.get_indexer(labels)) < 0).any():
            raise FormulaError(
                f"The fit has no rounds for the clusters {listing(labels[cluster < 0])}. Give rounds=."
            )
        return cluster, np.log(groups.pair_counts(net) / self.typical_pairs.to_numpy()[cluster])


def draw_rounds(log_mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Poisson numbers of rounds."""
    return rng.poisson(np.exp(np.minimum(log_mean, np.log(MOST_ROUNDS))))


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
