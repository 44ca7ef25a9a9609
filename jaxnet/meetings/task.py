"""What every method starts from: checked data, the model's terms, and the rounds."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Int

from jaxnet.errors import Caution, DataError, FormulaError, IdentificationError, warn
from jaxnet.meetings.checks import exclusion_failures, far_from_zero, on_closure, rank_failures
from jaxnet.meetings.data.panel import LaterWaves, Panel, line_up
from jaxnet.meetings.data.rounds import ELASTICITY, Rounds, RoundsPrior, Schedule, checked_rounds
from jaxnet.meetings.model import Model
from jaxnet.meetings.results import MeetingsFit, MeetingsPosterior
from jaxnet.meetings.specification import ModelDesign
from jaxnet.network import Network
from jaxnet.results.fit import label

_TITLES = {"mle": "maximum likelihood", "moments": "simulated moments"}


@dataclass(frozen=True, eq=False)
class Task:
    """A model and data that are ready to fit. `notes` holds the warnings so far."""

    model: Model
    design: ModelDesign
    panel: Panel
    rounds: Int[np.ndarray, "groups periods"] | RoundsPrior
    notes: tuple[str, ...]
    plan: Mapping[str, Any] | None = None

    @property
    def details(self) -> dict[str, Any]:
        """The facts that every summary shows."""
        if isinstance(self.rounds, RoundsPrior):
            rounds = "inferred"
        else:
            rounds = " to ".join(f"{each:,}" for each in np.unique([self.rounds.min(), self.rounds.max()]))
        return {
            "Nodes": self.panel.first.n_nodes,
            "Networks": len(self.panel.links),
            "Waves": self.panel.periods + 1,
            "Changed links": int(self.panel.changes.sum()),
            "Rounds": rounds,
        }

    @cached_property
    def schedule(self) -> Schedule:
        """The form of the rounds, if they are inferred."""
        return Schedule(self.panel.first, self.panel.periods, getattr(self.rounds, "by", None))

    def posterior(self, method: str, details: dict, notes: list[str], **fields: Any) -> MeetingsPosterior:
        """A result for this task. `fields` has the `samples`, and any other field of a `Posterior`."""
        return MeetingsPosterior(names=self.design.names, **self._shared(method, details, notes), **fields)

    def fit(
        self,
        method: str,
        estimate: ArrayLike,
        variance: ArrayLike,
        details: dict,
        notes: list[str],
        **fields: Any,
    ) -> MeetingsFit:
        """A point estimate for this task: of the coefficients, then of the `schedule`'s unknowns if it has any."""
        names, extra = (
            list(self.design.names),
            self.schedule.names if isinstance(self.rounds, RoundsPrior) else [],
        )
        unknowns, vcov = label(names + extra, estimate, variance)
        for name in extra:
            value, se = unknowns[name], np.sqrt(vcov.loc[name, name])
            value, se = (value, se) if name == ELASTICITY else (np.exp(value), np.exp(value) * se)
            details = details | {f"Estimate of {name}": float(value), f"Standard error of {name}": float(se)}
        result = MeetingsFit(
            coef=unknowns[names],
            vcov=vcov.loc[names, names],
            method=method,
            unknowns=unknowns,
            unknowns_vcov=vcov,
            **self._shared(_TITLES[method], details, notes),
            **fields,
        )
        return dataclasses.replace(result, notes=(*result.notes, *on_closure(self.design, result.confint())))

    def _shared(self, method: str, details: dict, notes: list[str]) -> dict[str, Any]:
        return {
            "title": f"Preferences and meetings: {method}",
            "nobs": self.panel.nobs,
            "details": self.details | details,
            "notes": (*self.notes, *notes),
            "model": self.model,
            "_plan": self.plan,
            "waves": self.panel.networks,
            "rounds": None if isinstance(self.rounds, RoundsPrior) else self.rounds,
            "rounds_by": self.schedule.by,
            "present": None if self.panel.present.all() else self.panel.present,
        }


def checked_task(
    model: Model,
    before: Network,
    after: LaterWaves,
    rounds: Rounds | RoundsPrior | None,
    method: str,
    present: Sequence[Any] | None = None,
) -> Task:
    """Check the data and the identification of the model, and settle the rounds."""
    if not isinstance(model, Model):
        raise FormulaError(
            f"The model is a {type(model).__name__}. Build one with jaxnet.meetings.Model(...)."
        )
    panel = line_up(before, after, model._design, present)
    design = panel.design
    if not design.names:
        raise FormulaError("The model has no coefficients. Give at least one formula a term.")
    if not panel.nobs:
        raise DataError("No link is observed after the first wave, so there is nothing to explain.")
    if method == "moments" and not panel.comparable.any():
        raise DataError(
            "No link is observed in two waves running, so no change can be matched. Use method='exact'."
        )
    notes = list(panel.notes)
    if not before.directed and str(model.mutual).strip() == "1":
        notes.append("Left out the mutual block: every undirected link is mutual.")

    infers, settled = method in ("exact", "mle", "moments"), rounds
    if rounds is None and infers:
        settled = RoundsPrior()
    elif rounds is None:
        settled = int(panel.changes.max())
        text = (
            f"The rounds are set to {settled:,}, the most links that changed in a network (eq. 9). That is only "
            "a lower bound: see how the results move with more."
        )
        notes.append(Caution(text, "rounds-at-bound"))
    table = settled if isinstance(settled, RoundsPrior) else checked_rounds(settled, panel)
    no_rounds = rounds is None or (isinstance(table, np.ndarray) and not table.any())
    if not panel.changes.any() and (no_rounds or not panel.differs):
        raise DataError(
            "No link is seen to change between the waves, so nothing tells how people meet or choose, or how many "
            "rounds passed. Check that `after` is a later wave."
        )

    if infers and isinstance(table, np.ndarray) and (panel.changes == table)[table > 10].any():
        text = (
            "Some network changed in every one of its rounds. If they come from estimate_rounds(), a lower "
            "bound, the estimates are distorted: prefer rounds=None."
        )
        notes.append(Caution(text, "rounds-at-bound"))

    flat = rank_failures(design)
    if flat and method in _TITLES:
        raise IdentificationError(flat[0])
    notes += [warn(each, each.code) for each in flat + exclusion_failures(design) + far_from_zero(design)]
    return Task(model, design, panel, table, tuple(notes))
