"""A model's formulas evaluated on the pairs of every group."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product, zip_longest
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxnet.errors import DataError, FormulaError
from jaxnet.formula.pair_formula import Design, PairFormula, parse_formula
from jaxnet.formula.text import bind
from jaxnet.meetings.kernels.counts import DEGREES, FRIENDS, LINK_STATES, Term
from jaxnet.meetings.kernels.utility import COMPONENTS, Regressors
from jaxnet.network import Network
from jaxnet.network.blocks import paired_groups
from jaxnet.network.network import require_network
from jaxnet.runtime.limits import require_memory

BLOCKS = ("meeting", *COMPONENTS)
_OWN_BLOCK = "the model's {} block holds that effect. Use {}=."
_DEGREE_TASTES = ("ego_outdegree", "alter_indegree")
_HOMES = {
    "reciprocity": "mutual",
    **dict.fromkeys(FRIENDS, "closure"),
    **dict.fromkeys([*DEGREES[False], "alter_outdegree"], "indirect"),
    "ego_indegree": "popularity",
}


@dataclass(frozen=True, eq=False)
class FormulaBlock:
    """One formula on all ordered pairs, group by group. A meeting term has a value without and with a link.

    If some terms count links, `counting` has each term's function of the counts or None, and `values` has the
    covariate that multiplies that function. `covariates` is the formula without those terms, and `matched` the
    node columns inside `same()`.
    """

    terms: tuple[str, ...]
    values: Float[np.ndarray, "terms *link pairs"]
    coding: Design | None = None
    counting: tuple[Term | None, ...] = ()
    covariates: str = "1"
    matched: tuple[str, ...] = ()

    @property
    def fixed(self) -> "FormulaBlock":
        """The terms that count no links."""
        kept = [number for number, term in enumerate(self.counting or [None] * len(self.terms)) if not term]
        return FormulaBlock(tuple(self.terms[number] for number in kept), self.values[kept])

    def at(self, counts: Mapping[str, Any]) -> Float[np.ndarray, "terms *link pairs"]:
        """The terms' values where the pairs have these counts."""
        values, linked = self.values.copy(), np.array([[0.0], [1.0]])
        with np.errstate(all="ignore"):
            for number, term in enumerate(self.counting):
                if term:
                    values[number] *= term(linked, counts, np)
        return values


@dataclass(frozen=True, eq=False)
class ModelDesign:
    """The blocks of a model on one network. `popularity` and `closure` are there only if they have coefficients."""

    net: Network
    formulas: Mapping[str, str | None]
    blocks: Mapping[str, FormulaBlock]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The coefficients' names, block by block."""
        return tuple(f"{name}.{term}" for name, block in self.blocks.items() for term in block.terms)

    @cached_property
    def units(self) -> Float[np.ndarray, " p"]:
        """A large change in each term: its step if it takes two values, and else two standard deviations.

        For a term that counts links, it is that of its covariate times the effect of the first link counted.
        """

        def unit(values: np.ndarray) -> float:
            low, high = values.min(), values.max()
            if np.all((values == low) | (values == high)):
                return high - low or abs(high) or 1.0
            return 2 * values.std()

        def first_link(term: Term | None) -> float:
            if term is None:
                return 1.0
            values = term(np.array([[0.0], [1.0]]), dict.fromkeys(term.reads, np.array([0.0, 1.0])), np)
            return float(np.abs(np.diff(values)).max()) or 1.0

        return np.array(
            [
                unit(values) * first_link(term)
                for block in self.blocks.values()
                for values, term in zip_longest(block.values, block.counting)
            ]
        )

    @cached_property
    def covariates(self) -> dict[str, list[Float[np.ndarray, "n n"]]]:
        """The terms of the direct block and of meetings that no link affects, for each group."""
        meeting, direct = self.blocks["meeting"], self.blocks["direct"]
        found = {
            term: [np.asarray(each.direct)[direct.terms.index(term)] for each in self.regressors]
            for term in direct.fixed.terms
            if term != "Intercept"
        }
        for term, values in zip(meeting.fixed.terms, meeting.fixed.values, strict=True):
            if np.array_equal(*values):
                number = meeting.terms.index(term)
                found.setdefault(term, [np.asarray(each.meeting)[number, 0] for each in self.regressors])
        return found

    @property
    def matched(self) -> list[str]:
        """The node columns that stand inside `same()`."""
        return list(dict.fromkeys(column for block in self.blocks.values() for column in block.matched))

    @property
    def extended(self) -> bool:
        """Whether the model has closure, or terms that count links."""
        return "closure" in self.blocks or any(block.counting for block in self.blocks.values())

    @property
    def components(self) -> tuple[str, ...]:
        """The parts of utility."""
        return COMPONENTS if "closure" in self.blocks else COMPONENTS[:-1]

    @cached_property
    def regressors(self) -> list[Regressors]:
        """The kernels' arrays for each group, without padding."""
        result, start = [], 0
        for nodes in paired_groups(self.net):
            possible = ~np.eye(len(nodes), dtype=bool)
            rows = slice(start, start := start + possible.sum())
            arrays: dict = {"popularity": None}
            for name, block in self.blocks.items():
                arrays[name] = np.zeros((*block.values.shape[:-1], *possible.shape))
                arrays[name][..., possible] = block.values[..., rows]
            arrays |= {f"{name}_terms": self.blocks[name].counting for name in ("meeting", "direct")}
            result.append(Regressors(**arrays, possible=possible, directed=self.net.directed))
        return result


