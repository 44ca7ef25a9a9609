"""A formula of a stability model, laid out on a network: from its text to the kernels' arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxnet.errors import DataError, FormulaError, check_count, listing
from jaxnet.limits import require_memory
from jaxnet.network import Network
from jaxnet.network.network import require_network
from jaxnet.network.pairs import Positions
from jaxnet.numerics.batching import batched_map
from jaxnet.numerics.padding import bucket, pad
from jaxnet.stability.preferences import Preferences
from jaxnet.stability.statistics import Adjacency, CommonFriends, GeodesicGain, Statistic
from jaxnet.terms.coefficients import Coefficients, coefficient_vector
from jaxnet.terms.common_friends import check_common_friends
from jaxnet.terms.expression import StatisticCall
from jaxnet.terms.formula import Design, PairFormula, parse_formula

STATISTICS = ("geodesic_gain", "common_friends")
SPLIT_THE_DATA = "Split the data into networks with group=, or take a subset."


@dataclass(frozen=True, eq=False)
class Specification:
    """A formula on every ordered pair within groups, listed group by group and row by row."""

    net: Network
    formula: PairFormula

    @classmethod
    def of(cls, text: str, net: Network, networks: int = 1) -> "Specification":
        """Parse and check a formula that is to be evaluated on so many networks."""
        require_undirected(net)
        formula = parse_formula(text, net, model="a stability model", statistics=STATISTICS)
        for call in formula.statistics:
            _statistic(call, net)
        width = max(len(formula.statistics), len(formula.features))
        per_pair = 200 + 64 * len(formula.terms) + networks * (2 + 40 * width)
        task, remedy = f"A stability model of {net.n_pairs:,} pairs", SPLIT_THE_DATA
        if networks > 1:
            task, remedy = f"{task} on {networks:,} drawn networks", f"Give fewer draws. {remedy}"
        require_memory(2.0 * net.n_pairs * per_pair, task, remedy)
        if not net.n_pairs:
            raise DataError("No two nodes share a group, so no link can form. Check the nodes and group=.")
        return cls(net, formula)

    @cached_property
    def pairs(self) -> tuple[Positions, Positions]:
        """The ego and alter of each row."""
        return self.net._all_pairs()

    @cached_property
    def mirror(self) -> Positions:
        """The row of each reversed pair."""
        blocks = [(len(members), np.arange(rows.start, rows.stop)) for members, rows in self.groups()]
        return np.concatenate([as_rows(as_matrix(rows, size, size).T, size) for size, rows in blocks])

    @cached_property
    def design(self) -> Design:
        """The covariates on those rows."""
        return self.formula.design(self.net, *self.pairs)

    def groups(self) -> Iterator[tuple[Int[np.ndarray, " size"], slice]]:
        """The nodes and the rows of each group that has a pair."""
        end = 0
        for members in self.net._members:
            start, end = end, end + len(members) * (len(members) - 1)
            if end > start:
                yield members, slice(start, end)

    def links(self) -> Float[np.ndarray, " pairs"]:
        """The link of each row, with NaN where it is unobserved."""
        return self.net._matrix(self.net._links)[self.pairs]

    def features(self, links: Bool[np.ndarray, "networks pairs"]) -> Float[np.ndarray, "networks pairs f"]:
        """The value of each feature on each of these networks."""
        values = np.empty((len(self.formula.statistics), *links.shape))
        for members, rows in self.groups() if len(values) else ():
            size = len(members)
            adjacency = as_matrix(links[:, rows], size, bucket(size))
            matrices = batched_map(_evaluate, adjacency, self._statistics(members, bucket(size)))
            values[:, :, rows] = as_rows(matrices, size).swapaxes(0, 1)
        features = np.empty((*links.shape, len(self.formula.features)))
        with np.errstate(all="ignore"):
            for number, feature in enumerate(self.formula.features):
                features[..., number] = feature.evaluate(list(values), np)
        if not (finite := np.isfinite(features).all(axis=(0, 1))).all():
            raise not_finite(self.terms_of(np.flatnonzero(~finite).tolist()))
        return features

    def terms_of(self, features: Sequence[int]) -> list[str]:
        """The names of the regressors that hold these features."""
        return [name for name, f in zip(self.design.names, self.design.feature, strict=True) if f in features]

    def transformed_terms(self) -> list[str]:
        """The regressors that hold a function of statistics, rather than one statistic as it is."""
        return self.terms_of(
            [f for f, feature in enumerate(self.formula.features) if feature.statistic is None]
        )

    def coefficients(self, coef: Coefficients) -> Float[np.ndarray, " p"]:
        """A user's coefficients in the order of the design."""
        return np.asarray(coefficient_vector(coef, self.design.names))

    def preferences(self, coef: np.ndarray, members: np.ndarray, rows: slice, padded: int) -> Preferences:
        """One group's gains, before shocks, as a function of its adjacency matrix."""
        owner = np.array(self.design.feature) == np.arange(-1, len(self.formula.features))[:, None]
        parts = (owner * coef) @ self.design.matrix[rows].T
        return Preferences(
            base=jnp.asarray(as_matrix(parts[0], len(members), padded, fill=-np.inf)),
            slopes=jnp.asarray(as_matrix(parts[1:], len(members), padded)),
            statistics=self._statistics(members, padded),
            features=self.formula.features,
        )

    def _statistics(self, members: np.ndarray, padded: int) -> tuple[Statistic, ...]:
        def restricted(statistic: tuple[np.ndarray, int] | None) -> Statistic:
            if statistic is None:
                return CommonFriends()
            return GeodesicGain(jnp.asarray(pad(statistic[0][members], padded)), statistic[1])

        return tuple(restricted(_statistic(call, self.net)) for call in self.formula.statistics)


