"""A formula of a stability model, laid out on a network: from its text to the kernels' arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxnet.errors import DataError
from jaxnet.formula.coefficients import Coefficients, coefficient_vector
from jaxnet.formula.pair_formula import Design, PairFormula, parse_formula
from jaxnet.links.rules import LinkCounts
from jaxnet.network import Network
from jaxnet.network.blocks import as_matrix, as_rows, group_rows, pair_rows
from jaxnet.network.pairs import Positions
from jaxnet.numerics.shocks import Shocks
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.padding import bucket, pad, power_of_two
from jaxnet.runtime.progress import progress_bar
from jaxnet.stability.batches import mapped
from jaxnet.stability.checks import SPLIT_THE_DATA, not_finite, require_own_link_ignored, require_undirected
from jaxnet.stability.kernels.blocks import GroupBlocks
from jaxnet.stability.kernels.preferences import Preferences
from jaxnet.stability.kernels.second_stage import PairData
from jaxnet.statistics.base import Adjacency, Statistic
from jaxnet.statistics.catalogue import (
    Functions,
    Statistics,
    make_statistic,
    named_functions,
    offered,
    used_functions,
)

_SMALL = 2**14  # ordered pairs


@dataclass(frozen=True, eq=False)
class StabilitySpecification:
    """A formula on every ordered pair within groups, listed group by group and row by row."""

    net: Network
    formula: PairFormula
    statistics: tuple[Statistic, ...]
    functions: Functions
    like: Design | None = None

    @classmethod
    def of(
        cls, text: str, net: Network, networks: int = 1, statistics: Statistics = ()
    ) -> "StabilitySpecification":
        """Parse and check a formula that is to be evaluated on so many networks, with the user's statistics."""
        require_undirected(net)
        net.require_possible("A stability model")
        (own, refusals), named = offered(directed=False, beliefs=False), named_functions(statistics)
        formula = parse_formula(
            text, net, model="a stability model", statistics=[*own, *named], refusals=refusals
        )
        functions = used_functions(formula.statistics, named)
        _require_memory(formula, net, networks)
        if not net.n_pairs:
            raise DataError("No two nodes share a group, so no link can form. Check the nodes and group=.")
        made = tuple(make_statistic(call, net, functions) for call in formula.statistics)
        for call, statistic in zip(formula.statistics, made, strict=True):
            if call.name in functions:
                require_own_link_ignored(statistic, net, call.name)
        return cls(net, formula, made, functions)

    def on(self, net: Network) -> "StabilitySpecification":
        """The same model on other data, with categories and transformations as they are here."""
        require_undirected(net)
        net.require_possible("A stability model")
        made = tuple(make_statistic(call, net, self.functions, self.net) for call in self.formula.statistics)
        return StabilitySpecification(net, self.formula, made, self.functions, self.design)

    def require_memory(self, networks: int) -> None:
        """Refuse more drawn networks than fit in memory."""
        _require_memory(self.formula, self.net, networks)

    def padded(self, size: int) -> int:
        """The side of a group's matrices. A user's statistic would count padding as nodes, so it gets none."""
        return size if self.functions else bucket(size)

    @property
    def rows(self) -> int:
        """The padded number of ordered pairs. Compiling is most of a small fit, so small sizes are few."""
        count = 2 * self.net.n_pairs
        return power_of_two(2 * count - 1) if count <= _SMALL else bucket(count)

    @cached_property
    def pairs(self) -> tuple[Positions, Positions]:
        """The ego and alter of each row."""
        return self.net.all_pairs()

    @cached_property
    def mirror(self) -> Positions:
        """The row of each reversed pair."""
        return pair_rows(self.net, *self.pairs[::-1])

    @cached_property
    def design(self) -> Design:
        """The covariates on those rows."""
        return self.formula.design(self.net, *self.pairs, self.like)

    def links(self) -> Float[np.ndarray, " pairs"]:
        """The link of each row, with NaN where it is unobserved."""
        return self.net.sparse_matrix(self.net.links)[self.pairs]

    def features(
        self, links: Bool[np.ndarray, "networks pairs"], progress: bool | None = False
    ) -> Float[np.ndarray, "networks pairs f"]:
        """The value of each feature on each of these networks."""
        values = np.empty((len(self.formula.statistics), *links.shape))
        groups = list(group_rows(self.net)) if len(values) else []
        with progress_bar(
            len(groups) * len(links), progress if groups else False, desc="Network statistics"
        ) as bar:
            for members, rows in groups:
                size, padded = len(members), self.padded(len(members))
                adjacency = as_matrix(links[:, rows], size, padded)
                matrices = mapped(_evaluate, adjacency, self._statistics(members, padded), bar=bar)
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

    def sample(self, shocks: Shocks) -> PairData:
        """The covariates and links, padded."""
        links, design = self.links(), self.design
        parts = (design.matrix, np.nan_to_num(links), 1.0 - np.isnan(links), self.mirror)
        covariates, present, observed, mirror = (pad(part, self.rows) for part in parts)
        intercept, counts = np.array(design.names) == "Intercept", LinkCounts(present, observed)  # type: ignore[arg-type]
        return PairData(covariates, counts, mirror, intercept, tuple(design.feature), shocks)  # type: ignore[arg-type]

    def blocks(self) -> GroupBlocks:
        """The groups, stacked by padded size."""
        by_size: dict[int, list] = {}
        for members, rows in group_rows(self.net):
            padded = self.padded(len(members))
            numbers = as_matrix(np.arange(rows.start, rows.stop), len(members), padded, fill=self.rows)
            by_size.setdefault(padded, []).append((numbers, self._statistics(members, padded)))
        stacked = [jax.tree.map(lambda *leaves: np.stack(leaves), *groups) for groups in by_size.values()]
        places, statistics = zip(*stacked, strict=True)
        return GroupBlocks(places, statistics, self.formula.features)

    def _statistics(self, members: np.ndarray, padded: int) -> tuple[Statistic, ...]:
        return jax.tree.map(lambda values: jnp.asarray(pad(values[members], padded)), self.statistics)


def _require_memory(formula: PairFormula, net: Network, networks: int) -> None:
    width = max(len(formula.statistics), len(formula.features))
    per_pair = 200 + 64 * len(formula.terms) + networks * (2 + 40 * width)
    task, remedy = f"A stability model of {net.n_pairs:,} pairs", SPLIT_THE_DATA
    if networks > 1:
        task, remedy = f"{task} on {networks:,} drawn networks", f"Give fewer draws. {remedy}"
    require_memory(2.0 * net.n_pairs * per_pair, task, remedy)


def _evaluate(adjacency: Adjacency, statistics: tuple[Statistic, ...]) -> Float[Array, "statistics n n"]:
    return jnp.stack([statistic(adjacency) for statistic in statistics])
