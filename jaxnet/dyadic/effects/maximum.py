"""Dyadic regression with node effects, solved on matrices."""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.dyadic.effects.used_pairs import ALL_LINKS, NO_LINKS, UsedPairs, roles
from jaxnet.dyadic.kernels.effects import newton_step, start, step_taken
from jaxnet.dyadic.kernels.estimates import Estimates
from jaxnet.dyadic.kernels.expansion import IndexSums, estimates_by
from jaxnet.dyadic.regression.scores import PairDependence
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.numerics.distributions import BINARY, Link
from jaxnet.numerics.grouped import sum_by
from jaxnet.numerics.scoring import Evaluation, Maximum, maximise
from jaxnet.runtime.progress import progress_bar

_NEAR = 0.03  # in standard errors
_SHORT_STEP = 3e-4  # of an index: the error that Newton's step leaves is about its square
_newton_step, _start = (jax.jit(kernel, static_argnames="link") for kernel in (newton_step, start))


@dataclass(frozen=True, eq=False)
class JointMaximum:
    """The maximum of the likelihood over coefficients and effects. A linear model's is minus half its squares."""

    sample: UsedPairs
    link: Link
    parameters: Float[np.ndarray, " parameters"]
    objective: float

    @classmethod
    def solve(
        cls, specification: DyadicSpecification, link: Link, progress: bool | None = None
    ) -> "JointMaximum":
        """Fit the model, or raise an error that names the terms at fault."""
        sample, checked = UsedPairs.of(specification, link), False
        with progress_bar(None, progress, desc="Node effects", unit=" steps") as bar:  # type: ignore[arg-type]

            def evaluate(parameters: np.ndarray) -> Evaluation:
                nonlocal checked
                found = sample.run(_newton_step)(sample.pairs, parameters, link)
                if not checked:
                    sample.check_identified(np.asarray(found.information[1]))
                    checked = True
                bar.update()
                return found._replace(information=(*found.information, found.score))

            def climb(start: np.ndarray, tolerance: float | None) -> Maximum:
                return maximise(evaluate, start, solve=step_taken, max_steps=100, tolerance=tolerance)

            # A last step that hardly moves any index needs no check. Towards an infinite estimate, steps stay long.
            maximum = climb(np.asarray(sample.run(_start, light=True)(sample.pairs, link)), _NEAR)
            step, p = np.abs(maximum.information[0]), len(sample.names)
            if maximum.converged and step[:p] @ sample.reach + 2 * step[p:].max() > _SHORT_STEP:
                maximum = climb(np.add(maximum.coef, maximum.information[0]), None)
        step, information, score = map(np.asarray, maximum.information)
        sample.check_maximum(maximum._replace(information=information))
        objective = float(maximum.loglik) + step @ score / 2
        return cls(sample, link, np.asarray(maximum.coef) + step, float(objective) / sample.copies)

    @classmethod
    def at(cls, sample: UsedPairs, link: Link, parameters: np.ndarray) -> "JointMaximum":
        """The maximum that an earlier fit found."""
        objective = float(sample.run(_newton_step)(sample.pairs, parameters, link).loglik)
        return cls(sample, link, np.asarray(parameters), objective / sample.copies)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the coefficients."""
        return self.sample.names

    @property
    def nobs(self) -> int:
        """The pairs in the likelihood."""
        return self.sample.nobs

    @property
    def loglik(self) -> float | None:
        """The log likelihood of a probit or logit."""
        return self.objective if self.link in BINARY else None

    def estimates(self, dependence: PairDependence, sums: IndexSums | None = None) -> Estimates:
        """The estimates with their bias, and the variance that allows these scores to be correlated."""
        blocks, clusters = self.sample.blocks, dependence.kind
        group = dependence.codes[blocks.node] if dependence.size else None
        halves = blocks.net.has_half_links and self.link in BINARY
        found = estimates_by(
            self.sample.run,
            self.sample.pairs,
            self.parameters,
            self.link,
            blocks.net.directed,
            clusters,
            group,
            halves,
            sums,
        )
        value, bias, vcov = map(np.asarray, found)
        if self.link not in BINARY and clusters == "independent":
            vcov = vcov * -2 * self.objective / max(self.nobs - len(self.names) - self._free_effects(), 1)
        return Estimates(value, bias, vcov)

    def effects(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The effects by node, and the nodes whose effects are not finite. Receivers' average 0 in each group."""
        blocks, kept, dropped = self.sample.blocks, self.sample.kept, self.sample.dropped()
        net, group = blocks.net, blocks.net.group_codes
        effects = self.parameters[len(self.names) :].reshape(2, -1)[:, blocks.seat]
        if net.directed:
            sums = sum_by(group, np.column_stack([effects[1] * kept[1], kept[1]]), len(net.group_sizes))
            effects = effects + np.outer([1, -1], (sums[:, 0] / np.maximum(sums[:, 1], 1))[group])
        else:
            effects = effects.mean(axis=0, keepdims=True)
        frame = pd.DataFrame(effects.T, index=net.nodes.index, columns=roles(net))
        for role, rows in dropped.groupby("role"):
            frame.loc[rows["id"], role] = (
                rows["reason"].map({NO_LINKS: -np.inf, ALL_LINKS: np.inf}).to_numpy(float)
            )
        return frame, dropped

    def _free_effects(self) -> int:
        """The rank of the dummies: in a directed group, a constant can pass from senders to receivers."""
        net, kept = self.sample.blocks.net, self.sample.kept
        counts = np.bincount(net.group_codes, kept.sum(axis=0), len(net.group_sizes))
        pairs = net.group_sizes * (net.group_sizes - 1)
        rank = np.minimum(counts - 1, pairs) if net.directed else np.minimum(counts, pairs) / 2
        return int(np.maximum(rank, 0).sum())
