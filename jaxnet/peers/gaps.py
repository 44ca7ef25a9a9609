"""What a survey left unanswered."""

from collections.abc import Sequence

from jaxnet.errors import DataError, check_choice, listing
from jaxnet.formula.node_formula import NodeFormula
from jaxnet.network import Network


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
    if found and (pairs := len(net.unobserved_links.value)):
        found.append(f"The model also needs every link observed, and those of {pairs:,} pairs are not.")
        remedies.append("For the links, see net.drop_unobserved().")
    if found:
        raise DataError(" ".join(found + remedies))
