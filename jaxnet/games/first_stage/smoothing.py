"""The user's choice of first-stage smoothing, turned into weights between cells."""

import itertools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Literal

import jax
import numpy as np
import pandas as pd

from jaxnet.errors import FormulaError, check_choice, listing
from jaxnet.games.kernels.smoothers import Partitions, ProductKernel, Smoother
from jaxnet.games.specification import GameLayout
from jaxnet.network.cells import Types, combined_codes
from jaxnet.numerics.arrays import on_host
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.padding import bucket, pad, padded_width

_KNOT_SPACING = 0.55  # in bandwidths; the relative error of the sum is 2 exp(-π² / (2 x 0.55²))
_KNOT_MARGIN = 3.0


@dataclass(frozen=True)
class Smoothing:
    """How the first stage borrows from pairs that are similar but not the same.

    Attributes:
        weight: λ from 0 (no smoothing) to 1, the weight for each mismatch in a discrete column; or `"cv"`.
        scheme: `"leung"` counts mismatches of ego and of alter apart (his footnote 19). `"comola-dekel"`
            counts one for an attribute on which either end differs (their eq. 30).
        continuous: Node and pair columns that get a Gaussian kernel (Leung, Proposition 2).
        bandwidth: That kernel's standard deviation, in standard deviations of each column; or `"cv"`.
            By default N^(-1 / (d + 3)), for N pairs in a group and d continuous dimensions, which undersmooths.
        ordered: Node columns of numbers, such as age, in which a gap of d units counts as d mismatches
            (Racine and Li 2004).

    `"cv"` minimises the squared error in predicting each link from all the others.
    """

    weight: float | Literal["cv"] = 0.0
    _: KW_ONLY
    scheme: Literal["leung", "comola-dekel"] = "leung"
    continuous: Sequence[str] = ()
    bandwidth: float | Literal["cv"] | None = None
    ordered: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_choice("scheme", self.scheme, ("leung", "comola-dekel"))
        columns, ordered = (
            (names,) if isinstance(names, str) else tuple(names) for names in (self.continuous, self.ordered)
        )
        object.__setattr__(self, "continuous", columns)
        object.__setattr__(self, "ordered", ordered)
        if ordered and (self.weight == 0 or set(ordered) & set(columns)):
            raise FormulaError("An ordered column needs a weight above 0, and cannot be continuous too.")
        if self.weight != "cv" and not (isinstance(self.weight, Real) and 0 <= self.weight <= 1):
            raise FormulaError(
                f"The smoothing weight is {self.weight!r}. Give a number from 0 to 1, or 'cv'."
            )
        if self.bandwidth not in (None, "cv") and not (
            isinstance(self.bandwidth, Real) and self.bandwidth > 0
        ):
            raise FormulaError(f"The bandwidth is {self.bandwidth!r}. Give a positive number, or 'cv'.")
        if self.bandwidth is not None and not columns:
            raise FormulaError("A bandwidth applies to continuous columns. Name them with continuous=.")
        if (columns or ordered) and self.scheme != "leung":
            raise FormulaError("Comola and Dekel smooth unordered categories only. Use scheme='leung'.")


