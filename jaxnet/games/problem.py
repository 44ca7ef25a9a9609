"""An observed network made ready for estimation: its cells, its sample and its first-stage weights."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import jax
import numpy as np
import pandas as pd

from jaxnet.errors import DataError, FormulaError, check_choice, suggestion
from jaxnet.games.grid import GridCells
from jaxnet.games.kernels.first_stage import Sample
from jaxnet.games.kernels.smoothers import Smoother
from jaxnet.games.smoothing import Likeness, Smoothing
from jaxnet.games.specification import Layout, Model
from jaxnet.games.statistics import is_sparse, realised_features
from jaxnet.links.rules import LinkCounts
from jaxnet.network import Network
from jaxnet.network.assign import with_pair_column
from jaxnet.network.cells import Cells
from jaxnet.network.columns import find_column
from jaxnet.numerics.arrays import on_host
from jaxnet.numerics.grouped import sum_by
from jaxnet.statistics.forms.field import Field
from jaxnet.statistics.forms.products import path_count

FirstStage = Literal["average", "plug-in"]

_FEW_PAIRS = 2**15
_BINNED = re.compile(r"(.+) in ([1-9]\d*) bins")


@dataclass(frozen=True, eq=False)
class Problem:
    """What the estimators take. `realised` has each feature on every pair, if it came from the edge list."""

    layout: Layout
    likeness: Likeness
    first_stage: FirstStage
    smoothing: Smoothing
    smoother: Smoother
    sample: Sample
    realised: Sequence[Field] | None

    @property
    def types(self) -> tuple[str, ...]:
        """The columns that define first-stage cells."""
        return self.likeness.node_columns + self.likeness.pair_columns

    @cached_property
    def alike(self) -> np.ndarray:
        """For each cell, the observed pairs that its beliefs are averaged over."""
        observed = self.sample.counts.observed
        if self.smoothing.weight == 0 and not self.smoothing.continuous:
            labels = self.likeness.labels
            return sum_by(labels, self.layout.trimmed(observed), len(labels))[labels]
        return self.layout.trimmed(on_host(self.smoother).totals(np.asarray(observed)[:, None]))[:, 0]

    @property
    def thin_share(self) -> float:
        """The share of pairs whose beliefs are little more than their own realised statistics."""
        pairs = self.layout.cells.pairs
        return float(pairs[self.alike < 2.5].sum() / pairs.sum())

    @property
    def is_thin(self) -> bool:
        """Whether that is most of them."""
        return self.thin_share > 0.5

    @property
    def has_special_pairs(self) -> bool:
        """Whether pair covariates are held sparsely, so that the game is more than a table of types."""
        return len(self.layout.cells.special_keys) > 0


def prepare(
    model: Model,
    net: Network,
    *,
    types: Sequence[str] | None,
    first_stage: FirstStage | None,
    smoothing: Smoothing,
    equilibrium: bool,
    instruments: bool = False,
    grid: GridCells | None = None,
) -> Problem:
    """Lay the network out in the fewest cells that keep the estimator exact.

    `equilibrium` says that the method solves the game, beyond estimating beliefs, and `instruments` that it takes
    expected statistics. With pair covariates those are exact only on the dense path, which small networks then take.
    A `grid` gives the cells, and must have been made for these `types`.
    """
    if net.directed != (model.rule == "directed"):
        kind, rules = (
            ("directed", "'directed'") if net.directed else ("undirected", "'bilateral' or 'unilateral'")
        )
        raise DataError(
            f"rule={model.rule!r} does not apply to this {kind} network. Use {rules}, or read the data again "
            f"with directed={not net.directed}."
        )
    net.require_variation()
    if model.formula.features:
        net.require_possible("A link game with network terms")
    sampled = len(net.unobserved_links.value) > 0
    check_choice("first_stage", first_stage, ("average", "plug-in", None))
    first_stage = first_stage or ("plug-in" if sampled or smoothing.continuous else "average")
    if sampled and first_stage == "average" and model.formula.features:
        raise DataError(
            "The cell-average first stage needs the realised statistics, and some links are unobserved. "
            "Use first_stage='plug-in'."
        )
    net = with_bins(net, [types] if isinstance(types, str) else types or ())
    equilibrium = equilibrium or (instruments and net.group_sizes @ net.group_sizes <= _FEW_PAIRS)
    continuous, ordered = (
        [_column(model, net, name)[0] for name in names]
        for names in (smoothing.continuous, smoothing.ordered)
    )
    smoothing = replace(smoothing, continuous=continuous, ordered=ordered)
    node_columns, pair_columns = first_stage_columns(model, net, types, smoothing)
    average = first_stage == "average" and not sampled
    cells = grid or _cells(model, net, node_columns, pair_columns, average=average, equilibrium=equilibrium)
    layout = Layout.of(model, net, cells)

    links, observed = cells.count(net.present_links, net.directed), cells.observed(net)
    counts = LinkCounts(*jax.device_put((layout.padded(links), layout.padded(observed))))
    sums = realised = None
    if average and cells.types.counts.max() == 1 and not len(cells.special_keys):
        game = layout.host_game
        sums = jax.device_put(game.beliefs(np.asarray(counts.links), realised=True) * game.pairs[:, None])
    elif average:
        whole = grid.whole if grid else cells
        with np.errstate(all="ignore"):  # the front reports a feature that is not finite
            realised = realised_features(model.formula.features, layout.game.statistics, net, whole)
            totals = np.reshape([field.cell_sums() for field in realised], (-1, len(whole))).T
            sums = jax.device_put(layout.padded(grid.shared_out(totals) if grid else totals))

    likeness = Likeness(layout, node_columns, pair_columns, smoothing.continuous, smoothing.ordered)
    smoothing = likeness.settle(smoothing, links, observed) if model.formula.features else Smoothing()
    smoother = likeness.smoother(smoothing)
    return Problem(layout, likeness, first_stage, smoothing, smoother, Sample(counts, sums), realised)


def has_many_values(column: pd.Series) -> bool:
    """Whether the column is continuous, in effect: a number that few rows share."""
    return pd.api.types.is_numeric_dtype(column) and column.nunique() > max(min(len(column) / 4, 100), 4)


def coarse_types(problem: Problem, bins: int) -> tuple[str, ...]:
    """The problem's types, with each continuous column in so many bins."""
    net, likeness = problem.layout.net, problem.likeness
    columns = {name: net.attribute(name) for name in likeness.node_columns}
    columns |= {name: net.pair_table.values[name] for name in likeness.pair_columns}
    return tuple(
        f"{name} in {bins} bins" if has_many_values(values) else name for name, values in columns.items()
    )


