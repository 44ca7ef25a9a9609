"""A model's formulas evaluated on the pairs of every group."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxnet.errors import DataError, FormulaError
from jaxnet.formula.pair_formula import Design, parse_formula
from jaxnet.meetings.kernels.utility import COMPONENTS, Regressors
from jaxnet.network import Network
from jaxnet.network.blocks import paired_groups
from jaxnet.network.network import require_network
from jaxnet.runtime.limits import require_memory

BLOCKS = ("meeting", *COMPONENTS)
_LINK_STATISTICS = {"linked": (0.0, 1.0), "unlinked": (1.0, 0.0)}
_OWN_BLOCK = "the model's {} block holds that effect. Remove the term."
_REFUSALS = {"reciprocity": _OWN_BLOCK.format("mutual"), "common_friends": _OWN_BLOCK.format("indirect")}


@dataclass(frozen=True, eq=False)
class Block:
    """One formula on all ordered pairs, group by group. A meeting term has a value without and with a link."""

    terms: tuple[str, ...]
    values: Float[np.ndarray, "terms *link pairs"]
    coding: Design | None = None


@dataclass(frozen=True, eq=False)
class ModelDesign:
    """The blocks of a model on one network. `popularity` is among them only if it has its own coefficients."""

    net: Network
    formulas: Mapping[str, str | None]
    blocks: Mapping[str, Block]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The coefficients' names, block by block."""
        return tuple(f"{name}.{term}" for name, block in self.blocks.items() for term in block.terms)

    @cached_property
    def units(self) -> Float[np.ndarray, " p"]:
        """A large change in each term: its step if it takes two values, and else two standard deviations."""

        def unit(values: np.ndarray) -> float:
            low, high = values.min(), values.max()
            if np.all((values == low) | (values == high)):
                return high - low or abs(high) or 1.0
            return 2 * values.std()

        return np.array([unit(values) for block in self.blocks.values() for values in block.values])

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
            result.append(Regressors(**arrays, possible=possible, directed=self.net.directed))
        return result


def build_design(
    formulas: Mapping[str, str | None], net: Network, like: ModelDesign | None = None
) -> ModelDesign:
    """Evaluate the formulas by block. `like` fixes the coding of categories to that of another network."""
    require_network(net)
    if not net.n_pairs:
        raise DataError("No group has two nodes, so no link can form. Check the group column.")
    if not net.directed:
        formulas = _for_undirected(formulas)
    used = {name: text for name, text in formulas.items() if name != "popularity" or text is not None}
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


def evaluate_block(
    name: str,
    text: str | None,
    net: Network,
    pairs: tuple[np.ndarray, np.ndarray],
    like: Design | None = None,
) -> Block:
    """One block's terms on these ordered pairs. In an undirected network, the mean of the two orders."""
    meeting = name == "meeting"
    if text is None or text.strip() in ("", "0", "-1"):
        return Block((), np.zeros((0, *[2] * meeting, len(pairs[0]))))
    statistics = list(_LINK_STATISTICS) if meeting else []
    formula = parse_formula(text, net, model=f"the {name} formula", statistics=statistics, refusals=_REFUSALS)
    for call in formula.statistics:
        if call.arguments or call.options:
            raise FormulaError(
                f"{call.name}() takes no arguments. Write {call.name}():same(x) to interact it."
            )
    coding = formula.design(net, *pairs, like=like)
    matrix = coding.matrix
    if not net.directed:
        matrix = (matrix + formula.design(net, *pairs[::-1], like=coding).matrix) / 2
    if not meeting:
        return Block(coding.names, matrix.T, coding)

    by_link = [np.array(_LINK_STATISTICS[call.name]) for call in formula.statistics]
    with np.errstate(all="ignore"):
        features = np.array([*(feature.evaluate(by_link, np) for feature in formula.features), np.ones(2)])
    if not np.isfinite(features).all():
        raise FormulaError(
            f"The meeting formula {text!r} is not finite for a link of 0 or 1. Use linked() as it is."
        )
    values = matrix.T[:, None, :] * features[list(coding.feature), :, None]
    # Meeting chances sum to one, so a constant has no effect on them.
    varying = [term != "Intercept" for term in coding.names]
    return Block(tuple(term for term in coding.names if term != "Intercept"), values[varying], coding)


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
