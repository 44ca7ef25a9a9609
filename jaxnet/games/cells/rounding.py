"""Continuous covariates of a large network, rounded so finely that no estimate notices.

With a continuous attribute each pair is a cell, and 7,000 nodes have 49 million. A thousand types have one million,
and a type's mean stands in for its members to about a part in a thousand. A distance needs more types than that, so
its own values are rounded instead: see `grid`.
"""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxnet.errors import Caution, DataError, listing
from jaxnet.formula.pair_formula import PairFormula
from jaxnet.games.cells.grid import ERROR, GridCells, RegressorGrid
from jaxnet.games.cells.statistics import is_sparse
from jaxnet.games.first_stage.smoothing import Smoothing
from jaxnet.games.first_stage.types import first_stage_columns, has_many_values, with_bins
from jaxnet.games.specification import GameModel
from jaxnet.network import Network
from jaxnet.network.cells import Types
from jaxnet.numerics.grouped import sum_by

_TOO_MANY_CELLS, _CELLS = 2**22, 2**20
_COARSE_CELLS = 2**13  # before a grid splits each into a hundred or so
_MOST_ERROR = 0.01  # in a regressor, over its standard deviation
_TRIAL_LINKS = 2**15


class Rounded(NamedTuple):
    """The network and the first-stage types to fit on, any cells on a grid, and a note if something was rounded."""

    net: Network
    types: Sequence[str] | None
    grid: GridCells | None = None
    notes: tuple[str, ...] = ()


def round_if_large(
    model: GameModel, net: Network, types: Sequence[str] | None, smoothing: Smoothing
) -> Rounded:
    """Round continuous covariates, if they would make too many cells and that hardly moves any regressor."""
    exact, formula = Rounded(net, types), model.formula
    if not (model.has_means and net.n_links) or net.group_sizes @ net.group_sizes <= _TOO_MANY_CELLS:
        return exact
    columns, table = _continuous(formula, net), net.pair_table
    if 4 * len(table.keys) < net.n_pairs or not any(
        has_many_values(table.values[net.pair_column(name)]) for name in formula.pair_columns
    ):
        if not columns or Types.of(net, formula.node_columns).n_slots <= _TOO_MANY_CELLS:
            return exact
        rounded = _round_attributes(formula, net)
        if (error := _error(formula, net, rounded)) <= _MOST_ERROR:
            note = (
                f"In so large a network, nodes with nearly the same {listing(columns)} are given their mean. That "
                f"moves each regressor by at most {error:.1%} of its standard deviation."
            )
            return Rounded(rounded, types, notes=(Caution(note, "rounded"),))
    return (
        exact if smoothing.continuous or smoothing.ordered else _on_grid(model, net, types, columns) or exact
    )


def _on_grid(
    model: GameModel, net: Network, types: Sequence[str] | None, continuous: list[str]
) -> Rounded | None:
    """Coarse types, with the regressors on a grid. None if the model needs each node, or the grid is too large."""
    formula = model.formula
    discrete = [name for name in formula.node_columns if name not in continuous]
    if types is None:
        room = _COARSE_CELLS / Types.of(net, discrete).n_slots
        bins = max(int(room ** (0.5 / max(len(continuous), 1))), 2)
        types = [*discrete, *(f"{name} in {bins} bins" for name in continuous)]
    binned = with_bins(net, [types] if isinstance(types, str) else types)
    of_nodes, of_pairs = first_stage_columns(model, binned, types, Smoothing())
    columns = list(dict.fromkeys([*discrete, *of_nodes]))
    if (
        of_pairs
        or any(name in continuous for call in formula.statistics for name in call.columns)
        or not all(is_sparse(feature, model.kinds) for feature in formula.features)
        or Types.of(binned, columns).n_slots > _CELLS / 4
    ):
        return None
    whole = model.cells(binned, columns, ())
    try:
        cells = GridCells.of(RegressorGrid.of(formula, net, whole), whole, most=2 * _CELLS)
    except DataError:  # a category that no link has, or a value that is not finite
        return None
    note = (
        f"In so large a network, continuous regressors are rounded, by {ERROR:.1%} of their standard deviation over "
        "the links, and the first stage takes coarse types. The test of no network effect holds whatever the types. "
        "Try other types= to see whether the estimates do."
    )
    return None if cells is None else Rounded(net, types, cells, (Caution(note, "rounded"),))


