"""The chain on a CPU, in Numba. A step reads two nodes' lists of partners, so its cost does not grow with n.

There are three sweeps: `toggle_links` for a model of whole networks, `move_links` given the degrees, and
`visit_pairs` for the unobserved pairs. All weigh one link by `_weigh`, and make or break it by `_flip`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from jaxnet.ergm.kernels.tables import ALTERS, EGOS, OWN

LINKS, PAIRS, NODES, RETURNS = range(4)  # as in `tables.OVER`
SPARE, STAMP, SEEN, FULL, TOTAL = range(5)  # the registers
ADD, DRAW, WEIGH = range(3)  # what `visit_pairs` does
_place = np.uint64  # an index that needs no test for being negative
_NO, _YES = np.int64(0), np.int64(1)  # Numba would compile a function again for each literal
_WALK, _RETURN = 0.45, 0.2  # the shares of proposals that go to a friend's friend, and that return a link
_OFFERS = 2  # to a link that has been taken up


class Model(NamedTuple):
    """What does not change. The cell of a pair is `table[row[ego] + kind[alter]]`, unless the pair is listed."""

    n: int
    sides: tuple  # two items if directed: Numba takes a tuple's length as a constant
    cap: int
    most_links: int
    group: np.ndarray
    row: np.ndarray
    kind: np.ndarray
    table: np.ndarray
    listed_start: np.ndarray
    listed_alter: np.ndarray
    listed_cell: np.ndarray
    covariates: np.ndarray
    offset: np.ndarray
    link_tables: int
    about: np.ndarray  # for each table: what it is over, its column, two sides, and four roles
    worth: np.ndarray
    rise: np.ndarray


class Graph(NamedTuple):
    """The links. List i holds those whom i names and, if directed, list n + i those who name i."""

    start: np.ndarray
    size: np.ndarray
    partner: np.ndarray
    link: np.ndarray  # each entry's link, by a number that `spare` lends
    shared: np.ndarray  # each link's partners, for each table over links
    spare: np.ndarray
    tally: np.ndarray  # the statistics of each group
    registers: np.ndarray
    random: np.ndarray
    # Scratch: the links of the node in hand, and what two calls of `_weigh` found.
    mark: np.ndarray
    seen: np.ndarray
    hits: np.ndarray
    touched: np.ndarray
    found: np.ndarray
    change: np.ndarray


class Proposal(NamedTuple):
    """A lottery for a partner: a type by ego's tickets, then one of its nodes. Any lottery leaves the chain valid."""

    type_of: np.ndarray
    type_start: np.ndarray
    type_tickets: np.ndarray
    type_chance: np.ndarray
    node_start: np.ndarray
    node_tickets: np.ndarray
    node_chance: np.ndarray
    turns: np.ndarray  # in a sweep: each node's steps, or the group of each worm
    tail_start: np.ndarray
    tails: np.ndarray  # by group, each node once for each link that it receives


# Nothing here allocates, and counting references to the arrays would take most of a step's time.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_called = numba.njit(**_OPTIONS, no_cpython_wrapper=True, no_cfunc_wrapper=True)
_inlined = numba.njit(**_OPTIONS, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)


def _compiled(function: Callable) -> Any:
    """An entry from Python, whose machine code is kept for later processes."""
    try:
        return numba.njit(function, cache=True, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)
    except RuntimeError:  # no folder can be written
        return numba.njit(function, nogil=True, **_OPTIONS)


