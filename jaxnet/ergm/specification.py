"""From a formula and a network to the arrays of a one-wave model.

The statistics stand in columns: first the count of links, then the covariates, then the network terms. Covariates are
held by cell, so with discrete ones nothing is n x n.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnet.ergm.checks import check_options, require_symmetric, without_node_parts
from jaxnet.ergm.kernels.own import OwnStatistic, Parts
from jaxnet.ergm.kernels.tables import Table, Tables
from jaxnet.ergm.terms import TERMS, declared
from jaxnet.errors import FormulaError, IdentificationError, listing
from jaxnet.formula.expression import function_name, statistic_call
from jaxnet.formula.matrix import factor_tree, parse_terms, written_name
from jaxnet.formula.pair_formula import Design, PairFormula, read_terms
from jaxnet.network import Network
from jaxnet.network.cells import Cells, make_cells, special_pairs
from jaxnet.network.network import require_network
from jaxnet.network.pairs import Positions, find_keys, pair_keys
from jaxnet.numerics.diagnosis import check_rank
from jaxnet.statistics.catalogue import Functions, Statistics, make_statistic, named_functions, used_functions

Sociability = Literal["fixed", "random", "none"]
INTERCEPT = "Intercept"
_LISTED = 0.05  # with more of the pairs unusual than this, each pair is a cell


@dataclass(frozen=True, eq=False)
class Specification:
    """A model on a network.

    Attributes:
        columns: The name of each statistic. The first is the intercept's, whether or not the formula has one.
        written: The names in the formula, in its order.
        raw, offset: The covariates and the offset of each cell. A cell that cannot link has the offset -∞.
    """

    net: Network
    formula: PairFormula
    sociability: Sociability
    cap: int | None
    columns: tuple[str, ...]
    written: tuple[str, ...]
    tables: Tables
    own: tuple[OwnStatistic, ...]
    functions: Functions
    cells: Cells
    design: Design
    raw: Float[np.ndarray, "cells c"]
    offset: Float[np.ndarray, " cells"]

    @classmethod
    def of(
        cls,
        formula: str,
        net: Network,
        sociability: Sociability | Literal["auto"] = "auto",
        max_degree: int | None = None,
        statistics: Statistics = (),
    ) -> "Specification":
        """Read the formula, and check it and the options against the network."""
        require_network(net)
        chosen, cap = check_options(net, sociability, max_degree)
        functions, terms = named_functions(statistics), parse_terms(formula, _all_columns(net))
        calls = {}
        for term in terms:
            trees = [factor_tree(factor) for factor in term.factors]
            used = {str(function_name(node)) for tree in trees for node in ast.walk(tree)} & {
                *TERMS,
                *functions,
            }
            if used and (len(trees) > 1 or function_name(trees[0]) not in used):
                raise FormulaError(
                    f"In {str(term)!r}, {min(used)}() must stand alone: it is a sum over the whole network, and not a "
                    "value of a pair. Write a weighted one as your own function, in statistics=."
                )
            if used:
                calls[term] = statistic_call(trees[0], str(term))  # type: ignore[arg-type]
        plain = [term for term in terms if term not in calls]
        if all(
            str(term).startswith("offset(") for term in plain
        ):  # the links are counted whatever the formula
            plain += parse_terms("1")
        pairs = read_terms(formula, plain, net, "a one-wave model", offsets=True, known=TERMS)
        cells, design, raw, offset = _covariates(pairs, net)

        network_terms = [written_name(str(term), formula) for term in calls]
        columns = (INTERCEPT, *(name for name in design.names if name != INTERCEPT), *network_terms)
        functions = used_functions(list(calls.values()), functions)
        tables: list[tuple[int, Table]] = []
        own = []
        for column, call in enumerate(calls.values(), raw.shape[1]):
            if call.name in functions:
                own.append(
                    OwnStatistic(
                        make_statistic(call, net, {call.name: Parts(functions[call.name], net.directed)}),
                        column,
                    )
                )
            else:
                tables += [(column, table) for table in declared(call, net.directed)]
        by_term: Mapping[Any, list[str]] = {
            **{
                term: [design.names[k] for k in places] for term, places in design.coding.term_indices.items()
            },
            **{term: [name] for term, name in zip(calls, network_terms, strict=True)},
        }
        written = tuple(name for term in terms for name in by_term.get(term, ()))
        built = Tables.of(tables, int(net.group_sizes.max()))
        return cls(
            net,
            pairs,
            chosen,
            cap,
            columns,
            written,
            built,
            tuple(own),
            functions,
            cells,
            design,
            raw,
            offset,
        )

    def under(self, net: Network) -> "Specification":
        """The same model on other covariates, with the categories coded as before."""
        cells, design, raw, offset = _covariates(self.formula, net, self.design)
        bound = [each.parts.function for each in self.own]  # type: ignore[attr-defined]
        parts = [make_statistic(each.call, net, {each.call.name: each.function}, self.net) for each in bound]
        own = tuple(OwnStatistic(new, old.column) for new, old in zip(parts, self.own, strict=True))
        return replace(self, net=net, own=own, cells=cells, design=design, raw=raw, offset=offset)

    def check_terms(self) -> None:
        """Refuse a model with nothing to estimate, or with covariates that repeat each other."""
        self.net.require_variation()
        if not self.names:
            raise IdentificationError(
                f"Given each node's degree, {listing(self.removed)} cannot vary, and nothing is left to estimate. "
                "Add a term of pairs, such as same(x) or gwesp(0.5), or give sociability='random'."
            )
        places, fixed = self.places[self.places < self.raw.shape[1]], self.sociability == "fixed"
        remedy = "Given the degrees, terms that differ only by traits of nodes are the same." * fixed
        check_rank(self.covariates[:, places], [self.columns[k] for k in places], remedy)

    @cached_property
    def covariates(self) -> Float[np.ndarray, "cells c"]:
        """What the chains weigh. Given the degrees, that is only the part that no node effects could give."""
        return self.residual if self.sociability == "fixed" else self.raw

    @cached_property
    def residual(self) -> Float[np.ndarray, "cells c"]:
        """The covariates less their best fit by an effect of ego and one of alter."""
        return self._split[0]

    @property
    def node_parts(self) -> Float[np.ndarray, "2 n c"]:
        """Those effects, of each node as ego and as alter."""
        return self._split[1]

    @cached_property
    def _split(self) -> tuple[np.ndarray, np.ndarray]:
        return without_node_parts(self.raw, self.cells, np.isfinite(self.offset))

    @property
    def structural(self) -> Bool[np.ndarray, " k"]:
        """Marks the network terms among the columns."""
        return np.arange(len(self.columns)) >= self.raw.shape[1]

    @cached_property
    def removed(self) -> tuple[str, ...]:
        """The terms of the formula that are fixed once the degrees are."""
        if self.sociability != "fixed":
            return ()
        fixed = {*np.flatnonzero(~self.residual.any(axis=0))}
        fixed |= {
            column
            for column, over in zip(self.tables.column, self.tables.over, strict=True)
            if over == "nodes"
        }
        return tuple(name for name in self.written if self.columns.index(name) in fixed)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The coefficients that are estimated, in the formula's order."""
        return tuple(name for name in self.written if name not in self.removed)

    @cached_property
    def places(self) -> Int[np.ndarray, " p"]:
        """The column of each."""
        return np.array([self.columns.index(name) for name in self.names], int)

    @property
    def closure_terms(self) -> list[str]:
        """The terms that value a link by its shared partners."""
        columns = {
            column
            for column, over in zip(self.tables.column, self.tables.over, strict=True)
            if over == "links"
        }
        return [self.columns[column] for column in sorted(columns)]

    @property
    def covariate_terms(self) -> dict[str, list[str]]:
        """The columns of each term that is a covariate."""
        indices = self.design.coding.term_indices.items()
        return {
            written_name(str(term), self.formula.text): [self.design.names[k] for k in places]
            for term, places in indices
        }

    def with_node_parts(self, observed: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
        """The observed statistics with the covariates as they were written."""
        links = self.net.present_links
        return np.append(
            self.raw[self.cells.look_up(links.source, links.target)].sum(axis=0), observed[self.structural]
        )

    def by_column(self, coef: Float[np.ndarray, " p"]) -> Float[np.ndarray, " k"]:
        """Coefficients in the order of the columns, with zeros for the rest."""
        return np.bincount(self.places, coef, len(self.columns))

    @cached_property
    def gaps(self) -> tuple[Positions, Positions]:
        """The pairs that could link and were not observed."""
        pairs = self.net.unobserved_links
        pairs = pairs.where(find_keys(self.net.impossible_keys, pair_keys(pairs.source, pairs.target)) < 0)
        return pairs.source, pairs.target

    @cached_property
    def possible(self) -> Float[np.ndarray, " cells"]:
        """The ordered pairs in each cell that can link."""
        return _possible(self.cells, self.net)


def _all_columns(net: Network) -> list[str]:
    return [*net.nodes.columns, *net.pair_table.values.columns]


def _possible(cells: Cells, net: Network) -> np.ndarray:
    return cells.pairs - cells.count(net.impossible_links, net.directed, weighted=False)


def _covariates(
    formula: PairFormula, net: Network, like: Design | None = None
) -> tuple[Cells, Design, np.ndarray, np.ndarray]:
    """The cells, with the formula's values on those that can link: the others may lack their covariates."""
    unusual = len(special_pairs(net, formula.pair_columns)[0]) / (net.n_pairs * (1 if net.directed else 2))
    cells = make_cells(net, None if unusual > _LISTED else formula.node_columns, formula.pair_columns)
    can = _possible(cells, net) > 0
    design = formula.design(net, cells.ego[can], cells.alter[can], like)
    slopes = [k for k, name in enumerate(design.names) if name != INTERCEPT]
    raw, offset = np.zeros((len(cells), 1 + len(slopes))), np.full(len(cells), -np.inf)
    raw[can, 0], raw[can, 1:], offset[can] = (
        1,
        design.matrix[:, slopes],
        0 if design.offset is None else design.offset,
    )
    if not net.directed:
        names = [INTERCEPT, *(design.names[k] for k in slopes), "the offset"]
        require_symmetric(np.column_stack([raw, np.where(can, offset, 0)]), cells.mirror, names)
    return cells, design, raw, offset