def build_design(
    formulas: Mapping[str, str | None], net: Network, like: ModelDesign | None = None
) -> ModelDesign:
    """Evaluate the formulas by block. `like` fixes the coding of categories to that of another network."""
    require_all_possible(net)
    if not net.n_pairs:
        raise DataError("No group has two nodes, so no link can form. Check the group column.")
    if not net.directed:
        formulas = _for_undirected(formulas)
    used = {name: text for name, text in formulas.items() if name != "popularity" or text is not None}
    if _is_empty(used["closure"]):
        del used["closure"]
    width = sum(str(text).count("+") + 2 for text in used.values())
    require_memory(
        64.0 * width * net.n_pairs, "The table of all pairs", "Split the network into groups, with group=."
    )
    pairs = net.all_pairs()
    return ModelDesign(
        net,
        used,
        {
            name: evaluate_block(name, text, net, pairs, like.blocks[name].coding if like else None)
            for name, text in used.items()
        },
    )


def require_all_possible(net: Network) -> None:
    """Refuse pairs that cannot link, which would otherwise pass for unobserved."""
    require_network(net)
    if len(net.impossible_keys):
        raise DataError(
            "In the meetings model any two members of a group can link, and these cannot: "
            f"{net.name_pairs(net.impossible_links.source, net.impossible_links.target)}. If the code marks people "
            "who were absent, read it as 0 and name those present with fit(present=). If it marks pairs of "
            "different classes, read it as 0 and give group=."
        )


