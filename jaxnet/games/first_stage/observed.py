"""An observed network made ready for estimation: its cells, its sample and its first-stage weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float

from jaxnet.errors import Caution, DataError, check_choice
from jaxnet.games.cells.grid import GridCells
from jaxnet.games.cells.rounding import Rounded, round_if_large
from jaxnet.games.cells.statistics import is_sparse, realised_features
from jaxnet.games.first_stage.smoothing import Likeness, Smoothing
from jaxnet.games.first_stage.types import find_type_column, first_stage_columns, has_many_values, with_bins
from jaxnet.games.kernels.estimators import Method
from jaxnet.games.kernels.first_stage import Sample
from jaxnet.games.kernels.game import Beliefs
from jaxnet.games.kernels.groups import informative
from jaxnet.games.kernels.smoothers import Smoother
from jaxnet.games.specification import GameLayout, GameModel
from jaxnet.links.rules import LinkCounts
from jaxnet.network import Network
from jaxnet.network.cells import Cells
from jaxnet.network.pair_list import PairList
from jaxnet.numerics.arrays import on_host
from jaxnet.numerics.conditioning import better_basis
from jaxnet.numerics.grouped import sum_by
from jaxnet.statistics.forms.field import Field
from jaxnet.statistics.forms.products import path_count

FirstStage = Literal["average", "plug-in"]

COARSER = "Name fewer or coarser columns in types=, such as 'wealth in 4 bins', or use smoothing=."
_FEW_PAIRS = 2**15
_TRIAL_PAIRS = 2**18


@dataclass(frozen=True, eq=False)
class ObservedGame:
    """What the estimators take. `realised` has each feature on every pair, if it came from the edge list.

    If there is a `basis`, the coefficients of the layout times that are those of the formula.
    """

    layout: GameLayout
    likeness: Likeness
    first_stage: FirstStage
    smoothing: Smoothing
    smoother: Smoother
    sample: Sample
    realised: Sequence[Field] | None
    notes: tuple[str, ...] = ()
    rounded: bool = False
    basis: np.ndarray | None = None

    @cached_property
    def on_host(self) -> tuple[Sample, Smoother]:
        """The sample and the smoother in NumPy's arrays."""
        return on_host((self.sample, self.smoother))

    @property
    def counts(self) -> LinkCounts:
        """The sample's, in NumPy."""
        return self.on_host[0].counts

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

    def thin_matters(self, method: Method) -> bool:
        """Whether thin cells bias this method. A node's realised degree is near its mean, so an instrument copes."""
        of_pairs = any(kind.end in (None, "reverse") for kind in self.layout.model.kinds)
        return self.is_thin and (method == "two-step" or (method == "instrumented" and of_pairs))

    def missed_by(self, beliefs: Beliefs) -> Float[Any, "cells features"]:
        """Each cell's sum of the realised features less these beliefs. Zero under the plug-in first stage."""
        layout, sums, cells = self.layout, self.on_host[0].sums, self.layout.cells
        if sums is None or not isinstance(cells, GridCells):
            return np.asarray(
                0 * beliefs if sums is None else sums - layout.host_game.pairs[:, None] * beliefs
            )
        # A grid's sums are only shares of its coarse cells', so pairs at random stand for the rest.
        ego, alter = PairList(layout.net).draw(_TRIAL_PAIRS, np.random.default_rng(0))
        realised, cell = (
            np.hstack([each.at(ego, alter) for each in self.realised or ()]),
            cells.locate(ego, alter),
        )
        return sum_by(cell, realised - beliefs[cell], len(beliefs)) * cells.pairs.sum() / _TRIAL_PAIRS

    def conditioned(self) -> "ObservedGame":
        """The same in a `basis` that rounding does not blur, if the covariates need one."""
        basis = better_basis(self.layout.design.matrix, ~self.layout.game.is_network)
        return self if basis is None else replace(self, layout=self.layout.in_basis(basis), basis=basis)

    @property
    def has_special_pairs(self) -> bool:
        """Whether pair covariates are held sparsely, so that the game is more than a table of types."""
        return len(self.layout.cells.special_keys) > 0