def as_matrix(rows: np.ndarray, size: int, padded: int, fill: float = 0) -> np.ndarray:
    """One group's rows, on the last axis, as a padded square matrix."""
    matrix = np.full((*rows.shape[:-1], padded, padded), fill, dtype=rows.dtype)
    matrix[..., :size, :size][..., ~np.eye(size, dtype=bool)] = rows
    return matrix


def as_rows(matrix: np.ndarray, size: int) -> np.ndarray:
    """The inverse of `as_matrix`."""
    return matrix[..., :size, :size][..., ~np.eye(size, dtype=bool)]


def not_finite(terms: Sequence[str]) -> DataError:
    """The error for terms that are infinite or undefined on some network."""
    return DataError(
        f"Some network leaves {listing(terms)} infinite or undefined for a pair. Change the formula so that "
        "it is finite on every network, as with log(1 + x) for log(x)."
    )


def require_undirected(net: Network) -> None:
    """Refuse all but an undirected network."""
    require_network(net)
    if net.directed:
        raise DataError(
            "Pairwise stability concerns undirected links, and this network is directed. Read it with "
            "directed=False, and choose what a one-sided report means with reports=."
        )


def require_known_links(net: Network, task: str) -> None:
    """Refuse unobserved and half links, for a task that walks the observed network."""
    net._require_observed(task)
    net._require_whole_links(task)


def node_values(net: Network, column: str) -> Float[np.ndarray, " n"]:
    """The attribute that a geodesic gain sums."""
    values = net._attribute(column)
    if not pd.api.types.is_numeric_dtype(values):
        raise FormulaError(
            f"A geodesic gain sums numbers, and {column!r} holds categories. Code it as 0 and 1."
        )
    if not (finite := np.isfinite(values.to_numpy(float))).all():
        raise DataError(
            f"The attribute {column!r} is infinite for nodes {listing(values.index[~finite])}. Recode it."
        )
    return values.to_numpy(float)


def _statistic(call: StatisticCall, net: Network) -> tuple[np.ndarray, int] | None:
    """The values and step of a geodesic gain, or None for common friends."""
    if call.name == "common_friends":
        check_common_friends(call)
        return None
    match call.arguments, call.options:
        case ((str() as column, step), ()) | ((str() as column,), (("step", step),)):
            check_count("step", step)
            return node_values(net, column), int(step)
    raise FormulaError("geodesic_gain() takes a node column and a step, as in geodesic_gain(wealth, 2).")


def _evaluate(adjacency: Adjacency, statistics: tuple[Statistic, ...]) -> Float[Array, "statistics n n"]:
    return jnp.stack([statistic(adjacency) for statistic in statistics])
