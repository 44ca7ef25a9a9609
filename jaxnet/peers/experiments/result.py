"""The effects of a randomised treatment on a network, and its randomisation tests."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from jaxnet.errors import DataError, IdentificationError, check_count
from jaxnet.inference.assignment import Assignment
from jaxnet.inference.permutation import permutation_table
from jaxnet.network import Network
from jaxnet.numerics.arrays import ratio
from jaxnet.peers.experiments.design import ExperimentDesign
from jaxnet.results.plan import ModelFit
from jaxnet.runtime.chunks import chunks
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import Seed, as_generator


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExperimentFit(ModelFit):
    """Differences in the mean outcome from being untreated with no treated peer, each among the nodes `compared`.

    Attributes:
        coef: `direct`, of being treated with no treated peer, and each `spillover`, of exposure when untreated.
        network: The data.
        chances: By id, each node's chance of being untreated and unexposed (`none`), and of each term's condition.
        compared: By id and term, whether the node had an outcome and a chance of 0.01 or more of both conditions.
    """

    network: Network
    chances: pd.DataFrame
    compared: pd.DataFrame

    _call: ClassVar[str] = "jaxnet.peers:experiment"

    def spillover_test(
        self, *, draws: int = 999, seed: Seed = 0, progress: bool | None = None
    ) -> pd.DataFrame:
        """Test that nobody's treatment affects anyone else, whatever it does to themselves (Athey, Eckles and Imbens).

        Some nodes are focal: they keep their treatment, and so their outcomes, while the others' is redrawn. They are
        the counted nodes that the lottery could not change, and a random half of the rest.

        Returns:
            The `estimate`, which is the slope of focal outcomes in their exposure, its exact two-sided `p_value`, and
            the numbers of `permutations` and of `focal` nodes.
        """
        check_count("draws", draws, least=19)
        design, rng = self._design, as_generator(seed)
        lottery, treated = design.lottery, design.treated
        share = pd.Series(treated[lottery.member]).groupby(lottery.stratum).transform("mean").to_numpy()
        focal = design.counted & ((share % 1 == 0) | (rng.random(len(share)) < 0.5))[lottery.unit]
        doses, parts = (
            [design.exposure.dose(treated[:, None])[focal].astype(np.float32)],
            list(chunks(draws, len(focal))),
        )
        for part in progress_bar(len(parts), progress, iterable=parts, desc="Redrawing"):
            redrawn = treated[lottery.redraw(rng, part.stop - part.start, fixed=focal)].T
            doses.append(design.exposure.dose(redrawn)[focal].astype(np.float32))
        dose = np.hstack(doses)
        if not np.ptp(dose, axis=1).any():
            raise IdentificationError(
                "No redraw of the others changes a focal node's exposure, so there is nothing to test. That happens "
                "if peers share their clusters. Use randomization_test(), which does not allow a direct effect."
            )
        # Own treatment and expected exposure are the same in every draw, and taking them out removes only noise.
        expected, outcome = dose.mean(axis=1, dtype=float), design.outcome[focal]
        fixed = np.column_stack([np.ones(len(dose)), treated[focal], expected])
        residual, surprise = outcome - fixed @ np.linalg.lstsq(fixed, outcome)[0], dose - expected[:, None]
        slopes = ratio(residual @ surprise, np.sum(surprise**2, axis=0))
        estimate = pd.Series(slopes[:1], pd.Index(["spillover"], name="term"))
        return permutation_table(estimate, slopes[:1], slopes[1:, None])[0].assign(focal=int(focal.sum()))

    def randomization_test(
        self,
        column: str | None = None,
        within: str | Sequence[str] | None = None,
        cluster: str | None = None,
        *,
        draws: int = 999,
        seed: Seed = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Test that the treatment affects nobody at all, by ranking each estimate over its error among redraws'.

        The lottery is by default the fit's. To allow a direct effect, see `spillover_test`.
        """
        check_count("draws", draws, least=19)
        design, rng, net, treatment = (
            self._design,
            as_generator(seed),
            self.network,
            self._options["treatment"],
        )
        if column is not None and net.node_column(column) != net.node_column(treatment):
            raise DataError(
                f"This fit's treatment is {treatment!r}, and not {column!r}. Leave the column out."
            )
        given = within or self._options["within"], cluster or self._options["cluster"]
        same = given == (self._options["within"], self._options["cluster"])
        lottery = design.lottery if same else Assignment.of(net, treatment, *given)
        found, parts = [], list(chunks(draws, 8 * net.n_nodes))
        for part in progress_bar(len(parts), progress, iterable=parts, desc="Redrawing"):
            contrasts = design.contrasts(design.treated[lottery.redraw(rng, part.stop - part.start)].T)
            found.append(np.column_stack([each.estimate / each.se for each in contrasts]))
        terms = ~self.coef.index.isin(self.unidentified)
        observed = (self.coef / self.se)[terms].to_numpy()
        return permutation_table(self.coef[terms], observed, np.vstack(found)[:, terms])[0]

    @cached_property
    def _design(self) -> ExperimentDesign:
        return ExperimentDesign.of(net=self.network, **self._options)