@dataclass(frozen=True, eq=False)
class Likeness:
    """The first-stage columns, on the cells of a layout."""

    layout: GameLayout
    node_columns: tuple[str, ...]
    pair_columns: tuple[str, ...]
    continuous: Sequence[str]
    ordered: Sequence[str] = ()

    def settle(self, smoothing: Smoothing, links: np.ndarray, observed: np.ndarray) -> Smoothing:
        """The same choice with numbers in place of defaults and of `"cv"`."""
        dimensions = sum(1 + (column in self.node_columns) for column in self.continuous)
        usual = float((observed.sum() / len(self._types.counts)) ** (-1 / (dimensions + 3)))
        if dimensions and smoothing.bandwidth is None:
            smoothing = replace(smoothing, bandwidth=usual)
        bounds = {"weight": np.log([1e-4, 1]), "bandwidth": np.log([usual / 3, 4])}
        open_choices = [name for name in bounds if getattr(smoothing, name) == "cv"]
        if not open_choices:
            return smoothing

        def choice(logs: np.ndarray) -> Smoothing:
            return replace(smoothing, **dict(zip(open_choices, np.exp(logs).tolist(), strict=True)))

        from scipy import optimize

        best = optimize.minimize(
            lambda logs: self.prediction_error(choice(logs), links, observed),
            [np.mean(bounds[name]) for name in open_choices],
            bounds=[bounds[name] for name in open_choices],
            method="COBYQA",
            options={"final_tr_radius": 0.02},
        )
        return choice(best.x)

    def prediction_error(self, smoothing: Smoothing, links: np.ndarray, observed: np.ndarray) -> float:
        """The mean squared error in predicting each link by the smoothed frequency of all the others."""
        layout, smoother = self.layout, self.smoother(smoothing)
        near_links, near = layout.trimmed(
            on_host(smoother).totals(layout.padded(np.column_stack([links, observed])))
        ).T
        own = 1.0 if layout.net.directed else 1 + self._weight_of_reverse(smoothing)
        # A pair with no neighbour at all is predicted by the density.
        rest, prior = np.maximum(near - own, 0) + 1e-5, 1e-5 * links.sum() / observed.sum()
        if_linked, if_not = (np.clip((near_links - own * link + prior) / rest, 0, 1) for link in (1, 0))
        return float(np.sum(links * (1 - if_linked) ** 2 + (observed - links) * if_not**2) / links.sum())

    def smoother(self, smoothing: Smoothing) -> Smoother:
        """The weights, for a settled choice."""
        if smoothing.weight == 0 and not self.continuous:
            labels = self.layout.padded(self.labels)[None]
            return Partitions(*jax.device_put((labels, np.ones(1))))
        return self._kernel(smoothing) if smoothing.scheme == "leung" else self._subsets(smoothing)

    @cached_property
    def labels(self) -> np.ndarray:
        """The first-stage cell of each of the layout's cells."""
        cells = self.layout.cells
        return combined_codes([self._types.slot(cells.ego, cells.alter), *self._pair_values.T])

    @cached_property
    def _types(self) -> Types:
        net, fine = self.layout.net, self.layout.cells.types
        return fine if fine.columns == tuple(self.node_columns) else Types.of(net, self.node_columns)

    @cached_property
    def _node_values(self) -> list[np.ndarray]:
        return [
            self._measured(column, self.layout.net.attribute(column), None) for column in self.node_columns
        ]

    @cached_property
    def _pair_values(self) -> np.ndarray:
        cells = self.layout.cells
        frame = self.layout.net.pair_values(self.pair_columns, cells.ego, cells.alter)
        columns = [self._measured(column, frame[column], cells.pairs) for column in self.pair_columns]
        return np.reshape(columns, (len(columns), len(cells))).T

    def _measured(self, column: str, values: pd.Series, weights: np.ndarray | None) -> np.ndarray:
        """Codes for a discrete column, the numbers of an ordered one, and standard scores for a continuous one."""
        if column in self.ordered:
            numeric = pd.api.types.is_numeric_dtype(values) and np.isfinite(values).all()
            if not numeric or column in self.pair_columns:
                raise FormulaError(
                    f"{column!r} is not a node column of finite numbers. Remove it from ordered=."
                )
            return values.to_numpy(dtype=float)
        if column not in self.continuous:
            return pd.factorize(values)[0].astype(float)
        if not pd.api.types.is_numeric_dtype(values) or values.nunique() < 2 or np.isinf(values).any():
            raise FormulaError(
                f"{column!r} does not hold varying, finite numbers. Remove it from continuous=."
            )
        centred = values.to_numpy(dtype=float) - np.average(values, weights=weights)
        return centred / np.sqrt(np.average(centred**2, weights=weights))

    def _similarity(
        self, column: str, first: np.ndarray, second: np.ndarray, smoothing: Smoothing
    ) -> np.ndarray:
        if column in self.continuous:
            return np.exp(-0.5 * ((first - second) / smoothing.bandwidth) ** 2)
        if column in self.ordered:
            return float(smoothing.weight) ** np.abs(first - second)
        return np.where(first == second, 1.0, smoothing.weight)

    def _weight_of_reverse(self, smoothing: Smoothing) -> np.ndarray:
        cells, power = self.layout.cells, 2 if smoothing.scheme == "leung" else 1
        weight = np.ones(len(cells))
        for column, values in zip(self.node_columns, self._node_values, strict=True):
            weight *= self._similarity(column, values[cells.ego], values[cells.alter], smoothing) ** power
        for column, values in zip(self.pair_columns, self._pair_values.T, strict=True):
            weight *= self._similarity(column, values, values[cells.mirror], smoothing)
        return weight

    def _kernel(self, smoothing: Smoothing) -> ProductKernel:
        layout, types = self.layout, self._types
        groups, width = len(types.counts), padded_width(types.counts.shape[1])
        kernel = np.ones((groups, width, width))
        for column, values in zip(self.node_columns, self._node_values, strict=True):
            by_type = np.zeros((groups, width))
            by_type[types.group, types.kind] = values
            kernel *= self._similarity(column, by_type[:, :, None], by_type[:, None, :], smoothing)

        continuous = np.isin(self.pair_columns, self.continuous)
        covariates = self._pair_values / np.where(continuous, smoothing.bandwidth or 1.0, 1.0)
        knots = list(itertools.product(*map(_knots, covariates.T, continuous)))
        if len(knots) > 5000:
            raise FormulaError(
                f"Smoothing over {listing(self.pair_columns)} takes {len(knots):,} passes over the data. Name "
                "those with many values in continuous=, widen the bandwidth, or leave some out of types=."
            )
        ego, alter = layout.cells.ego, layout.cells.alter
        slot = (types.group[ego] * width + types.kind[ego]) * width + types.kind[alter]
        # Knots that no cell is near pad the list, so that a search over bandwidths compiles little.
        table = pad(np.reshape(knots, (len(knots), -1)), bucket(len(knots), least=1), fill=1e6)
        numbers = np.array(_KNOT_SPACING), np.array(smoothing.weight, dtype=float)
        arrays = layout.padded(slot), kernel, layout.padded(covariates), continuous, table, *numbers
        return ProductKernel(*jax.device_put(arrays))

    def _subsets(self, smoothing: Smoothing) -> Partitions:
        cells, weight = self.layout.cells, float(smoothing.weight)
        matches = [combined_codes([values[cells.ego], values[cells.alter]]) for values in self._node_values]
        matches += list(self._pair_values.T)
        task = f"Comola and Dekel's smoothing over {len(matches)} columns"
        require_memory(8.0 * 2 ** len(matches) * len(cells), task, "Use fewer types, or scheme='leung'.")
        labels, coefficients = (
            np.zeros((2 ** len(matches), len(self.layout.game.pairs)), np.int32),
            np.ones(1),
        )
        real = labels[:, : len(cells)]
        real[0] = combined_codes([cells.types.group[cells.ego]])
        for match in matches:
            for subset in range(done := len(coefficients)):
                real[done + subset] = combined_codes([real[subset], match])
            coefficients = np.concatenate([weight * coefficients, (1 - weight) * coefficients])
        return Partitions(*jax.device_put((labels, coefficients)))


def _knots(values: np.ndarray, continuous: bool) -> np.ndarray:
    if not continuous:
        return np.unique(values)
    occupied = np.unique(np.round(values / _KNOT_SPACING))
    reach = np.arange(-np.ceil(_KNOT_MARGIN / _KNOT_SPACING), np.ceil(_KNOT_MARGIN / _KNOT_SPACING) + 1)
    return np.unique(occupied[:, None] + reach) * _KNOT_SPACING
