"""What a lottery can do to each node: its own treatment and its exposure to treated peers, and the chance of each."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxnet.inference.assignment import Assignment
from jaxnet.runtime.chunks import chunks
from jaxnet.runtime.progress import progress_bar

EXPOSURES = ("any", "count", "share")
LEAST_CHANCE = 0.01  # a node with less would weigh as much as a hundred others
_SHARES = ("0-25%", "25-50%", "50-75%", "75-100%")
_MOST_COUNTED, _EXPECTED = (
    12,
    30,
)  # the last level of a count is the highest that so many nodes are expected to reach


class Exposure(NamedTuple):
    """Sorts nodes into conditions. 0 is untreated and unexposed, and 1 treated and unexposed.

    The untreated at each of `levels` of exposure follow. Those who are both treated and exposed come last, and enter
    no comparison.
    """

    links: sparse.csr_array
    kind: str
    levels: int

    @classmethod
    def of(cls, links: sparse.csr_array, kind: str) -> "Exposure":
        """With the most levels that its kind has."""
        return cls(links, kind, {"any": 1, "count": _MOST_COUNTED, "share": len(_SHARES)}[kind])

    @property
    def terms(self) -> list[str]:
        """The name of each condition's contrast with the first."""
        if self.kind == "any":
            return ["direct", "spillover"]
        levels = _SHARES if self.kind == "share" else [*range(1, self.levels), f"{self.levels}+"]
        return ["direct", *(f"spillover[{level}]" for level in levels)]

    def dose(self, treated: Bool[np.ndarray, "n draws"]) -> Float[np.ndarray, "n draws"]:
        """Whether any peer is treated, how many are, or what share."""
        count = self.links @ treated.astype(float)
        if self.kind == "share":
            return count / np.maximum(np.diff(self.links.indptr), 1)[:, None]
        return np.minimum(count, 1) if self.kind == "any" else count

    def conditions(self, treated: Bool[np.ndarray, "n draws"]) -> Int[np.ndarray, "n draws"]:
        """Each node's, under each assignment."""
        dose = self.dose(treated) * (self.levels if self.kind == "share" else 1)
        level = np.minimum(np.ceil(dose - 1e-9), self.levels).astype(int)
        return np.where(level == 0, treated, np.where(treated, self.levels + 2, level + 1))

    def chances(
        self,
        treated: Bool[np.ndarray, " n"],
        lottery: Assignment,
        rng: np.random.Generator,
        draws: int,
        progress: bool | None,
    ) -> Float[np.ndarray, "n conditions"]:
        """How often redraws put each node in each condition that is compared.

        The real assignment counts as one of them, so that the reciprocals have next to no bias.
        """
        n, width = len(treated), self.levels + 3

        def tally(assignments: np.ndarray) -> np.ndarray:
            return np.bincount(
                (width * np.arange(n)[:, None] + self.conditions(assignments)).ravel(), None, n * width
            )

        parts, counts = list(chunks(draws, n)), tally(treated[:, None])
        for part in progress_bar(len(parts), progress, iterable=parts, desc="Redrawing"):
            counts += tally(np.ascontiguousarray(treated[lottery.redraw(rng, part.stop - part.start)].T))
        return counts.reshape(n, width)[:, :-1] / (draws + 1)

    def pooled(
        self, chances: Float[np.ndarray, "n conditions"], counted: Bool[np.ndarray, " n"]
    ) -> tuple["Exposure", Float[np.ndarray, "n fewer"]]:
        """A count with its rare high levels as one, and the chances of its conditions. The design alone decides."""
        if self.kind != "count":
            return self, chances
        at_least = np.cumsum(chances[:, :1:-1], axis=1)[:, ::-1]
        compared = counted[:, None] & (np.minimum(at_least, chances[:, :1]) >= LEAST_CHANCE)
        expected = np.minimum(np.sum(at_least * compared, axis=0), chances[:, 0] @ compared)
        levels = max(int(np.sum(expected >= _EXPECTED)), 1)
        return self._replace(levels=levels), np.column_stack(
            [chances[:, : levels + 1], at_least[:, levels - 1]]
        )