def _round_attributes(formula: PairFormula, net: Network) -> Network:
    """Give the nodes of each bin its means. Bins never mix groups, or the values of the formula's other columns."""
    columns = _continuous(formula, net)
    values = np.column_stack([net.attribute(name).to_numpy(dtype=float) for name in columns])
    # Ranks keep the bins narrow where a skewed column is dense, which its logarithm needs.
    scores = np.column_stack([values, *(net.attribute(name).rank() for name in columns)])
    strata = Types.of(net, [name for name in formula.node_columns if name not in columns])
    label = _bins(scores / scores.std(axis=0), strata)
    means = sum_by(label, values, label.max() + 1)[label] / np.bincount(label)[label, None]
    return net.assign(**dict(zip(columns, means.T, strict=True)))


def _continuous(formula: PairFormula, net: Network) -> list[str]:
    labels = {value for call in formula.statistics for name, value in call.options if name == "same"}
    numbers = [
        name for name in formula.node_columns if name not in labels and has_many_values(net.attribute(name))
    ]
    return [name for name in numbers if np.isfinite(net.attribute(name)).all()]


def _bins(scores: Float[np.ndarray, "n k"], strata: Types) -> Int[np.ndarray, " n"]:
    """Cut the bin with the greatest sum of squares at its mean, again and again, while the cells are few enough.

    Ranks often tie, and the ninth decimal keeps rounding errors from breaking those ties.
    """
    label, widths, cells = strata.flat.copy(), np.count_nonzero(strata.counts, axis=1), strata.n_slots
    queue: list[tuple[float, int, int, np.ndarray]] = []

    def enter(number: int, members: np.ndarray) -> None:
        label[members] = number
        if len(members) > 1 and (squares := (len(members) * scores[members].var(axis=0)).round(9)).any():
            heapq.heappush(queue, (-squares.max(), number, int(squares.argmax()), members))

    for number, members in enumerate(np.split(strata.order, strata.counts.cumsum())):
        enter(number, members)
    unused = strata.counts.size
    while queue and cells + (added := 2 * widths[group := strata.group[queue[0][3][0]]] + 1) <= _CELLS:
        _, number, column, members = heapq.heappop(queue)
        above = scores[members, column] > scores[members, column].mean() + 1e-9
        enter(number, members[~above])
        enter(unused, members[above])
        unused, cells, widths[group] = unused + 1, cells + added, widths[group] + 1
    return label


def _error(formula: PairFormula, exact: Network, rounded: Network) -> float:
    """The largest root mean square change in a regressor, over its spread: on links, and on pairs at random."""
    links, rng = exact.present_links, np.random.default_rng(0)
    chosen = rng.integers(len(links.source), size=_TRIAL_LINKS)
    ego, partner = links.source[chosen], links.target[chosen]
    group, sizes = exact.group_codes[ego], exact.group_sizes
    place = (exact.group_ranks[ego] + rng.integers(1, sizes[group])) % sizes[group]
    stranger = np.concatenate(exact.group_members)[(sizes.cumsum() - sizes)[group] + place]
    pairs = np.tile(ego, 2), np.concatenate([partner, stranger])
    design = formula.design(exact, *pairs)
    try:
        moved = formula.design(rounded, *pairs, design)
    except DataError:  # such as the logarithm of a gap that is now zero
        return np.inf
    before, after = (
        each.matrix if each.offset is None else np.c_[each.matrix, each.offset] for each in (design, moved)
    )
    change = np.sqrt(((after - before) ** 2).reshape(2, _TRIAL_LINKS, -1).mean(axis=1)).max(axis=0)
    return float((change / np.maximum(before.std(axis=0), 1e-300)).max())
