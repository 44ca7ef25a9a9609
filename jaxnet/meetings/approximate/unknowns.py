"""The coefficients and the inferred rounds as one vector, for the methods that only simulate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxnet.meetings.data.rounds import RoundsPrior, draw_rounds
from jaxnet.meetings.priors import Prior, normal_prior
from jaxnet.meetings.task import Task

Points = Float[np.ndarray, "*draws d"]


@dataclass(frozen=True, eq=False)
class Unknowns:
    """A point holds each unknown in standard deviations from the mean of its normal prior."""

    task: Task
    names: tuple[str, ...]
    mean: Float[np.ndarray, " d"]
    sd: Float[np.ndarray, " d"]
    loadings: Float[np.ndarray, "groups periods r"] | None

    @classmethod
    def of(cls, task: Task, prior: Prior) -> "Unknowns":
        """The coefficients, and after them those of the `Schedule` if the rounds are inferred."""
        normal = normal_prior(prior, task.design)
        if not isinstance(task.rounds, RoundsPrior):
            return cls(task, task.design.names, normal.mean, normal.sd, None)
        schedule = task.schedule
        mean, sd = schedule.prior(task.rounds)
        names, loadings = (*task.design.names, *schedule.names), schedule.loadings(task.panel.first)
        return cls(task, names, np.append(normal.mean, mean), np.append(normal.sd, sd), loadings)

    def coefs(self, points: Points) -> Float[np.ndarray, "*draws p"]:
        """The coefficients at these points."""
        return (self.mean + self.sd * points)[..., : len(self.task.design.names)]

    def rounds(
        self, points: Points, group: Any, period: Any, rng: np.random.Generator
    ) -> Int[np.ndarray, "..."]:
        """A number of rounds for each point, in one group and period or in each of several."""
        if self.loadings is None:
            given = np.asarray(self.task.rounds)[group, period]
            return np.broadcast_to(given, (len(points), *given.shape))
        return draw_rounds(self._of_rounds(points) @ self.loadings[group, period].T, rng)

    def draws(self, points: Float[np.ndarray, "draws d"]) -> dict[str, Any]:
        """The points as the `samples` and `auxiliary` of a posterior with one chain."""
        auxiliary = (
            {} if self.loadings is None else self.task.schedule.reported(self._of_rounds(points)[None])
        )
        return {"samples": self.coefs(points)[None], "auxiliary": auxiliary}

    def _of_rounds(self, points: Points) -> np.ndarray:
        return (self.mean + self.sd * points)[..., len(self.task.design.names) :]
