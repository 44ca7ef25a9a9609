"""What a survey left unanswered."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from jaxnet.errors import DataError, check_choice, listing, warn
from jaxnet.formula.node_formula import NodeFormula
from jaxnet.network import Network
from jaxnet.network.data import Links


def check_gaps(formulas: Sequence[NodeFormula], net: Network, missing: str, others: Sequence[object]) -> None:
    """Refuse, in one error, every gap that the fit cannot bear. `others` are options that may name columns."""
    check_choice("missing", missing, ("error", "keep"))
    attributes = [name for formula in formulas for name in formula.attributes]
    attributes += [name for name in others if isinstance(name, str)]
    outcomes = [name for formula in formulas for name in formula.outcome_columns if name not in attributes]
    found, remedies = [], []

    def with_gaps(kind: str, names: list[str]) -> list[str]:
        absent = {name: net.nodes[net.node_column(name)].array.isna() for name in dict.fromkeys(names)}
        absent = {name: rows for name, rows in absent.items() if rows.any()}
        for name, rows in absent.items():
            found.append(
                f"The {kind} {name!r} is missing for nodes {listing(net.nodes.index[rows], most=3)}."
            )
        return list(absent)

    if missing == "error" and (names := with_gaps("outcome", outcomes)):
        remedies.append(
            "Give missing='keep' to keep the nodes without an outcome as peers. Leaving them out, with "
            f"net.drop_missing({listing(names, most=20)}), also deletes their links."
        )
    if names := with_gaps("attribute", attributes):
        remedies.append(
            f"Fill in the attributes, or leave those nodes out with net.drop_missing({listing(names, most=20)})."
        )
    if missing == "error" and len(net.unobserved_links.value) > len(net.impossible_keys):
        found.append(unseen_links(net))
    if found:
        raise DataError(" ".join(found + remedies))


def fully_seen(net: Network) -> Bool[np.ndarray, " n"]:
    """The nodes whose peers are all known, since each link that they could have was observed."""

    def count(pairs: Links) -> np.ndarray:
        return np.bincount((pairs if net.directed else pairs.both_ways()).source, minlength=net.n_nodes)

    return count(net.unobserved_links) == count(net.impossible_links)


def unseen_links(net: Network) -> str:
    """Why a sampled network is refused."""
    pairs = net.name_pairs(net.unobserved_links.source, net.unobserved_links.target)
    return (
        f"A model of peer effects needs every link observed, and these are not: {pairs}. "
        "A mean over the peers who were seen is a noisy measure of the true one, so leaving out the unsurveyed with "
        "net.drop_unobserved(), or coding their links as 0, biases the peer effect. Keep the groups that were "
        "surveyed in full, with net.subset(...). If everyone's outcome is known, jaxnet.peers.linear(..., "
        "missing='keep') estimates the coefficients on the nodes whose own links were all observed."
    )


def sampled_notes(net: Network) -> list[str]:
    """A warning, if `drop_unobserved` has taken peers away."""
    if not (count := np.sum(net.dropped.nodes["reason"] == "with unobserved links")):
        return []
    text = (
        f"The network lacks {count:,} nodes whose links were not observed. If they were peers of the rest, each mean "
        "over peers is mismeasured, and the peer effect is biased towards zero. The intervals do not allow for that."
    )
    return [warn(text, "sampled-network")]
