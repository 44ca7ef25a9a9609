"""What every method starts from: checked data, the model's terms, and the rounds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxnet.errors import DataError, FormulaError, IdentificationError, warn
from jaxnet.meetings.checks import exclusion_failures, far_from_zero, rank_failures
from jaxnet.meetings.model import Model
from jaxnet.meetings.panel import LaterWaves, Panel, line_up
from jaxnet.meetings.results import MeetingsPosterior
from jaxnet.meetings.rounds import Rounds, RoundsPrior, checked_rounds
from jaxnet.meetings.specification import ModelDesign
from jaxnet.network import Network


@dataclass(frozen=True, eq=False)
class Task:
    """A model and data that are ready to fit. `notes` holds the warnings so far."""

    model: Model
    design: ModelDesign
    panel: Panel
    rounds: Int[np.ndarray, "groups periods"] | RoundsPrior
    notes: tuple[str, ...]

    @property
    def details(self) -> dict[str, Any]:
        """The facts that every summary shows."""
        if isinstance(self.rounds, RoundsPrior):
            rounds = "inferred"
        else:
            rounds = " to ".join(f"{each:,}" for each in np.unique([self.rounds.min(), self.rounds.max()]))
        return {
            "Networks": len(self.panel.links),
            "Waves": self.panel.periods + 1,
            "Changed links": int(self.panel.changes.sum()),
            "Rounds": rounds,
        }

    def posterior(self, method: str, details: dict, notes: list[str], **fields: Any) -> MeetingsPosterior:
        """A result for this task. `fields` has the `samples`, and any other field of a `Posterior`."""
        return MeetingsPosterior(
            names=self.design.names,
            title=f"Preferences and meetings: {method}",
            nobs=self.panel.nobs,
            details=self.details | details,
            notes=(*self.notes, *notes),
            model=self.model,
            waves=self.panel.networks,
            rounds=None if isinstance(self.rounds, RoundsPrior) else self.rounds,
            **fields,
        )


def prepare(
    model: Model, before: Network, after: LaterWaves, rounds: Rounds | RoundsPrior | None, method: str
) -> Task:
    """Check the data and the identification of the model, and settle the rounds."""
    if not isinstance(model, Model):
        raise FormulaError(
            f"The model is a {type(model).__name__}. Build one with jaxnet.meetings.Model(...)."
        )
    panel, design = line_up(before, after), model._design(before)
    if not design.names:
        raise FormulaError("The model has no coefficients. Give at least one formula a term.")
    if not panel.nobs:
        raise DataError("No link is observed after the first wave, so there is nothing to explain.")
    notes = list(panel.notes)
    if not before.directed and str(model.mutual).strip() == "1":
        notes.append("Left out the mutual block: every undirected link is mutual.")

    exact, settled = method in ("exact", "mle"), rounds
    if rounds is None and exact:
        settled = RoundsPrior()
    elif rounds is None:
        settled = int(panel.changes.max())
        notes.append(
            f"The rounds are set to {settled:,}, the most links that changed in a network (eq. 9). That is only "
            "a lower bound: see how the results move with more."
        )
    elif isinstance(rounds, RoundsPrior) and not exact:
        raise FormulaError(
            f"method={method!r} cannot infer the rounds. Give their number, or use method='exact'."
        )
    table = settled if isinstance(settled, RoundsPrior) else checked_rounds(settled, panel)
    no_rounds = rounds is None or (isinstance(table, np.ndarray) and not table.any())
    if no_rounds and not panel.changes.any():
        raise DataError(
            "No link is seen to change between the waves, so nothing tells how many rounds passed. Check that "
            "`after` is a later wave, or give rounds=."
        )

    if exact and isinstance(table, np.ndarray) and (panel.changes == table)[table > 10].any():
        notes.append(
            "Some network changed in every one of its rounds. If they come from estimate_rounds(), a lower "
            "bound, the estimates are distorted: prefer rounds=None."
        )

    flat = rank_failures(design)
    if flat and method == "mle":
        raise IdentificationError(flat[0])
    notes += [warn(message) for message in flat + exclusion_failures(design) + far_from_zero(design)]
    return Task(model, design, panel, table, tuple(notes))