def observe(
    model: GameModel,
    net: Network,
    types: Sequence[str] | None,
    first_stage: FirstStage | None,
    smoothing: Smoothing | float | Literal["cv"],
    method: Method,
    *,
    solves: bool,
    whole: bool = False,
) -> ObservedGame:
    """The network ready for this method: rounded if it is large, and in bins if the default types are too fine.

    `solves` says that exact expectations are needed, and `whole` that cells must be whole pairs of types.
    """
    smoothing = smoothing if isinstance(smoothing, Smoothing) else Smoothing(smoothing)
    instruments = method == "instrumented"
    used = round_if_large(model, net, types, smoothing) if instruments and not whole else Rounded(net, types)
    options = {"equilibrium": solves, "instruments": instruments, "grid": used.grid, "whole": whole}
    by_types = partial(lay_out, model, used.net, first_stage=first_stage, smoothing=smoothing, **options)  # type: ignore[arg-type]
    observed = fine = by_types(types=used.types)
    if used.types is None and method != "two-step" and not (smoothing.continuous or smoothing.ordered):
        for bins in (4, 2):
            too_fine = (observed.alike <= 0).any() or observed.thin_matters("instrumented")
            if too_fine and (coarse := _coarse_types(fine, bins)) != observed.types:
                observed = by_types(types=coarse)
    _require_beliefs(observed)
    binned = (
        "Few pairs were alike, so the first stage cuts continuous columns into bins. The test of no network effect "
        "holds whatever the bins. Try other types= to see whether the estimates do."
    )
    notes = (*used.notes, *[Caution(binned, "binned-types")] * (observed is not fine and instruments))
    sample = observed.sample._replace(counts=informative(observed.layout.game, observed.sample.counts))
    return replace(observed, sample=sample, notes=notes, rounded=bool(used.notes))


def lay_out(
    model: GameModel,
    net: Network,
    *,
    types: Sequence[str] | None,
    first_stage: FirstStage | None,
    smoothing: Smoothing,
    equilibrium: bool,
    instruments: bool = False,
    grid: GridCells | None = None,
    whole: bool = False,
) -> ObservedGame:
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
        [find_type_column(model, net, name)[0] for name in names]
        for names in (smoothing.continuous, smoothing.ordered)
    )
    smoothing = replace(smoothing, continuous=continuous, ordered=ordered)
    node_columns, pair_columns = first_stage_columns(model, net, types, smoothing)
    average = first_stage == "average" and not sampled
    cells_by = partial(model.cells, net, instruments=instruments)
    if whole and (pair_columns or not model.solves_by_type(net)):
        cells = cells_by(None, ())
    else:
        cells = grid or _cells(
            model, cells_by, node_columns, pair_columns, average=average, equilibrium=equilibrium
        )
    layout = GameLayout.of(model, net, cells)

    links, observed = cells.count(net.present_links, net.directed), cells.observed(net)
    counts = LinkCounts(*jax.device_put((layout.padded(links), layout.padded(observed))))
    sums = realised = None
    if average and cells.types.counts.max() == 1 and not len(cells.special_keys):
        game = layout.host_game
        sums = jax.device_put(game.beliefs(np.asarray(counts.links), realised=True) * game.pairs[:, None])
    elif average:
        coarse = grid.whole if grid else cells
        with np.errstate(all="ignore"):  # the front reports a feature that is not finite
            realised = realised_features(model.formula.features, layout.game.statistics, net, coarse)
            totals = np.reshape([field.cell_sums() for field in realised], (-1, len(coarse))).T
            sums = jax.device_put(layout.padded(grid.shared_out(totals) if grid else totals))

    likeness = Likeness(layout, node_columns, pair_columns, smoothing.continuous, smoothing.ordered)
    smoothing = likeness.settle(smoothing, links, observed) if model.formula.features else Smoothing()
    smoother = likeness.smoother(smoothing)
    return ObservedGame(layout, likeness, first_stage, smoothing, smoother, Sample(counts, sums), realised)


def _require_beliefs(observed: ObservedGame) -> None:
    layout, cells = observed.layout, observed.layout.cells
    if layout.game.features and (blind := observed.alike <= 0).any():
        pairs = layout.net.name_pairs(cells.ego[blind], cells.alter[blind])
        raise DataError(
            f"No link is observed among pairs like {pairs}, so beliefs about them are unknown. {COARSER}"
        )


def _coarse_types(observed: ObservedGame, bins: int) -> tuple[str, ...]:
    """The first stage's types, with each continuous column in so many bins."""
    net, likeness = observed.layout.net, observed.likeness
    columns = {name: net.attribute(name) for name in likeness.node_columns}
    columns |= {name: net.pair_table.values[name] for name in likeness.pair_columns}
    return tuple(
        f"{name} in {bins} bins" if has_many_values(values) else name for name, values in columns.items()
    )


def _cells(
    model: GameModel,
    cells_by: Callable[..., Cells],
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
        return cells_by(None, ())
    if not pair_columns:
        return cells_by(node_columns, ())
    # With pair covariates, expected statistics differ from node to node. Only their plain averages do not.
    plain = all(feature.statistic is not None for feature in formula.features)
    plain &= all(kind.has("derivative") for kind in model.kinds)
    if not formula.features or (average and plain and not equilibrium):
        cells = cells_by(node_columns, pair_columns)
        if not formula.features or _worth_keeping_sparse(cells):
            return cells
    return cells_by(None, ())


def _worth_keeping_sparse(cells: Cells) -> bool:
    """Whether sparse products over the special pairs cost less than visiting every pair."""
    return bool(max(4 * len(cells), path_count(cells) / 2) < cells.pairs.sum())