@_inlined
def _uniform(g: Graph) -> float:
    """SplitMix64."""
    g.random[0] += np.uint64(0x9E3779B97F4A7C15)
    z = g.random[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(z >> np.uint64(11)) * 2.0**-53


@_inlined
def _any_of(g: Graph, among: int) -> Any:
    return np.int64(g.partner[g.start[among] + int(_uniform(g) * g.size[among])])


@_inlined
def _ticket(g: Graph, start: np.ndarray, tickets: np.ndarray, lottery: int) -> Any:
    return np.int64(tickets[start[lottery] + int(_uniform(g) * (start[lottery + 1] - start[lottery]))])


@_inlined
def _cell(m: Model, a: int, b: int) -> int:
    low, high = m.listed_start[a], m.listed_start[a + 1]
    while low < high:
        middle = (low + high) >> 1
        if m.listed_alter[middle] == b:
            return m.listed_cell[middle]
        low, high = (middle + 1, high) if m.listed_alter[middle] < b else (low, middle)
    return m.table[m.row[a] + m.kind[b]]


@_inlined
def _take_in_hand(m: Model, g: Graph, a: int) -> None:
    """Mark a's partners with their links. A new stamp outdates the old marks."""
    g.registers[STAMP] += len(g.spare)
    for side in range(len(m.sides)):
        first, stamp = g.start[a + side * m.n], g.registers[STAMP]
        for slot in range(_place(first), _place(first + g.size[a + side * m.n])):
            g.mark[_place(g.partner[slot] + side * m.n)] = stamp + g.link[slot]


@_inlined
def _linked(g: Graph, b: int) -> Any:
    return np.int64(g.mark[b] >= g.registers[STAMP])


@_inlined
def _weigh(
    m: Model, g: Graph, coef: np.ndarray, a: int, b: int, present: int, use: int
) -> tuple[float, float]:
    """What the link from a, who is in hand, to b adds to the potential; and Σ 1 / degree over a → k → b.

    Both are as if the link were absent. The scratch numbered `use` keeps what `_flip` needs.
    """
    tables, stamp, touched, walk = m.link_tables, g.registers[STAMP], 0, 0.0
    for t in range(len(m.about)):
        g.change[use, t], g.found[use, 2 + t] = 0.0, 0
    for shape in range(len(m.sides) ** 2):
        marks, among, hits = m.n * (shape >> 1), b + m.n * (shape & 1), 0
        # Common partners are listed first, without a branch: one on each partner would be mispredicted.
        for slot in range(_place(g.start[among]), _place(g.start[among] + g.size[among])):
            g.hits[_place(hits)] = slot
            hits += g.mark[_place(g.partner[slot] + marks)] >= stamp
        if shape == len(m.sides) - 1:
            for hit in range(hits):
                walk += 1 / g.size[_place(g.partner[g.hits[hit]])]
        for t in range(tables if hits else 0):
            role, change = m.about[t, 4 + shape], 0.0
            g.found[use, 2 + t] += hits * (role & OWN)
            for hit in range(hits):
                slot = g.hits[hit]
                for bit, link in (
                    (EGOS, g.mark[_place(g.partner[slot] + marks)] - stamp),
                    (ALTERS, np.int64(g.link[slot])),
                ):
                    if role & bit:
                        g.touched[use, touched] = place = _place(link * tables + t)
                        change, touched = change + m.rise[t, _place(g.shared[place] - present)], touched + 1
            g.change[use, t] += change
    cell = _cell(m, a, b)
    g.found[use, 0], g.found[use, 1] = cell, touched
    gain = m.offset[cell]
    for column in range(m.covariates.shape[1]):
        gain += coef[column] * m.covariates[cell, column]
    for t in range(len(m.about)):
        if t < tables:
            g.change[use, t] += m.worth[t, g.found[use, 2 + t]]
        elif m.about[t, 0] == RETURNS:
            g.change[use, t] = _linked(g, b + m.n)
        elif m.about[t, 0] == NODES:
            g.change[use, t] = _degree_change(m, g, t, a, b, present)
        else:
            g.change[use, t] = _pair_change(m, g, t, a, b, present)
        gain += coef[m.about[t, 1]] * g.change[use, t]
    return gain, walk


@_inlined
def _degree_change(m: Model, g: Graph, t: int, a: int, b: int, present: int) -> float:
    """The change in a table over nodes, whose two sides say whether links sent, and links received, count."""
    change = 0.0
    for node, counts in ((a, m.about[t, 2]), (b, m.about[t, 3])):
        degree = g.size[node] * m.about[t, 2] - present
        if len(m.sides) == 2:
            degree += g.size[node + m.n] * m.about[t, 3]
        if counts:
            change += m.rise[t, degree]
    return change


@_called
def _pair_change(m: Model, g: Graph, t: int, a: int, b: int, present: int) -> float:
    """The change in a table over pairs. Each end gains a partner with each of the other's, linked or not."""
    change = 0.0
    for shape in range(4):
        for bit, own, other, own_side, other_side in (
            (EGOS, a, b, shape >> 1, shape & 1),
            (ALTERS, b, a, shape & 1, shape >> 1),
        ):
            if not m.about[t, 4 + shape] & bit:
                continue
            mine, among = own + m.n * m.about[t, 2 + own_side], other + m.n * other_side
            g.registers[SEEN] += 1
            for slot in range(g.start[mine], g.start[mine] + g.size[mine]):
                g.seen[g.partner[slot]] = g.registers[SEEN]
            for slot in range(g.start[among], g.start[among] + g.size[among]):
                count, theirs = -present, g.partner[slot] + m.n * m.about[t, 3 - own_side]
                for inner in range(g.start[theirs], g.start[theirs] + g.size[theirs]):
                    count += g.seen[g.partner[inner]] == g.registers[SEEN]
                if g.partner[slot] != own:
                    change += m.rise[t, count]
    return change


@_inlined
def _flip(m: Model, g: Graph, a: int, b: int, present: int, use: int) -> None:
    """Make or break the link that `_weigh` has just weighed."""
    sign, back, group = 1 - 2 * present, b + (len(m.sides) - 1) * m.n, m.group[a]
    for each in range(g.found[use, 1]):
        g.shared[g.touched[use, each]] += sign
    for column in range(m.covariates.shape[1]):
        g.tally[group, column] += sign * m.covariates[g.found[use, 0], column]
    for t in range(len(m.about)):
        g.tally[group, m.about[t, 1]] += sign * g.change[use, t]
    g.registers[TOTAL] += sign
    if present:
        g.spare[g.registers[SPARE]], g.mark[b] = g.mark[b] - g.registers[STAMP], -1
        g.registers[SPARE] += 1
        for among, node in ((a, b), (back, a)):
            g.size[among] -= 1
            slot, last = g.start[among], g.start[among] + g.size[among]
            while g.partner[slot] != node:
                slot += 1
            g.partner[slot], g.link[slot] = g.partner[last], g.link[last]
        return
    g.registers[SPARE] -= 1
    link = g.spare[g.registers[SPARE]]
    g.mark[b] = g.registers[STAMP] + link
    for t in range(m.link_tables):
        g.shared[link * m.link_tables + t] = g.found[use, 2 + t]
    for among, node in ((a, b), (back, a)):
        slot = g.start[among] + g.size[among]
        g.partner[slot], g.link[slot] = node, link
        g.size[among] += 1
        if slot + 1 == g.start[among + 1]:
            g.registers[FULL] = 1


@_inlined
def _shares(m: Model, g: Graph, a: int, present: int) -> tuple[float, float]:
    return _WALK * (g.size[a] > present), _RETURN if len(m.sides) == 2 and g.size[a + m.n] > 0 else 0.0


@_inlined
def _propose(m: Model, g: Graph, p: Proposal, a: int) -> int:
    """A friend's friend, someone who names a, or a draw of the lottery. It may be a, or a partner already."""
    (walk, back), u = _shares(m, g, a, _NO), _uniform(g)
    if u < walk:
        k = _any_of(g, a)
        return _any_of(g, k) if g.size[k] else a
    if u < walk + back:
        return _any_of(g, a + m.n)
    return _ticket(g, p.node_start, p.node_tickets, _ticket(g, p.type_start, p.type_tickets, p.type_of[a]))


@_inlined
def _chance(m: Model, g: Graph, p: Proposal, a: int, b: int, present: int, paths: float) -> float:
    """The chance that `_propose` gives b, were the link absent."""
    walk, back = _shares(m, g, a, present)
    chance = (1 - walk - back) * p.type_chance[m.row[a] + m.kind[b]] * p.node_chance[b]
    if paths:
        chance += walk * paths / (g.size[a] - present)
    if back and _linked(g, b + m.n):
        chance += back / g.size[a + m.n]
    return chance


@_inlined
def _has_room(m: Model, g: Graph, a: int, b: int) -> bool:
    return (
        g.size[a] < m.cap and (len(m.sides) == 2 or g.size[b] < m.cap) and g.registers[TOTAL] < m.most_links
    )


@_compiled
def toggle_links(
    m: Model, g: Graph, p: Proposal, coef: np.ndarray, effects: np.ndarray, thin: int, out: np.ndarray
) -> int:
    """Fill `out` with the statistics after every `thin` sweeps. Returns how many rows, fewer if a list is full.

    Each node in turn proposes to add a link or to drop one of its own, by Metropolis and Hastings.
    """
    for record in range(len(out)):
        for _ in range(thin):
            for a in range(m.n):
                _take_in_hand(m, g, a)
                for _ in range(p.turns[a]):
                    present = np.int64(_uniform(g) < 0.5)
                    if present and not g.size[a]:
                        continue
                    b = _any_of(g, a) if present else _propose(m, g, p, a)
                    if not present and (b == a or _linked(g, b) or not _has_room(m, g, a, b)):
                        continue
                    gain, paths = _weigh(m, g, coef, a, b, present, _NO)
                    odds = np.exp(gain + effects[0, a] + effects[len(m.sides) - 1, b])
                    undo = _chance(m, g, p, a, b, present, paths) * (g.size[a] + 1 - present)
                    if _uniform(g) * (odds if present else undo) < (undo if present else odds):
                        _flip(m, g, a, b, present, _NO)
                        if g.registers[FULL]:
                            return record
        _copy(g.tally, out[record])
    return len(out)


@_compiled
def visit_pairs(
    m: Model,
    g: Graph,
    coef: np.ndarray,
    effects: np.ndarray,
    ego: np.ndarray,
    alter: np.ndarray,
    task: int,
    out: np.ndarray,
) -> None:
    """`ADD` each pair's link; `DRAW` it given the rest; or `WEIGH` it, adding its tables' change to `out`.

    It stops if a list is full. One function does all three, since each would take seconds to compile.
    """
    for each in range(len(ego)):
        a, b = ego[each], alter[each]
        if each == 0 or a != ego[each - 1]:
            _take_in_hand(m, g, a)
        present = _linked(g, b)
        gain = _weigh(m, g, coef, a, b, present, _NO)[0] + effects[0, a] + effects[len(m.sides) - 1, b]
        if task == WEIGH:
            for t in range(len(m.about)):
                out[each, m.about[t, 1]] += g.change[0, t]
        elif task == ADD or (
            (present or _has_room(m, g, a, b)) and (_uniform(g) * (1 + np.exp(-gain)) < 1) != present
        ):
            _flip(m, g, a, b, present, _NO)
            if g.registers[FULL]:
                return


@_compiled
def move_links(
    m: Model,
    g: Graph,
    p: Proposal,
    coef: np.ndarray,
    pull: np.ndarray,
    adapt: np.ndarray,
    thin: int,
    log: np.ndarray,
    out: np.ndarray,
) -> int:
    """The same given the degrees, by worms (Prokof'ev and Svistunov 2001).

    A link of the tail moves to another node, the head, which now has one too many. One of the head's links moves on,
    and so on until the tail gets one back. Each step moves a single end, so it is accepted far more often than a swap
    of two links, and the worm can follow any alternating cycle, so it reaches every network with these degrees.

    `pull` draws the head to each node, and by its second row to the tail; it cancels when the worm closes. By the rates
    in `adapt`, the first falls at each visit, and the second rises with each step of a worm and falls at its end. A
    worm that outgrows `log` is undone, as its reverse would be.
    """
    received, worms = (len(m.sides) - 1) * m.n, len(p.turns)
    for record in range(len(out)):
        for turn in range(thin * worms):
            head = tail = _ticket(g, p.tail_start, p.tails, p.turns[turn % worms])
            steps = moves = 0
            while steps == 0 or head != tail:
                undoing, steps = steps >= len(log), steps + 1
                moves -= undoing
                pull[0, head] -= adapt[0, head]
                a, old, use = log[moves, 0] if undoing else _any_of(g, head + received), head, _NO
                _take_in_hand(m, g, a)
                gain, paths = _weigh(m, g, coef, a, head, _YES, _NO)
                _flip(m, g, a, head, _YES, _NO)
                gain, chance = (
                    gain + pull[0, head] + pull[1, head] * (head == tail),
                    _chance(m, g, p, a, head, _NO, paths),
                )
                for _ in range(_OFFERS):
                    b = log[moves, 1] if undoing else _propose(m, g, p, a)
                    if (b == head) | (b == a) | _linked(g, b):
                        continue
                    offer, paths = _weigh(m, g, coef, a, b, _NO, 1 - use)
                    offer, odds = (
                        offer + pull[0, b] + pull[1, b] * (b == tail),
                        _chance(m, g, p, a, b, _NO, paths),
                    )
                    if undoing or _uniform(g) * odds < np.exp(offer - gain) * chance:
                        head, gain, chance, use = b, offer, odds, 1 - use
                _flip(m, g, a, head, _NO, use)
                if head != old and not undoing:
                    log[moves, 0], log[moves, 1] = a, old
                    moves += 1
            pull[1, tail] += min(adapt[1, tail] * steps, 1) - adapt[2, tail]
        _copy(g.tally, out[record])
    return len(out)


@_inlined
def _copy(tally: np.ndarray, row: np.ndarray) -> None:
    for group in range(len(tally)):
        for column in range(tally.shape[1]):
            row[group, column] = tally[group, column]
