"""A scenario beside its baseline, in any model of links."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import DataError, FormulaError, listing, warn
from jaxnet.network import Network
from jaxnet.network.network import require_network
from jaxnet.results.base import Summarised
from jaxnet.results.fit import Fit
from jaxnet.results.summary import Summary

Infer = Callable[
    [pd.Series, np.ndarray, float], pd.DataFrame
]  # estimates, their Jacobian and a level to a table

# Each quantity in terms of the baseline, the scenario before anyone responds to others, and the scenario.
_CONTRASTS = {
    "baseline": [1, 0, 0],
    "scenario": [0, 0, 1],
    "effect": [-1, 0, 1],
    "direct": [-1, 1, 0],
    "feedback": [0, -1, 1],
}


@dataclass(frozen=True, eq=False, repr=False)
class Counterfactual(Summarised):
    """Expected outcomes before and after a change.

    If people respond to each other, the `effect` is the sum of a `direct` part, with the others' links as they were,
    and their `feedback`. `selection` says which equilibrium is played, and `cautions` travel with the table.
    """

    _rows: pd.DataFrame
    selection: str
    notes: tuple[str, ...]
    cautions: tuple[str, ...] = ()
    _model: str = "a link game"
    _source: tuple[Fit, Infer, Float[np.ndarray, "outcomes k"]] | None = None  # with the effect's Jacobian

    @classmethod
    def of(
        cls,
        fit: Fit,
        model: str,
        outcomes: Sequence[str],
        levels: Float[np.ndarray, "networks outcomes"],
        jacobian: Float[np.ndarray, "networks outcomes k"],
        level: float,
        notes: Sequence[str] = (),
        *,
        infer: Infer | None = None,
        selection: str = "",
        cautions: Sequence[str] = (),
    ) -> "Counterfactual":
        """From the outcomes of the baseline, of the scenario without feedback if there is any, and of the scenario.

        `jacobian` is in the fit's coefficients, unless `infer` reads it otherwise.
        """
        contrasts = pd.DataFrame(_CONTRASTS).T
        contrasts = contrasts if len(levels) == 3 else contrasts.iloc[:3, [0, 2]]
        index = pd.MultiIndex.from_product([contrasts.index, outcomes], names=["quantity", "outcome"])
        estimate = pd.Series((contrasts.to_numpy() @ levels).ravel(), index)
        gradients, infer = np.tensordot(contrasts.to_numpy(), jacobian, 1), infer or fit._derived
        rows = infer(estimate, gradients.reshape(len(index), -1), level)
        return cls(rows, selection, tuple(notes), tuple(cautions), model, (fit, infer, gradients[2]))

    def tidy(self) -> pd.DataFrame:
        """Estimates with standard errors and intervals, by `quantity` and `outcome`, and any `caution`."""
        return _with_cautions(self._rows, self.cautions)

    def difference(self, other: "Counterfactual", level: float = 0.95) -> pd.DataFrame:
        """This scenario's outcomes less those of another from the same fit, with intervals.

        The two share the fit's error, so the difference is often far more certain than either.
        """
        mine, theirs = self._source, getattr(other, "_source", None)
        if mine is None or theirs is None or mine[0] is not theirs[0]:
            raise FormulaError(
                "A difference needs two scenarios of one fit. Get both from its counterfactual()."
            )
        first, second = (each._rows.loc["effect", "estimate"] for each in (self, other))
        if not first.index.equals(second.index):
            raise FormulaError("The two scenarios report different outcomes. Give both the same homophily=.")
        rows = mine[1](first - second, mine[2] - theirs[2], level)
        return _with_cautions(rows, list(dict.fromkeys(self.cautions + other.cautions)))

    def summary(self) -> Summary:
        """One row for each outcome: each quantity, and the interval of the effect."""
        facts = {"Equilibrium": self.selection, "CAUTION": "; ".join(self.cautions)}
        rows = self._rows
        table = pd.DataFrame({name: rows.loc[name, "estimate"] for name in rows.index.unique("quantity")})
        table = pd.concat(
            [table.iloc[:, :3], rows.loc["effect", ["lower", "upper"]], table.iloc[:, 3:]], axis=1
        )
        shown = {name: fact for name, fact in facts.items() if fact}
        return Summary.of(f"Counterfactual of {self._model}", shown, table, self.notes)


def _with_cautions(rows: pd.DataFrame, cautions: Sequence[str]) -> pd.DataFrame:
    return rows.assign(caution="; ".join(cautions)) if cautions else rows.copy()


def scenario_network(net: Network, scenario: Network) -> Network:
    """The scenario's covariates, with the links and gaps of the fitted network. Refuses other nodes."""
    require_network(scenario, "The scenario")
    same_nodes = scenario.nodes.index.equals(net.nodes.index) and scenario.directed == net.directed
    if not (same_nodes and np.array_equal(scenario.group_codes, net.group_codes)):
        raise DataError(
            "The scenario must have the fit's nodes, in the same order and groups, and its kind of link. Make it "
            "with net.assign() or net.assign_pairs()."
        )
    return scenario.with_links(net.links.source, net.links.target, net.links.value)


def unchanged_note(columns: Sequence[str]) -> str:
    """The warning for a scenario that leaves these columns, which the model reads, as they were."""
    read = listing(columns, most=20) or "no column"
    return warn(
        f"The scenario's network changes nothing that the model reads, which is {read}.", "scenario-unchanged"
    )