def with_bins(net: Network, types: Sequence[str]) -> Network:
    """The network with a column for each type such as `"wealth in 4 bins"`, cut at its quantiles."""
    for name in types:
        found = _BINNED.fullmatch(name) if isinstance(name, str) else None
        if found and find_column(name, [*net.nodes, *net.pair_table.values]) is None:
            of_nodes = find_column(found[1], net.pair_table.values.columns) is None
            values = net.attribute(found[1]) if of_nodes else net.listed_then_unlisted(found[1])
            if not pd.api.types.is_numeric_dtype(values):
                raise FormulaError(
                    f"{found[1]!r} holds categories, which need no bins. Name it alone in types=."
                )
            codes = (
                pd.qcut(values.astype(float), int(found[2]), labels=False, duplicates="drop")
                .fillna(-1)
                .to_numpy()
            )
            net = net.assign(**{name: codes}) if of_nodes else with_pair_column(net, name, codes)
    return net


def first_stage_columns(
    model: Model, net: Network, types: Sequence[str] | None, smoothing: Smoothing
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The node and the pair columns by which pairs count as alike, as the data spell them."""
    formula = model.formula
    if types is None:
        types = (*formula.node_columns, *formula.pair_columns)
    named = [*([types] if isinstance(types, str) else types), *smoothing.continuous, *smoothing.ordered]
    columns = dict.fromkeys(_column(model, net, name) for name in named)
    if not formula.features:
        return (), ()
    return tuple(name for name, of_pairs in columns if not of_pairs), tuple(
        name for name, of_pairs in columns if of_pairs
    )


def _column(model: Model, net: Network, name: str) -> tuple[str, bool]:
    """The column's name as the data spell it, and whether it belongs to pairs."""
    nodes, pairs = net.nodes.columns, net.pair_table.values.columns
    of_nodes, of_pairs = find_column(name, nodes), find_column(name, pairs)
    if of_nodes is None and of_pairs is None:
        raise FormulaError(
            f"The first stage names the unknown column {name!r}. {suggestion(name, [*nodes, *pairs])}"
        )
    if of_nodes is None or of_pairs in map(net.pair_column, model.formula.pair_columns):
        return of_pairs, True
    return of_nodes, False


def _cells(
    model: Model,
    net: Network,
    node_types: Sequence[str],
    pair_types: Sequence[str],
    *,
    average: bool,
    equilibrium: bool,
) -> Cells:
    formula = model.formula
    node_columns = list(dict.fromkeys([*formula.node_columns, *node_types]))
    pair_columns = list(dict.fromkeys([*formula.pair_columns, *pair_types]))
    from_edge_list = all(is_sparse(feature, model.kinds) for feature in formula.features)
    if not model.has_means or (average and not from_edge_list):
        return model.cells(net, None, ())
    if not pair_columns:
        return model.cells(net, node_columns, ())
    # With pair covariates, expected statistics differ from node to node. Only their plain averages do not.
    plain = all(feature.statistic is not None for feature in formula.features)
    plain &= all(kind.has("derivative") for kind in model.kinds)
    if not formula.features or (average and plain and not equilibrium):
        cells = model.cells(net, node_columns, pair_columns)
        if not formula.features or _worth_keeping_sparse(cells):
            return cells
    return model.cells(net, None, ())


def _worth_keeping_sparse(cells: Cells) -> bool:
    """Whether sparse products over the special pairs cost less than visiting every pair."""
    return bool(max(4 * len(cells), path_count(cells) / 2) < cells.pairs.sum())
