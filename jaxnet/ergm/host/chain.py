"""The host's chains: one on lists of partners, and the JAX kernel behind the same face for a user's own statistics."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxnet.ergm.host import moves
from jaxnet.ergm.host.moves import ADD, DRAW, FULL, WEIGH, Graph, Model, Proposal
from jaxnet.ergm.kernels.chain import Coef, Effects
from jaxnet.ergm.kernels.tables import OVER, PARTNER_SIDES, ROLES
from jaxnet.ergm.specification import Specification
from jaxnet.network.data import Links
from jaxnet.network.measures import degrees
from jaxnet.network.pairs import Positions, pair_keys, split_keys

_STEPS_AT_ONCE = 2**20  # between two looks at the bar and at Ctrl-C
_ADAPTATION = 0.03  # of a node's pull, in a sweep


@dataclass(eq=False)
class SparseState:
    """A network as the moves hold it, with what its proposals have learnt. Running it changes it in place."""

    graph: Graph
    rng: np.random.Generator
    pull: Float[np.ndarray, "2 n"]
    adapt: Float[np.ndarray, "3 n"]
    proposal: Proposal | None = None


@dataclass(frozen=True, eq=False)
class SparseChain:
    """A `Chain` whose time and memory grow with the links. It stays below `most_links`, and reports to `tick`."""

    spec: Specification
    most_links: int
    tick: Callable[[int], Any] = field(default=lambda sweeps: None)

    @property
    def has_gaps(self) -> bool:
        """Whether some links are unobserved."""
        return len(self.spec.gaps[0]) > 0

    def start(self, links: Links, rng: np.random.Generator) -> SparseState:
        """At these links."""
        graph = self._graph(links.source, links.target, rng)
        received = graph.size[-self.spec.net.n_nodes :]
        with np.errstate(divide="ignore"):
            pull = np.stack([0.5 * np.log(received.astype(float)), np.zeros(len(received))])
        return SparseState(graph, rng, pull, np.zeros((3, len(received))))

    def run(
        self,
        state: SparseState,
        coef: Coef,
        effects: Effects | None,
        count: int,
        thin: Any,
        gaps: bool = False,
    ) -> tuple[SparseState, Float[np.ndarray, "count groups k"]]:
        """See `Chain.run`."""
        model, thin, done = self._model, int(thin), 0
        effects = self._no_effects if effects is None else effects
        at_once = max(_STEPS_AT_ONCE // self._steps, 1)
        if thin > at_once:  # a record is then too long a wait
            parts = -(-thin // at_once)
            return state, self.run(state, coef, effects, count * parts, -(-thin // parts), gaps)[1][
                parts - 1 :: parts
            ]
        records = np.empty((count, *state.graph.tally.shape))
        while done < count:
            graph, rows = state.graph, records[done : done + at_once // thin]
            if gaps:
                for _ in range(thin):
                    self._visit(state.graph, *self.spec.gaps, DRAW, coef, effects)
                    self._make_room(state)
                rows[0], filled = state.graph.tally, 1
            elif self.spec.sociability == "fixed":
                filled = moves.move_links(
                    model, graph, state.proposal, coef, state.pull, state.adapt, thin, self._log, rows
                )
            else:
                filled = moves.toggle_links(model, graph, state.proposal, coef, effects, thin, rows)
            self._make_room(state)
            done += filled
            self.tick(filled * thin)
        return state, records

    def statistics(self, state: SparseState) -> Float[np.ndarray, "groups k"]:
        """See `Chain.statistics`."""
        return state.graph.tally.copy()

    def degrees(self, state: SparseState) -> Effects:
        """See `Chain.degrees`."""
        return state.graph.size.reshape(-1, self.spec.net.n_nodes).astype(float)

    def fork(self, state: SparseState, stream: Any) -> SparseState:
        """See `Chain.fork`."""
        graph, [rng] = copy.deepcopy(state.graph), state.rng.spawn(1)
        graph.random[0] = rng.integers(2**63)
        return replace(state, graph=graph, rng=rng, pull=state.pull.copy())

    def normal(self, state: SparseState, shape: tuple[int, ...]) -> tuple[SparseState, np.ndarray]:
        """See `Chain.normal`."""
        return state, state.rng.standard_normal(shape)

    def tuned(self, state: SparseState, coef: Coef, effects: Effects | None, adapt: bool) -> SparseState:
        """Deal the lottery's tickets by the covariates' part of the index, and by each node's pull."""
        spec, types, received = self.spec, self.spec.cells.types, self.degrees(state)[-1]
        conditional, (groups, width) = spec.sociability == "fixed", types.counts.shape
        if conditional:
            highest = np.full(groups, -1e300)
            np.maximum.at(highest, types.group, state.pull[0])
            state.pull[0] -= highest[types.group]
            # Visits then go by degree, and a worm is about as long as its group is large.
            length = np.maximum(np.bincount(types.group, received > 0), 1)[types.group]
            state.adapt = (
                adapt * _ADAPTATION * np.stack([1 / np.maximum(received, 1), 5 / length, 5 + 0 * length])
            )
        weight = np.exp(
            state.pull[0] if conditional else (self._no_effects if effects is None else effects)[-1]
        )
        nodes = _lottery(types.flat[types.order], weight[types.order], groups * width)

        index = spec.offset + spec.covariates @ coef[: spec.raw.shape[1]]
        slots, alters, own = self._slots
        odds = np.append(np.exp(np.maximum(index - index.max(), -30)), 0)[spec.cells.common[slots]]
        kinds = _lottery(own, odds * np.bincount(types.flat, weight, groups * width)[alters], groups * width)
        type_chance, node_chance = np.zeros(len(spec.cells.common)), np.empty(len(weight))
        type_chance[slots], node_chance[types.order] = kinds[2], nodes[2]
        state.proposal = Proposal(
            types.flat,
            *(kinds[0], alters.astype(np.int32)[kinds[1]], type_chance),
            *(nodes[0], types.order.astype(np.int32)[nodes[1]], node_chance),
            *self._turns(received if conditional else None),
        )
        return state

    def links(self, state: SparseState) -> tuple[Positions, Positions]:
        """The present links, each once."""
        graph, n = state.graph, self.spec.net.n_nodes
        ego = np.repeat(np.arange(n), graph.size[:n])
        first = np.cumsum(graph.size[:n]) - graph.size[:n]
        alter = graph.partner[(graph.start[:n] - first)[ego] + np.arange(len(ego))].astype(np.int64)
        once = (ego < alter) | self.spec.net.directed
        return ego[once], alter[once]

    def changes(self, state: SparseState, ego: Positions, alter: Positions) -> Float[np.ndarray, "pairs k"]:
        """What each pair's link adds to each statistic, given the rest of the network."""
        found, covariates = np.zeros((len(ego), len(self.spec.columns))), self.spec.covariates
        found[:, : covariates.shape[1]] = covariates[self.spec.cells.look_up(ego, alter)]
        self._visit(state.graph, ego, alter, WEIGH, out=found)
        return found

    def _visit(
        self,
        graph: Graph,
        ego: Positions,
        alter: Positions,
        task: int,
        coef: Any = None,
        effects: Any = None,
        out: Any = None,
    ) -> None:
        coef, effects = (
            0 * graph.tally[0] if coef is None else coef,
            self._no_effects if effects is None else effects,
        )
        ends = (np.require(end, np.int64, ["C", "W"]) for end in (ego, alter))
        moves.visit_pairs(self._model, graph, coef, effects, *ends, task, graph.tally if out is None else out)

    def _make_room(self, state: SparseState) -> None:
        if state.graph.registers[FULL]:
            state.graph = self._graph(*self.links(state), state.rng)

    @cached_property
    def _no_effects(self) -> np.ndarray:
        return np.zeros((1 + self.spec.net.directed, self.spec.net.n_nodes))

    @cached_property
    def _steps(self) -> int:
        return self.spec.net.n_links + self.spec.net.n_nodes

    @cached_property
    def _log(self) -> np.ndarray:
        """Room for the longest worm, which is forty sweeps of the group with the most links."""
        net = self.spec.net
        return np.empty((20 * int(np.bincount(net.group_codes, degrees(net)).max()) + 1000, 2), np.int64)

    @cached_property
    def _slots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The places in the table of types at which both types have nodes, with alter's type and ego's."""
        present = self.spec.cells.types.counts > 0
        slots, width = np.flatnonzero(present[:, :, None] & present[:, None, :]), present.shape[1]
        return slots, slots // width**2 * width + slots % width, slots // width

    def _turns(self, received: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Enough steps, or worms, that each link is offered about one move in a sweep."""
        net = self.spec.net
        if received is None:
            sent = degrees(net)
            turns = 1 + np.rint((sent + sent.mean()) * (0.5 if net.directed else 0.25))
            return turns.astype(np.int64), np.zeros(0, np.int64), np.zeros(0, np.int64)
        order, ends = np.concatenate(net.group_members), np.bincount(net.group_codes, received)
        worms = np.ceil(
            ends / (2 - net.directed) / np.maximum(np.bincount(net.group_codes, received > 0), 1)
        ).astype(int)
        tails = np.repeat(order, received[order].astype(int))
        return np.repeat(np.arange(len(ends)), worms), np.append(0, np.cumsum(ends)).astype(np.int64), tails

    def _graph(self, ego: Positions, alter: Positions, rng: np.random.Generator) -> Graph:
        """These links, with room for each list to grow."""
        model, net, tables = self._model, self.spec.net, self.spec.tables
        n, lists = net.n_nodes, len(model.sides) * net.n_nodes
        held = np.bincount(np.concatenate([ego, alter + lists - n]), minlength=lists)
        room = held + 2 if self.spec.sociability == "fixed" else 2 * (held + len(ego) // n) + 16
        slots, links = int(room.sum()), int(room.sum()) // 2 + 1
        tally = np.zeros((len(net.group_sizes), len(self.spec.columns)))
        for over, column, worth in zip(tables.over, tables.column, tables.worth, strict=True):
            tally[:, column] += worth[0] * net.group_sizes * (over == "nodes")
        graph = Graph(
            np.append(0, np.cumsum(room)),
            np.zeros(lists, np.int32),
            partner=np.zeros(slots, np.int32),
            link=np.zeros(slots, np.int32),
            shared=np.zeros(links * model.link_tables, np.int32),
            spare=np.arange(links, dtype=np.int32)[::-1].copy(),
            tally=tally,
            registers=np.array([links, 0, 0, 0, 0]),
            random=rng.integers(2**63, size=1).astype(np.uint64),
            mark=np.full(lists, -1),
            seen=np.zeros(n, np.int64),
            hits=np.zeros(room.max() + 1, np.uint64),
            touched=np.zeros((2, 8 * int(room.max()) * model.link_tables), np.int32),
            found=np.zeros((2, 2 + len(tables.over)), np.int64),
            change=np.zeros((2, len(tables.over))),
        )
        self._visit(graph, ego, alter, ADD)
        return graph

    @cached_property
    def _model(self) -> Model:
        spec, net, cells, tables = self.spec, self.spec.net, self.spec.cells, self.spec.tables
        never, n = len(cells), net.n_nodes  # one more cell, for pairs that cannot link
        cannot = net.impossible_links if net.directed else net.impossible_links.both_ways()
        cannot = cannot.where(np.isfinite(spec.offset[cells.look_up(cannot.source, cannot.target)]))
        keys = np.concatenate([pair_keys(cannot.source, cannot.target), cells.special_keys])
        keys, first = np.unique(keys, return_index=True)
        listed = np.concatenate([np.full(len(cannot.value), never), cells.special_cell])[first]
        about = [
            [OVER.index(over), column, *_sides(over, kind), *ROLES.get(kind, [0] * 4)]
            for over, kind, column in zip(tables.over, tables.kind, tables.column, strict=True)
        ]
        ego, alter = split_keys(keys)
        return Model(
            *(
                n,
                (0,) * (1 + net.directed),
                int(spec.cap or n),
                int(self.most_links),
                net.group_codes.astype(np.int32),
            ),
            *(cells.types.flat * cells.types.counts.shape[1], cells.types.kind.astype(np.int32)),
            np.where(cells.common < 0, never, cells.common).astype(np.int32),
            *(np.searchsorted(ego, np.arange(n + 1)), alter.astype(np.int32)),
            listed.astype(np.int32),
            np.ascontiguousarray(np.vstack([spec.covariates, 0 * spec.covariates[0]])),
            np.append(spec.offset, -np.inf),
            tables.over.count("links"),
            np.array(about, np.int64).reshape(-1, 8),
            tables.worth,
            np.diff(tables.worth),
        )


def _sides(over: str, kind: str) -> tuple[int, int]:
    return (kind != "in", kind != "out") if over == "nodes" else PARTNER_SIDES.get(kind, (0, 0))


def _lottery(owner: np.ndarray, weight: np.ndarray, owners: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For entries sorted by owner: where each owner's tickets start, the entry on each ticket, and each entry's chance.

    Tickets go roughly by weight, and at least one to each entry, so that one random number draws among them.
    """
    totals, entries = np.bincount(owner, weight, owners), np.bincount(owner, minlength=owners)
    tickets = np.maximum(np.rint(weight * ((4 * entries + 64) / np.maximum(totals, 1e-300))[owner]), 1)
    totals = np.bincount(owner, tickets, owners)
    entry = np.repeat(np.arange(len(owner), dtype=np.int32), tickets.astype(int))
    return np.append(0, np.cumsum(totals)).astype(np.int64), entry, tickets / totals[owner]
