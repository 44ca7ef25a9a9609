"""The instrumented estimator: its root, its variance, and intervals that survive a weak instrument."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import IdentificationError, listing, warn
from jaxnet.inference.clusters import Square
from jaxnet.inference.tables import critical_value, inference_table
from jaxnet.links.rules import fit_links
from jaxnet.numerics.diagnosis import check_maximum
from jaxnet.runtime.compiling import compiled, interruptible
from jaxnet.runtime.padding import pad
from jaxnet.runtime.progress import progress_bar
from jaxnet.stability.batches import mapped
from jaxnet.stability.kernels.instrumented import Moments, on_network, solve_moments
from jaxnet.stability.procedure import Drawn, Procedure
from jaxnet.stability.variance import Dependence

_WEAK = 10.0  # the rule of thumb for a first-stage F
_ROOT = 1e-8

_instruments: Callable = eqx.filter_jit(Moments.at)
_probability: Callable = eqx.filter_jit(Moments.probability)


class Instrumented(NamedTuple):
    """The estimate, its variance before and after repair, and the table `StabilityFit.instruments`."""

    coef: Float[np.ndarray, " p"]
    variance: Square
    raw_variance: Square
    instruments: pd.DataFrame


def fit_instrumented(procedure: Procedure, drawn: Drawn, dependence: Dependence) -> Instrumented:
    """Solve the moments of `kernels.instrumented`. `procedure` holds the mean of the `drawn` features."""
    spec, shocks, rows = procedure.spec, procedure.shocks, procedure.features.shape[1]
    expected, observed = procedure.features[0], pad(spec.features(spec.links()[None] > 0)[0], rows)
    for features in (expected, observed):
        procedure.check_design(features)
    pilot = _without_statistics(procedure)
    moments = _instruments(pilot, expected, procedure.sample, shocks)
    coef = _root(pilot, observed, moments, procedure)

    (probability, gradient), (_, usual) = jax.device_get(
        [_probability(moments, coef, f, shocks) for f in (observed, expected)]
    )
    instruments = np.asarray(moments.instruments)
    inverse = np.linalg.inv(instruments.T @ gradient)
    weights = 2 * instruments @ inverse.T
    influence = weights * (np.asarray(procedure.sample.counts.links) - probability)[:, None]

    # A link also moves the statistics of other pairs, which only whole drawn networks show.
    networks = tuple(pad(each, len(each), rows) for each in drawn)
    with progress_bar(len(drawn.links), procedure.progress, desc="Variance") as bar:
        values, jacobians = mapped(on_network, networks, coef, moments, shocks, bar=bar)
    errors = values @ inverse.T
    variance, raw = dependence.variance(influence, np.atleast_2d(np.cov(errors.T)))

    table = {}
    for k in np.flatnonzero(np.array(spec.design.feature) >= 0):
        # How the coefficients follow the kth if its own moment is set aside, and the noise in that moment's slope.
        path = inverse[:, k] / inverse[k, k]
        noise = np.column_stack([influence[:, k], weights[:, k] * ((gradient - usual) @ path)])
        joint, _ = dependence.variance(noise, np.cov(errors[:, k], jacobians @ path @ inverse[k]))
        table[spec.design.names[k]] = 1 / joint[1, 1], joint[0, 1] / np.sqrt(joint[0, 0] * joint[1, 1])
    frame = pd.DataFrame.from_dict(table, "index", columns=["strength", "endogeneity"])
    return Instrumented(coef, variance, raw, frame.rename_axis(index="term"))


def with_inverted_rows(
    table: pd.DataFrame, instruments: pd.DataFrame, level: float, df: int | None
) -> pd.DataFrame:
    """A `tidy()` table whose network terms have Anderson-Rubin tests and intervals.

    With the moments linear around the estimate, a coefficient at distance t from it leaves its own moment at -t,
    with variance se² - 2t se endogeneity / √strength + t² / strength. The interval holds the t that are not
    rejected, as Fieller's does for a ratio. If they are unbounded, it is the whole line.
    """
    table, estimate, se = table.copy(), *(table.loc[instruments.index, name] for name in ("estimate", "se"))
    slope = 1 / instruments["strength"]
    cross = se * instruments["endogeneity"] * np.sqrt(slope)
    at_zero = inference_table(
        estimate, np.sqrt(se**2 + 2 * estimate * cross + estimate**2 * slope), level, df
    )
    square = critical_value(level, df) ** 2
    room = (1 - square * slope).where(square * slope < 1)
    centre, reach = (
        estimate - square * cross / room,
        np.sqrt((square * cross) ** 2 + room * square * se**2) / room,
    )
    rows = at_zero.assign(
        se=se, lower=(centre - reach).fillna(-np.inf), upper=(centre + reach).fillna(np.inf)
    )
    table.loc[instruments.index] = rows
    return table


def weakness_notes(instruments: pd.DataFrame) -> list[str]:
    """A warning for the terms whose instrument is weak."""
    weak = instruments.index[instruments["strength"] < _WEAK]
    if weak.empty:
        return []
    return [
        warn(
            f"The instrument is weak for {listing(weak)}: its strength is below {_WEAK:g}. The interval and the "
            "p-value of such a term allow for that, and the estimates, standard errors and marginal effects do "
            "not. An infinite interval means that no size is too large to fit, though zero may be rejected. Add "
            "to first_stage= what predicts who is linked to whom, or drop a statistic."
        )
    ]


def _without_statistics(procedure: Procedure) -> Float[np.ndarray, " p"]:
    """The fit of the covariates alone. Instruments built on it owe nothing to the network terms' estimates."""
    design, sample, coef = procedure.spec.design, procedure.sample, procedure.start
    if (plain := np.array(design.feature) < 0).any():
        matrix = pad(design.matrix[:, plain], len(sample.mirror))
        kernel: Callable = compiled(fit_links, quick=True)
        found = kernel(matrix, sample.counts, sample.mirror, "bilateral", procedure.shocks, coef[plain])
        check_maximum(found, design.matrix[:, plain], np.array(design.names)[plain].tolist())
        coef[plain] = found.coef
    return coef


def _root(pilot: np.ndarray, observed: np.ndarray, moments: Moments, procedure: Procedure) -> np.ndarray:
    """From no externality or, failing that, from the likelihood's peak at the expected statistics."""
    for attempt in range(2):
        start = procedure.maxima.coef[0] if attempt else pilot
        found = interruptible(eqx.filter_jit(solve_moments))(start, observed, moments, procedure.shocks)
        if found.converged and found.loglik > -_ROOT:
            return np.asarray(found.coef)
    terms = procedure.spec.terms_of(range(len(procedure.spec.formula.features)))
    raise IdentificationError(
        f"The instrumented moments have no root: the first stage says too little about {listing(terms)}. Add to "
        "first_stage= what predicts who is linked to whom, or drop a statistic."
    )
