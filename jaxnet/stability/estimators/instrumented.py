"""The instrumented estimator on the host: its refusals, and tests that survive a weak instrument."""

import functools

import numpy as np
import pandas as pd

from jaxnet.errors import IdentificationError, listing, warn
from jaxnet.inference.inversion import InvertedTest, normal_size
from jaxnet.numerics.diagnosis import check_maximum
from jaxnet.runtime.padding import pad
from jaxnet.runtime.progress import progress_bar
from jaxnet.stability.batches import mapped
from jaxnet.stability.estimators.second_stages import DrawnNetworks, SecondStages
from jaxnet.stability.kernels.dependence import LinkErrors, SharedEnds
from jaxnet.stability.kernels.instrumented import find_root, instrumented_errors, moment_ratio

_WEAK = 10.0  # the rule of thumb for a first-stage F
_REACH = np.geomspace(0.25, 1e9, 33)  # standard errors


def fit_instrumented(
    stages: SecondStages, drawn: DrawnNetworks, dependence: SharedEnds
) -> tuple[np.ndarray, LinkErrors, pd.DataFrame]:
    """The estimate, its errors and `StabilityFit.instruments`. `stages` holds the mean of the `drawn` features."""
    spec, expected, names = stages.spec, stages.features[0], pd.Index(stages.names, name="term")
    observed, plain = pad(spec.features(spec.links()[None] > 0)[0], len(expected)), stages.sample.plain
    for features in (expected, observed):
        stages.check_design(features)
    root = find_root(expected, observed, stages.sample)
    if root.pilot is not None:
        check_maximum(root.pilot, spec.design.matrix[:, plain], list(names[plain]))
    if not root.found:
        raise IdentificationError(
            f"The instrumented moments have no root: the first stage says too little about {listing(names[~plain])}. "
            "Add to first_stage= what predicts who is linked to whom, or drop a statistic."
        )
    networks = tuple(pad(each, len(each), len(expected)) for each in drawn)
    with progress_bar(len(drawn.links), stages.progress, desc="Variance") as bar:
        errors, *relevance = instrumented_errors(
            root, observed, networks, dependence, functools.partial(mapped, bar=bar)
        )
    return (
        root.coef,
        errors,
        pd.DataFrame(np.transpose(relevance), names, ["strength", "endogeneity"])[~plain],
    )


def instrumented_test(
    estimate: float, se: float, strength: float, endogeneity: float, df: float
) -> InvertedTest:
    """Anderson and Rubin's test of one coefficient, from `moment_ratio`."""

    def z(value: float) -> float:
        return normal_size(moment_ratio(value - estimate, se, strength, endogeneity), df) if df >= 1 else 0.0

    # On one side the ratio passes its limit and falls back, so its peak may part two rays.
    peak = np.clip(np.sqrt(strength) / (endogeneity or 1e-9), -_REACH[-1], _REACH[-1])
    values = np.unique(estimate + se * np.concatenate([-_REACH, _REACH, [peak]]))
    return InvertedTest(pd.Series(map(z, values), values), estimate, exact=z)


def weakness_notes(instruments: pd.DataFrame) -> list[str]:
    """A warning for the terms whose instrument is weak."""
    weak = instruments.index[instruments["strength"] < _WEAK]
    text = (
        f"The instrument is weak for {listing(weak)}: its strength is below {_WEAK:g}. Intervals and p-values allow "
        "for that, and the estimates and `se` do not. Add to first_stage= what predicts who is linked to whom, or "
        "drop a statistic."
    )
    return [warn(text, "weak-instrument")] if len(weak) else []
