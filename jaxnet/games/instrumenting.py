"""Run the instrumented estimator from the host: the estimate, its inverted tests, and its diagnostics."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxnet.games.checks import by_trait
from jaxnet.games.dependence import dependence_of
from jaxnet.games.kernels.first_stage import Sample
from jaxnet.games.kernels.instruments import (
    Instruments,
    Solution,
    make_instruments,
    solve_moments,
    strength_sums,
)
from jaxnet.games.kernels.robust import Dependence, Layers, Sums, layers, root_sums
from jaxnet.games.kernels.smoothers import Smoother
from jaxnet.games.kernels.variance import Expansion
from jaxnet.games.problem import Problem
from jaxnet.inference.clusters import Clusters
from jaxnet.inference.inversion import normal_size, trace_test
from jaxnet.numerics.arrays import on_host, ratio
from jaxnet.numerics.diagnosis import collinear_columns
from jaxnet.runtime.progress import progress_bar

WEAK_F = 10
_STEPS = 40


@dataclass(frozen=True, eq=False)
class Instrumenting:
    """A problem with its instruments. Without `robust`, estimates and tests take links as independent."""

    problem: Problem
    clusters: Clusters
    robust: bool

    @cached_property
    def instruments(self) -> Instruments:
        """The fit without network terms, and the statistics that it leads one to expect."""
        return self.problem.layout.run(make_instruments, self.problem.sample, self.problem.smoother)

    @cached_property
    def dependence(self) -> Dependence:
        """What the robust variance needs."""
        return dependence_of(self.problem, self.problem.layout.trimmed(self.instruments.sigma), self.clusters)

    @property
    def columns(self) -> list[int]:
        """Those of the network terms."""
        return [column for column, feature in enumerate(self.problem.layout.game.feature_of) if feature >= 0]

    @cached_property
    def unidentified(self) -> list[str]:
        """The network terms whose expected values add nothing to the other terms."""
        layout = self.problem.layout
        if not self.instruments.plain.converged:
            return [layout.names[column] for column in self.columns]
        pairs, sigma = (
            layout.trimmed(self.problem.sample.counts.observed),
            layout.trimmed(self.instruments.sigma),
        )
        expected = by_trait(layout, layout.trimmed(self.instruments.expected))
        for number, feature in enumerate(layout.game.features):
            # If a link is as likely both ways, its expected return is only the shape of F at the pair's own index.
            if all(layout.game.statistics[each].end == "reverse" for each in feature.inputs):
                expected[:, number] *= not np.allclose(sigma, sigma[layout.cells.mirror], rtol=1e-6, atol=0)
        with np.errstate(all="ignore"):
            design = np.nan_to_num(layout.design.regressors(expected), posinf=0, neginf=0)
        if not layout.net.directed and np.allclose(
            *(plain := self._plain_index(), plain[layout.cells.mirror])
        ):
            design = design + design[layout.cells.mirror]  # all that a link shows, if its two sides are alike
        gram = design.T @ (pairs[:, None] * design)
        kept, lacking = [column for column in range(len(gram)) if column not in self.columns], []
        for column in self.columns:
            if collinear_columns(gram[np.ix_([*kept, column], [*kept, column])]):
                lacking.append(layout.names[column])
            else:
                kept.append(column)
        return lacking

    @cached_property
    def solution(self) -> Solution:
        """The estimate, if it `has_estimate`."""
        return self.solve(np.asarray(self.instruments.plain.coef), -1)

    @cached_property
    def layers(self) -> Layers:
        """The variance of the estimate, and the sociability that it leaves."""
        return self._step_variance(self.solution, None)

    @cached_property
    def plain_layers(self) -> Layers:
        """The sociability that the fit without network terms leaves."""
        values = self.instruments.values
        return self.variance(Sums(values[:, :1], self.instruments.at_beliefs, values, None))

    @property
    def is_weak(self) -> bool:
        """Whether some term's instrument is."""
        return bool((self.strength < WEAK_F).any())

    @cached_property
    def has_estimate(self) -> bool:
        """Whether the moments have a root, other than one where types miss their degrees by more than a shock."""
        if self.unidentified or not self.solution.is_root:
            return False
        return not self.is_weak or bool(self.layers.type_sd.max() < 1)

    @cached_property
    def strength(self) -> pd.Series:
        """Each network term's first-stage F. It is 0 for all if some term has no instrument."""
        layout, own, values = self.problem.layout, self.instruments, np.zeros(len(self.columns))
        if not self.unidentified:
            sums = strength_sums(
                layout.host_game, self._on_host[0].counts, own.values, own.at_beliefs, self.columns
            )
            values = ratio(1.0, self.variance(sums).variances())
        return pd.Series(
            values, pd.Index([layout.names[column] for column in self.columns], name="term"), name="F"
        )

    def solve(self, start: np.ndarray, fixed: int) -> Solution:
        """See `solve_moments`."""
        own, counts = self.instruments, self.problem.sample.counts
        return self.problem.layout.run(
            solve_moments, counts, own.beliefs, own.values, start, np.array(fixed), _STEPS
        )

    def variance(self, sums: Sums) -> Layers:
        """See `layers`."""
        with np.errstate(all="ignore"):  # far from the estimate, a failure shows as NaN
            return layers(self.problem.layout.host_game, *self._on_host, sums)

    def score_variance(self, fitted: Expansion, moments: Any, slope: Any, feedback: Any) -> Layers:
        """That of another estimator. See `root_sums`."""
        game, counts = self.problem.layout.host_game, self._on_host[0].counts
        return self.variance(root_sums(game, counts, fitted, moments, slope, feedback)._replace(basis=slope))

    def curves(self, centre: Solution, progress: bool | None) -> pd.Series:
        """Each network term's test, by `term` and `value`, as `inference.inversion` reads it."""
        layout, curves = self.problem.layout, {}
        design = layout.design.regressors(layout.trimmed(self.instruments.beliefs))
        at_centre = self.layers if centre is self.solution else self._step_variance(centre, None)
        se = np.sqrt(at_centre.variances() if self.robust else at_centre.links.diagonal())
        with progress_bar(len(self.columns), progress, desc="Inverting tests") as bar:
            for column, strength in zip(self.columns, self.strength, strict=True):
                spread = np.sqrt(np.cov(design[:, column], aweights=layout.cells.pairs, ddof=0))
                # Past the reach, the term alone would spread the index as widely as the shock does.
                curves[layout.names[column]] = trace_test(
                    _Test(self, column, [centre]),
                    float(centre.coef[column]),
                    se[column],
                    reach=1 / float(spread),
                    strong=strength >= WEAK_F,
                )
                bar.update()
        return pd.concat(curves, names=["term", "value"])

    def size(self, found: Solution, column: int) -> float:
        """The test of the value at which this solution holds the column, as the size of a normal statistic."""
        parts = self._step_variance(found, column)
        variance, df = (parts.variances()[0], parts.df[0]) if self.robust else (parts.links[0, 0], np.inf)
        with np.errstate(invalid="ignore"):  # a value that cannot be tested gives NaN
            return normal_size(float(found.step[column] / np.sqrt(variance)), float(df))

    def _step_variance(self, found: Solution, column: int | None) -> Layers:
        return self.variance(found.sums(self.instruments.values, column))

    @cached_property
    def _on_host(self) -> tuple[Sample, Smoother, Dependence]:
        return on_host((self.problem.sample, self.problem.smoother, self.dependence))

    def _plain_index(self) -> np.ndarray:
        design = self.problem.layout.design
        return design.matrix @ np.asarray(self.instruments.plain.coef) + (
            0 if design.offset is None else design.offset
        )


@dataclass(frozen=True, eq=False)
class _Test:
    """The test of one column at any value. Each solve starts from the nearest so far, moved along its tangent."""

    instrumenting: Instrumenting
    column: int
    solved: list[Solution]

    def __call__(self, value: float) -> float:
        near = min(self.solved, key=lambda each: abs(each.coef[self.column] - value))
        if near.coef[self.column] == value and near.is_root:
            return 0.0
        tangent = near.curvature[:, self.column] / near.curvature[self.column, self.column]
        starts = [np.asarray(near.coef + (value - near.coef[self.column]) * tangent)]
        plain = np.asarray(self.instrumenting.instruments.plain.coef)
        for start in [plain, *starts] if value == 0 else [*starts, plain]:
            found = self.instrumenting.solve(
                np.where(np.arange(len(start)) == self.column, value, start), self.column
            )
            if found.converged:
                self.solved.append(found._replace(fitted=None))  # type: ignore[arg-type]
                return self.instrumenting.size(found, self.column)
        return np.nan
