"""A solved model's variance, with a warning and a fallback where the chosen kind cannot be had."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxnet.dyadic.checks import drift_notes
from jaxnet.dyadic.effects.maximum import JointMaximum
from jaxnet.dyadic.kernels.estimates import Estimates, allow_between, is_positive
from jaxnet.dyadic.listed.maximum import ListedMaximum
from jaxnet.dyadic.options import DyadicOptions
from jaxnet.dyadic.regression.cells import Regression
from jaxnet.dyadic.regression.scores import PairDependence
from jaxnet.dyadic.regression.tiles import StreamedRegression
from jaxnet.dyadic.specification import DyadicSpecification
from jaxnet.dyadic.variance.bootstrap import bootstrap
from jaxnet.dyadic.variance.choice import PairErrors, compared_groups
from jaxnet.errors import ConvergenceError, warn
from jaxnet.numerics.grouped import sum_by

Solved = Regression | StreamedRegression | JointMaximum | ListedMaximum
_FEW_CROSSED = 50


class Inference(NamedTuple):
    """Estimates with their variance, the errors that those turned out to be, the warnings, and degrees of freedom."""

    estimates: Estimates
    errors: PairErrors
    notes: list[str]
    df: Float[np.ndarray, " p"] = np.zeros(0)


def infer(
    solved: Solved,
    specification: DyadicSpecification,
    options: DyadicOptions,
    errors: PairErrors,
    draws: int,
    key: PRNGKeyArray,
    progress: bool | None,
) -> Inference:
    """The variance, for the regressors as the user wrote them."""
    if errors.kind == "bootstrap":
        found = _by_bootstrap(solved, specification, options, draws, key, progress)
    else:
        found = _by_sandwich(solved, errors)
        # Separate networks stay independent, whatever happens inside each. With effects the bias remains.
        if specification.statistics and (options.absorbs or not errors.separate):
            text = (
                f"With {specification.statistic_names} links depend on each other, so {errors.kind!r} errors "
            )
            found.notes.append(
                warn(text + "are not valid. They only describe the association.", "dependent-links")
            )
    p = len(solved.names)
    basis = np.eye(p) if specification.basis is None else specification.basis[:p, :p]
    estimates, df = found.estimates.out_of(basis), np.full(p, np.inf)
    unit = compared_groups(specification, options, found.errors)
    if unit is not None and not isinstance(solved, JointMaximum):
        information, totals, gradient = solved.between_groups()
        own, intercept = estimates.vcov[:-1, :-1], np.array(solved.names) == "Intercept"
        totals = sum_by(unit, totals, unit.max() + 1)
        vcov, df = allow_between(own, information, totals, basis, intercept, found.errors.separate)
        jacobian = np.vstack([np.eye(p), np.linalg.solve(basis.T, gradient)])
        estimates = estimates._replace(vcov=estimates.vcov + jacobian @ (vcov - own) @ jacobian.T)
    return found._replace(estimates=estimates, df=df)


def _by_bootstrap(
    solved: Solved,
    specification: DyadicSpecification,
    options: DyadicOptions,
    draws: int,
    key: PRNGKeyArray,
    progress: bool | None,
) -> Inference:
    """The Gibbs bootstrap. If it fails, its error if the user asked for it, and otherwise a sandwich."""
    effects, value = options.fixed_effects, solved.estimates(PairDependence("independent")).value
    try:
        estimates, notes = bootstrap(
            specification, solved.link, effects, solved.parameters, value, draws, key, progress
        )
    except ConvergenceError as error:
        if options.vcov is not None:
            raise
        note = warn(f"{error} The errors shown only describe the association.", "bootstrap-failed")
        return _by_sandwich(solved, PairErrors("dyadic"), note)
    if not effects:  # with them, the correction takes this gap for bias
        notes += drift_notes(solved.names, specification.coding.feature, estimates)
    return Inference(estimates, PairErrors("bootstrap"), notes)


def _by_sandwich(solved: Solved, errors: PairErrors, *notes: str) -> Inference:
    estimates = errors.scaled(solved.estimates(errors.dependence))
    if errors.fallback is not None and not is_positive(estimates.vcov[:-1, :-1]):
        cause = "when pairs span few clusters" if errors.crossed else "with few nodes or little dependence"
        text = (
            f"The {errors.description} variance is not positive definite, as happens {cause}. The errors are "
            f"{errors.fallback.description} instead."
        )
        return _by_sandwich(solved, errors.fallback, *notes, warn(text, "variance-indefinite"))
    few = errors.clusters.notes
    if errors.crossed and not few and errors.clusters.size < _FEW_CROSSED:
        text = (
            f"Pairs span the {errors.clusters.size} clusters of {errors.clusters.column!r}. With fewer than "
            f"{_FEW_CROSSED} such clusters the standard errors tend to be too small."
        )
        few = [warn(text, "few-clusters")]
    return Inference(estimates, errors, [*notes, *few])
