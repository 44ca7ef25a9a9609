"""How an estimator and its standard errors did over the replications."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from jaxnet.errors import ConvergenceError, DataError, listing, suggestion
from jaxnet.inference.tables import tail_probability
from jaxnet.montecarlo.runner import Run
from jaxnet.results.base import Saveable, Summarised
from jaxnet.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Report(Summarised, Saveable):
    """Estimates set against the truth. Every figure leaves out the replications that failed.

    Attributes:
        table: For each coefficient, `truth`, `bias`, `sd`, `rmse`, `se_over_sd` (the mean standard error
            over `sd`) and `coverage`, then the Monte Carlo standard error of each, as `bias_mcse` and so on.
        standardised: (estimate - truth) / se, with a row for each replication that did not fail.
        failed: Why each of the others failed, by replication.
        draws: All that the replications returned, failed or not.
        level: The nominal coverage.
        title: What was studied.
    """

    table: pd.DataFrame
    standardised: pd.DataFrame
    failed: pd.Series
    draws: Mapping[str, np.ndarray]
    level: float
    title: str

    @property
    def failures(self) -> int:
        """The number of replications that failed."""
        return len(self.failed)

    @property
    def replications(self) -> int:
        """The number of replications, failed or not."""
        return len(self.standardised) + self.failures

    def summary(self) -> Summary:
        """The main columns of the table, with the count of failures and their causes."""
        facts = {
            "Replications": self.replications,
            "Failed": self.failures,
            "Level": f"{100 * self.level:g}%",
        }
        columns = ["truth", "bias", "bias_mcse", "sd", "rmse", "se_over_sd", "coverage", "coverage_mcse"]
        return Summary.of(self.title, facts, self.table[columns], _causes(self.failed))

    def plot(self, bins: int = 32) -> "Figure":
        """A histogram of the standardised estimates for each coefficient, under the normal density."""
        from jaxnet.montecarlo.histograms import histograms

        return histograms(self.standardised, self.failures, bins)


def report(
    run: Run | Mapping[str, np.ndarray],
    truth: pd.Series | Mapping[str, float],
    *,
    level: float = 0.95,
    title: str = "Monte Carlo study",
) -> Report:
    """Bias, spread, RMSE, standard error over spread and coverage, with their Monte Carlo errors.

    A replication has failed if it raised, did not converge, or gave an estimate that is not finite or a
    standard error that is not positive and finite.

    Args:
        run: A run, or a dict of draws, with `coef` and `se` (replications x p) and, optionally, `converged`.
            `limits` (replications x p x 2) gives intervals to use in place of estimate ± z se, and
            `p_truth` (replications x p), a test of the true values, does likewise.
        truth: The p true values by name, in the order of `coef` unless the replicate gave that as a Series.
        level: The nominal coverage of the intervals, estimate ± z se.
        title: The heading of the summary.
    """
    critical = -special.ndtri(tail_probability(level))
    draws, errors = (run.draws, run.errors) if isinstance(run, Run) else (run, {})
    true = pd.Series(truth, dtype=float).rename_axis("term")
    if not np.isfinite(true).all():
        raise DataError(f"The truth of {listing(true.index[~np.isfinite(true)])} is not a finite number.")
    for name, own in (run.labels if isinstance(run, Run) else {}).items():
        if name in ("coef", "se", "limits", "p_truth") and true.index.inferred_type == "string":
            if absent := [term for term in true.index if term not in own]:
                raise DataError(
                    f"The replicate's {name!r} has no {listing(absent)}. {suggestion(absent[0], own)}"
                )
            draws = {**draws, name: draws[name][:, [own.index(term) for term in true.index]]}
    coef, se = (_columns(draws, name, true) for name in ("coef", "se"))

    failed = _failures(coef, se, np.asarray(draws.get("converged", np.ones(len(coef), bool))), errors)
    kept = pd.RangeIndex(len(coef), name="replication").difference(failed.index)
    if len(kept) < 2:
        advice = " ".join(_causes(failed)) or "Run more."
        raise ConvergenceError(
            f"A report needs two replications that did not fail, and has {len(kept)} of {len(coef):,}. {advice}"
        )
    error, se = coef[kept] - true.to_numpy(), se[kept]
    covered = np.abs(error) <= critical * se
    if np.shape(draws.get("limits", ())) == (*coef.shape, 2):
        lower, upper = np.moveaxis(np.asarray(draws["limits"])[kept], -1, 0)
        covered = (lower <= true.to_numpy()) & (true.to_numpy() <= upper)
    elif np.shape(draws.get("p_truth", ())) == coef.shape:
        covered = np.asarray(draws["p_truth"])[kept] >= 1 - level
    return Report(
        table=pd.DataFrame({"truth": true, **_performance(error, se, covered)}, index=true.index),
        standardised=pd.DataFrame(error / se, index=kept, columns=true.index),
        failed=failed,
        draws=draws,
        level=level,
        title=title,
    )


def _performance(error: np.ndarray, se: np.ndarray, covered: np.ndarray) -> dict[str, np.ndarray]:
    """Each measure, and its Monte Carlo error from its influence function, which assumes no normality."""
    bias, sd, mean_se = error.mean(axis=0), error.std(axis=0, ddof=1), se.mean(axis=0)
    rmse = np.sqrt((error**2).mean(axis=0))
    with np.errstate(divide="ignore", invalid="ignore"):  # an estimate that never varies has no ratio
        sd_influence = (error - bias) ** 2 / (2 * sd)
        measures = {
            "bias": (bias, error),
            "sd": (sd, sd_influence),
            "rmse": (rmse, error**2 / (2 * rmse)),
            "se_over_sd": (mean_se / sd, se / sd - mean_se / sd**2 * sd_influence),
            "coverage": (covered.mean(axis=0), covered),
        }
        return {name: value for name, (value, _) in measures.items()} | {
            f"{name}_mcse": influence.std(axis=0, ddof=1) / np.sqrt(len(error))
            for name, (_, influence) in measures.items()
        }


def _columns(draws: Mapping[str, np.ndarray], name: str, truth: pd.Series) -> np.ndarray:
    if name not in draws:
        raise DataError(f"A report needs draws named {name!r}: return them. {suggestion(name, draws)}")
    values = np.asarray(draws[name], dtype=float)
    values = values[:, None] if values.ndim == 1 else values
    if values.shape[1:] != truth.shape:
        raise DataError(
            f"Each draw of {name!r} has shape {values.shape[1:]}, and the truth has {len(truth)} values "
            f"({listing(truth.index)}). Give one true value for each estimate, in the same order."
        )
    return values


def _failures(
    coef: np.ndarray, se: np.ndarray, converged: np.ndarray, errors: Mapping[int, str]
) -> pd.Series:
    checks = {  # a later cause explains an earlier one, and replaces it
        "A standard error is not positive and finite.": np.isfinite(se) & (se > 0),
        "An estimate is not finite.": np.isfinite(coef),
        "The estimator did not converge.": np.nan_to_num(converged) != 0,
    }
    causes: dict[int, str] = {}
    for cause, passed in checks.items():
        causes |= dict.fromkeys(np.flatnonzero(~passed.reshape(len(coef), -1).all(axis=1)).tolist(), cause)
    causes |= errors
    index = pd.Index(list(causes), dtype=int, name="replication")
    return pd.Series(list(causes.values()), index=index, dtype=object, name="cause").sort_index()


def _causes(failed: pd.Series, most: int = 4) -> list[str]:
    """A sentence for each of the commonest causes of failure."""
    common = Counter(failed).most_common(most)
    notes = [
        f"{count:,} failed ({listing(failed.index[failed == cause])}). {cause}" for cause, count in common
    ]
    if others := len(failed) - sum(count for _, count in common):
        notes.append(f"{others:,} failed for other causes, which `failed` lists.")
    return notes