def evaluate_block(
    name: str,
    text: str | None,
    net: Network,
    pairs: tuple[np.ndarray, np.ndarray],
    like: Design | None = None,
) -> FormulaBlock:
    """One block's terms on these ordered pairs. In an undirected network, the mean of the two orders."""
    meeting = name == "meeting"
    if text is None or _is_empty(text):
        return FormulaBlock((), np.zeros((0, *[2] * meeting, len(pairs[0]))))
    formula = _parse(name, text, net)
    coding = formula.design(net, *pairs, like=like)
    reverse = coding.matrix if net.directed else formula.design(net, *pairs[::-1], like=coding).matrix
    matrix = coding.matrix if net.directed else (coding.matrix + reverse) / 2

    same = {} if net.directed else {"common_friends": "two_paths"}
    statistics = tuple(same.get(call.name, call.name) for call in formula.statistics)
    features = [Term(feature, statistics) for feature in formula.features]
    by_link = np.ones((len(features) + 1, 2))
    for number, term in enumerate(features):
        values = _on_all_counts(term, text, int(net.group_sizes.max()))
        by_link[number] = 1 if term.reads else values[:, 0]
    counting = [features[k] if k >= 0 and features[k].reads else None for k in coding.feature]
    for title, counted, one, other in zip(coding.names, counting, coding.matrix.T, reverse.T, strict=True):
        if counted and not meeting and (len(counted.reads) > 1 or (one != 1).any()):
            raise FormulaError(
                f"The term {title!r} is not the marginal utility of any preference. In the direct formula, "
                "give each degree a term of its own, with no covariate."
            )
        if counted and counted.reads & set(DEGREES[False]) and not np.allclose(one, other):
            raise FormulaError(
                f"In an undirected network, {title!r} needs a covariate that is the same from both ends. "
                "Use one such as same(x) or absdiff(x)."
            )

    # Meeting chances sum to one, so a constant has no effect on them.
    kept = [number for number, term in enumerate(coding.names) if not meeting or term != "Intercept"]
    values = matrix.T[:, None, :] * by_link[list(coding.feature), :, None] if meeting else matrix.T
    names = tuple(coding.names[number] for number in kept)
    matched = tuple(formula.matched_columns)
    if not any(counting):
        return FormulaBlock(names, values[kept], coding, (), text, matched)
    plain = [str(term) for term, k in zip(formula.terms, formula.term_features, strict=True) if k < 0]
    covariates = bind(text).part(" + ".join(plain) or "1")
    return FormulaBlock(names, values[kept], coding, tuple(counting[k] for k in kept), covariates, matched)


def _is_empty(text: str | None) -> bool:
    return text is None or text.strip() in ("", "0", "-1")


def _parse(name: str, text: str, net: Network) -> PairFormula:
    """The formula, with the statistics that this block takes."""
    refusals = {statistic: _OWN_BLOCK.format(block, block) for statistic, block in _HOMES.items()}
    refusals |= dict.fromkeys(_DEGREE_TASTES, "it belongs to the direct and meeting formulas. Move it there.")
    degrees = ", ".join(f"{each}()" for each in DEGREES[net.directed])
    kind = "directed" if net.directed else "undirected"
    refusals |= dict.fromkeys(DEGREES[not net.directed], f"the degrees of {kind} links are {degrees}.")
    statistics = {
        "meeting": [*LINK_STATES, *FRIENDS, *DEGREES[net.directed]],
        "direct": list(_DEGREE_TASTES) if net.directed else [],
    }.get(name, [])
    formula = parse_formula(text, net, model=f"the {name} formula", statistics=statistics, refusals=refusals)
    for call in formula.statistics:
        if call.arguments or call.options:
            raise FormulaError(
                f"{call.name}() takes no arguments. Write {call.name}():same(x) to interact it."
            )
    return formula


def _on_all_counts(term: Term, text: str, nodes: int) -> Float[np.ndarray, "2 cases"]:
    """The term without and with a link, as each count goes from zero to its limit. Refuses one that is not finite."""
    levels = np.unique(np.minimum([0, 1, 2, 3, nodes], max(nodes - 2, 1))).astype(float)
    cases = np.array(list(product(levels, repeat=len(term.reads))))
    with np.errstate(all="ignore"):
        values = term(np.array([[0.0], [1.0]]), dict(zip(term.reads, cases.T, strict=True)), np)
    if not np.isfinite(values).all():
        raise FormulaError(
            f"The formula {text!r} is not finite for every network. Use linked() as it is, and for the log of a "
            "count write log1p(), as in log1p(two_paths())."
        )
    return np.broadcast_to(values, (2, len(cases)))


def _for_undirected(formulas: Mapping[str, str | None]) -> dict[str, str | None]:
    if str(formulas["mutual"]).strip() not in ("None", "", "0", "1"):
        raise FormulaError(
            "Every undirected link is mutual, so the mutual terms cannot be told from the direct ones. "
            "Move them to direct=."
        )
    if formulas["popularity"] is not None:
        raise FormulaError(
            "In an undirected network popularity cannot be told from indirect links. Leave out popularity=."
        )
    return {**formulas, "mutual": None}
