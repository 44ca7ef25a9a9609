"""A regression on listed pairs, solved on the host."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxnet.dyadic.checks import ABSORBED, refuse_absorbed
from jaxnet.dyadic.effects.used_pairs import ALL_LINKS, NO_LINKS, roles
from jaxnet.dyadic.kernels.estimates import Estimates
from jaxnet.dyadic.kernels.expansion import IndexSums
from jaxnet.dyadic.kernels.influence import Influence
from jaxnet.dyadic.kernels.leverage import Units
from jaxnet.dyadic.kernels.listed import ListedInformation, ListedPairs, fit_listed, informative_rows
from jaxnet.dyadic.listed.levels import EffectLevels
from jaxnet.dyadic.listed.separation import separated_rows
from jaxnet.dyadic.options import DyadicOptions
from jaxnet.dyadic.regression.scores import PairDependence
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.errors import ConvergenceError, IdentificationError, listing, warn
from jaxnet.numerics.diagnosis import check_maximum, check_rank, collinear_columns
from jaxnet.numerics.distributions import BINARY, Link
from jaxnet.numerics.scoring import Maximum


@dataclass(frozen=True, eq=False)
class ListedMaximum:
    """The maximum on the rows that are not separated.

    Without those rows the `held` terms cannot be told apart. The regressors of enough of them are set to 0.
    """

    specification: DyadicSpecification
    options: DyadicOptions
    levels: EffectLevels
    rows: ListedPairs
    maximum: Maximum
    held: Bool[np.ndarray, " p"]

    @classmethod
    @np.errstate(all="ignore")
    def solve(cls, specification: DyadicSpecification, options: DyadicOptions) -> "ListedMaximum":
        """Fit the model, or raise an error that names the terms at fault."""
        names, link, levels = (
            np.array(specification.names),
            options.link,
            EffectLevels(specification.sample, options),
        )
        whole = listed_pairs(specification, levels)
        whole = whole._replace(factors=whole.factors.on_host())
        rows = whole._replace(count=1.0 * informative_rows(whole, link))
        if link == "poisson":
            rows = rows._replace(count=rows.count * ~separated_rows(rows))
        if not rows.count.any():
            raise IdentificationError(
                "The effects alone predict every outcome, so they leave nothing to explain. Fit without them."
            )
        plain = ListedInformation.of(rows, rows.count)
        held, spare = _dependent_terms(rows, plain)
        if held.any():  # only separated zeros excuse it
            before = ListedInformation.of(whole, whole.count) if link == "poisson" else plain
            if not rows.factors.size:
                check_rank(whole.regressors.T, names.tolist())
            refuse_absorbed(names, before.profile, whole.regressors**2 @ before.weight, options.absorbed)
            rows = rows._replace(regressors=rows.regressors * ~spare[:, None])
            plain = ListedInformation.of(rows, rows.count)
        solved = cls(specification, options, levels, rows, maximum := fit_listed(rows, plain, link), held)
        if link in BINARY and len(names):
            own = maximum._replace(
                coef=maximum.coef[: len(names)], information=solved.influence.information.profile
            )
            check_maximum(own, np.diag(2 * np.abs(plain.net * rows.count).max(axis=1)), names.tolist())
        if not maximum.converged:
            raise ConvergenceError(
                f"The fit did not converge in {int(maximum.steps)} steps. Look for outliers among the terms and "
                "amounts, or use fewer effects."
            )
        return solved

    @property
    def link(self) -> Link:
        """The distribution's name."""
        return self.options.link

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the coefficients."""
        return self.specification.names

    @property
    def parameters(self) -> Float[np.ndarray, " parameters"]:
        """The coefficients, then the effects."""
        return np.asarray(self.maximum.coef)

    @property
    def nobs(self) -> int:
        """The rows in use."""
        return int(self.rows.count.sum())

    @property
    def loglik(self) -> float | None:
        """The log likelihood of a probit or logit."""
        return float(self.maximum.loglik) if self.link in BINARY else None

    @property
    def corrected(self) -> bool:
        """Whether the bias of a probit or logit is removed, or the errors and any bias of another model."""
        if self.link in BINARY:  # the correction assumes regressors that do not depend on the links
            return self.options.bias_correction and self.options.absorbs and not self.specification.statistics
        return self.options.bias_correction

    @cached_property
    def units(self) -> Units | None:
        """What the correction of a linear or Poisson model needs."""
        return self.levels.units() if self.corrected and self.link not in BINARY else None

    @cached_property
    def influence(self) -> Influence:
        """The expansion around the maximum."""
        return Influence.of(self.rows, self.parameters, self.link, self.corrected, self.units)

    def estimates(self, dependence: PairDependence, sums: IndexSums | None = None) -> Estimates:
        """The estimates with their bias, and the variance that allows these scores to be correlated."""
        if sums is None:  # over ordered pairs
            sides = 1 if self.specification.net.directed else 2
            sums = IndexSums(*(sides * part for part in self.influence.density_sums()))
        found = self.influence.estimates(self.levels.clusters(dependence), sums, self.corrected)
        spare = np.flatnonzero(~self.rows.regressors.any(axis=1))
        found.vcov[spare, spare] = 1  # stands in until the fit labels them
        return found

    def describe(self, kind: str, usual: str) -> str:
        """This kind of error for a summary, where it is not the `usual` one."""
        if kind == "independent" and self.specification.sample.panel is not None:
            usual = "clustered by directed pair" if self.specification.net.directed else "clustered by pair"
        elif kind == "independent" and self.link not in BINARY:
            usual = "robust"
        return usual if self.units is None else f"{usual}, corrected for leverage"

    def between_groups(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The information, each group's totals, and the gradient of the sum of F'."""
        net, influence = self.specification.net, self.influence
        totals = influence.by_group(net.group_codes[self.specification.sample.ego], len(net.group_sizes))
        gradient = influence.density_sums().gradient[0] * (1 if net.directed else 2)
        return influence.information.profile, totals, np.asarray(gradient)

    @cached_property
    def effect_values(self) -> Float[np.ndarray, " levels"]:
        """The effects. One whose outcomes all lie at a limit is infinite, and one with no other row in use is NaN."""
        rows = self.rows
        used, seen, some = (
            rows.factors.totals(1.0 * each) for each in (rows.count, rows.count >= 0, rows.outcome > 0)
        )
        full = (rows.factors.totals(rows.outcome) == seen) & (self.link in BINARY)
        cases = [used > 0, seen == 0, some == 0, full]
        return np.select(cases, [self.parameters[len(self.names) :], np.nan, -np.inf, np.inf], np.nan)

    def effects(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The effects of nodes or groups, and the `id`, `role` and `reason` of those that are not finite."""
        net, panel, values = self.specification.net, self.specification.sample.panel, self.effect_values
        index = net.nodes.index if panel is None else panel.index
        if self.options.fixed_effects:
            frame = pd.DataFrame(values[self.levels.of_nodes].T, index, roles(net))
        else:
            labels = net.group_labels if self.options.group_effects else net.group_labels[:0]
            frame = pd.DataFrame({"group": values[: len(labels)]}, labels)
        node, role = np.nonzero(~np.isfinite(frame.to_numpy()))
        value = frame.to_numpy()[node, role]
        reason = np.select([value < 0, value > 0], [NO_LINKS, ALL_LINKS], "no pairs in use")
        return frame, pd.DataFrame(
            {"id": frame.index[node].to_flat_index(), "role": frame.columns[role], "reason": reason}
        )

    def separated(self) -> pd.DataFrame:
        """The rows that were left out, by `source`, `target` and any period."""
        sample, out = self.specification.sample, self.rows.count == 0
        return sample.data.pair_ids(sample.ego[out], sample.alter[out])

    def notes(self) -> list[str]:
        """Warn of what was left out."""
        notes = list(self.specification.sample.notes)
        if lost := len(self.rows.count) - self.nobs:
            text = f"Left out {lost:,} rows that the model predicts perfectly, and that so say nothing of the terms."
            notes.append(warn(f"{text} See .separated.", "separated-rows"))
        if self.held.any():
            terms = listing(np.asarray(self.names)[self.held], most=10)
            text = f"Only those rows tell of {terms}, so no finite estimate exists. The other terms are unaffected."
            notes.append(warn(text, "separated-terms"))
        return notes


def listed_pairs(specification: DyadicSpecification, levels: EffectLevels) -> ListedPairs:
    """The formula on the sample's rows."""
    sample, p = specification.sample, len(specification.names)
    design = (
        specification.regressors(sample.ego, sample.alter)
        if specification.statistics
        else specification.columns.matrix
    )
    if not specification.net.directed:
        specification.require_symmetry(design, specification.regressors(sample.alter, sample.ego))
    regressors, offset = np.ascontiguousarray(design[:, :p].T), design[:, p:].sum(axis=1)
    return ListedPairs(regressors, sample.outcome, np.ones(len(offset)), offset, levels.factors)


def _dependent_terms(rows: ListedPairs, plain: ListedInformation) -> Bool[np.ndarray, "2 p"]:
    """The terms in any linear dependence, net of the effects, and those without which none is left."""
    held = spare = plain.profile.diagonal() <= ABSORBED * (rows.regressors**2 @ rows.count)
    held = held.copy()
    while involved := collinear_columns(plain.profile[np.ix_(kept := np.flatnonzero(~spare), kept)]):
        held[kept[involved]], spare[kept[involved[-1]]] = True, True
    return np.array([held, spare])
