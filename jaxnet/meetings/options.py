"""The settings of each way to fit the model."""

from dataclasses import dataclass
from typing import Any

from jaxnet.errors import FormulaError, check_choice, check_count


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """Settings of `method="exact"`: each of the `chains` tunes itself for `warmup` steps, then keeps `draws`.

    `method="mle"` warms up one chain in the same way, and takes its last step from `chains * draws` paths.

    Attributes:
        ess: If given, the chains go on until every unknown has this effective sample size and an R-hat under
            1.05, or until each has `most_draws`.
        start: "moments" starts the chains from the estimate of `method="moments"`. So does a `MeetingsFit` of
            the same model and data. Both need a normal prior.
    """

    chains: int = 2
    warmup: int = 300
    draws: int = 1000
    ess: int | None = None
    most_draws: int = 20_000
    start: Any = None

    def __post_init__(self) -> None:
        check_count("chains", self.chains)
        check_count("warmup", self.warmup, 0)
        check_count("draws", self.draws, 4)
        check_count("most_draws", self.most_draws, 4)
        if self.ess is not None:
            check_count("ess", self.ess)
        if not hasattr(self.start, "unknowns") and not (self.start is None or str(self.start) == "moments"):
            raise FormulaError(
                "start= is not an estimate. Give 'moments', or the result of method='moments'."
            )


@dataclass(frozen=True, kw_only=True)
class Moments:
    """Settings of `method="moments"`. Each step takes half of `simulations`, and the estimate averages six or more.

    They set the Monte Carlo error of the estimates and their standard errors. Large models take more than asked.
    """

    simulations: int = 600

    def __post_init__(self) -> None:
        check_count("simulations", self.simulations, 200)


@dataclass(frozen=True, kw_only=True)
class ABC:
    """Settings of `method="abc"` and `method="ep-abc"`. The defaults are the paper's.

    Attributes:
        simulations: How many to run: in all for "abc", and for each network and pass for "ep-abc".
        acceptance: The share of them to accept, which sets the tolerance.
        tolerance: A fixed ε instead. The distance is Euclidean: between links, the root of how many differ.
        kernel: "sharp" accepts within ε; "smooth" accepts with probability exp(-distance² / 2ε²).
        summaries: "links" compares all links; "local" compares post-lasso predictions of the coefficients.
        proposal: For "abc", a normal to draw from in place of the prior, with importance weights: a result
            with `.coef` and `.vcov`, or the pair (mean, variance matrix).
        passes: For "ep-abc", how many times to visit each network.
        debias: For "ep-abc", whether to remove the upward bias of each update's estimated precision.
    """

    simulations: int = 100_000
    acceptance: float = 0.01
    tolerance: float | None = None
    kernel: str = "sharp"
    summaries: str = "links"
    proposal: Any = None
    passes: int = 1
    debias: bool = False

    def __post_init__(self) -> None:
        check_count("simulations", self.simulations)
        check_count("passes", self.passes)
        check_choice("kernel", self.kernel, ("sharp", "smooth"))
        check_choice("summaries", self.summaries, ("links", "local"))
        if not 0 < self.acceptance <= 1:
            raise FormulaError(f"acceptance={self.acceptance!r} is not a share. For 1% give 0.01.")
        if self.tolerance is not None and not self.tolerance >= 0:
            raise FormulaError(f"tolerance={self.tolerance!r} is not a distance. Give zero or more.")


OPTIONS: dict[str, type] = {"exact": Sampling, "moments": Moments, "mle": Sampling, "ep-abc": ABC, "abc": ABC}


def settings_of(method: str, options: Sampling | Moments | ABC | None, prior: Any) -> Any:
    """The method's settings, by default its own. Refuses any that it would ignore."""
    check_choice("method", method, OPTIONS)
    usual: Any = Sampling(warmup=150, ess=100, most_draws=4000) if method == "exact" else OPTIONS[method]()
    settings: Any = usual if options is None else options
    if not issubclass(type(settings), OPTIONS[method]):
        raise FormulaError(f"method={method!r} takes options=jaxnet.meetings.{type(usual).__name__}(...).")
    if method == "mle" and prior is not None:
        raise FormulaError("Maximum likelihood has no prior. Leave out prior=, or use method='exact'.")
    if method == "mle" and (settings.ess is not None or settings.start is not None):
        raise FormulaError("ess= and start= belong to method='exact'. Leave them out.")
    if method == "ep-abc" and settings.proposal is not None:
        raise FormulaError(
            "EP-ABC draws from its own approximation. Leave out proposal=, or use method='abc'."
        )
    if method == "abc" and (settings.passes > 1 or settings.debias):
        raise FormulaError("passes= and debias= belong to method='ep-abc'. Leave them out.")
    return settings
