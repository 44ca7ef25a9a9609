"""How a fit was made, stored once with it, and the verbs that make it again on other data."""

import functools
import inspect
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any, ClassVar, ParamSpec, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnet.errors import ConvergenceError, DataError, IdentificationError, JaxnetWarning, check_count
from jaxnet.formula.coefficients import Coefficients, coefficient_changes
from jaxnet.formula.text import bind
from jaxnet.inference.assignment import Assignment
from jaxnet.inference.permutation import permutation_table
from jaxnet.network import Network
from jaxnet.network.selection import side_by_side
from jaxnet.results.fit import Fit
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import Seed, as_generator

P = ParamSpec("P")
Result = TypeVar("Result")

_HELD = ("formula", "formulas", "statistics")  # the fit's own fields keep these


def planned(call: Callable[P, Result]) -> Callable[P, Result]:
    """Store a call's options, defaults included, with the `ModelFit` that it returns."""
    signature = inspect.signature(call)

    @functools.wraps(call)
    def fit(*args: P.args, **kwargs: P.kwargs) -> Result:
        result = call(*args, **kwargs)
        if isinstance(result, ModelFit):
            (given := signature.bind(*args, **kwargs)).apply_defaults()
            plan = {
                name: bind(value) if name in result._formula_options else value
                for name, value in given.arguments.items()
                if name not in (*_HELD, "net", "progress")
            }
            object.__setattr__(result, "_plan", plan)
        return result

    return fit


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ModelFit(Fit):
    """A fit that keeps its `network` and its plan, and so can be made again."""

    _plan: Mapping[str, Any] | None = None  # None in files that were saved without one

    _call: ClassVar[str]  # the function that made it, as "jaxnet.games:fit"
    _formula_options: ClassVar[tuple[str, ...]] = ()  # options that hold formulas, which a file may not run

    def refit(self, net: Network, **changes: Any) -> Self:
        """The same model and options on other data. `changes` replace options, as in `cluster=True`."""
        module, name = self._call.split(":")
        call = getattr(import_module(module), name)
        held = {name: getattr(self, name) for name in _HELD if name in inspect.signature(call).parameters}
        return call(net=net, **{**held, **self._options, **changes})

    def power(
        self,
        coef: Coefficients | None = None,
        copies: int = 1,
        *,
        draws: int = 100,
        level: float = 0.95,
        seed: Seed = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """How often a survey of `copies` such networks would find these coefficients, by drawing and refitting.

        Args:
            coef: The true values of some coefficients. The others are as estimated.
            copies: How many networks with these nodes and covariates are surveyed, each as further groups.
            draws: The number of simulated surveys. One whose fit fails has found nothing.

        Returns:
            For each term its `truth`; the `power`, which is the share of intervals that leave out zero on the truth's
            side, with its `power_se`; the intervals' median `width`; and the shares that are `bounded` or `failed`.
        """
        check_count("copies", copies)
        check_count("draws", draws, least=2)
        truth = pd.Series({**self.coef, **coefficient_changes(coef, list(self.coef.index))}, dtype=float)
        surveys = self._surveys(truth, copies, draws, as_generator(seed))
        lower, upper = (self._refits(surveys, draws, ["lower", "upper"], level, progress)).transpose(2, 0, 1)
        found = ((lower > 0) & (truth >= 0).to_numpy()) | ((upper < 0) & (truth <= 0).to_numpy())
        power, width = found.mean(axis=0), np.where(np.isnan(lower), np.inf, upper - lower)
        columns = {
            "truth": truth,
            "power": power,
            "power_se": np.sqrt(power * (1 - power) / draws),
            "width": np.quantile(width, 0.5, axis=0, method="inverted_cdf"),
            "bounded": np.isfinite(width).mean(axis=0),
            "failed": np.isnan(lower).mean(axis=0),
        }
        return pd.DataFrame(columns, self.coef.index)

    def randomization_test(
        self,
        column: str,
        within: str | None = None,
        cluster: str | None = None,
        *,
        draws: int = 999,
        seed: Seed = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Test that a randomised node column affects nobody at all, by redrawing it as it was assigned.

        Each term that holds the column gives a test of that one hypothesis: its estimate over its standard error is
        ranked among the refits'. A small p-value shows that the column matters, and not through which term.

        Args:
            within: The node column of the strata, if the lottery was run in each apart.
            cluster: The node column of the units that the lottery drew, if those were not nodes.

        Returns:
            For each such term its `estimate`, the two-sided `p_value` and the number of `permutations` that fitted.
        """
        check_count("draws", draws, least=19)
        net: Network = self.network  # type: ignore[attr-defined]
        column = net.node_column(column)
        lottery, terms = Assignment.of(net, column, within, cluster), self._terms_with(column)
        redrawn = self._redrawn(column, lottery.redraw(as_generator(seed), draws), progress)
        return permutation_table(
            self.coef[terms], (self.coef / self.se)[terms].to_numpy(), redrawn[:, terms]
        )[0]

    @property
    def _options(self) -> dict[str, Any]:
        """The options of the call. A class that was released without a plan recovers one from its fields."""
        return dict(self._recovered_plan() if self._plan is None else self._plan)

    def _recovered_plan(self) -> Mapping[str, Any]:
        raise DataError(
            "This fit was saved without its options, so it cannot be made again. Fit the model anew."
        )

    def _simulator(self, coef: pd.Series) -> Callable[[int], Network]:
        """From a seed to data that `refit` takes, drawn at these coefficients."""
        raise DataError(
            f"A {type(self).__name__} does not say how its data arise, so none can be drawn from it."
        )

    def _surveys(self, coef: pd.Series, copies: int, count: int, rng: np.random.Generator) -> Iterable[Any]:
        """So many sets of data for `refit`, each of `copies` networks from `_simulator`."""
        draw = self._simulator(coef)
        return (side_by_side([draw(int(rng.integers(2**62))) for _ in range(copies)]) for _ in range(count))

    def _redrawn(
        self, column: str, donors: Int[np.ndarray, "draws n"], progress: bool | None
    ) -> Float[np.ndarray, "draws p"]:
        """Estimates over their errors, when each node takes its donor's value. A family may know a quicker way."""
        net: Network = self.network  # type: ignore[attr-defined]
        redrawn = (net.assign(**{column: net.nodes[column].array[each]}) for each in donors)
        found = self._refits(redrawn, len(donors), ["estimate", "se"], 0.95, progress)
        return found[..., 0] / found[..., 1]

    def _terms_with(self, column: str) -> np.ndarray:
        holds = self.coef.index.str.contains(rf"(?<![\w.]){re.escape(column)}(?![\w(])", case=False)
        if not holds.any():
            raise DataError(f"No term of this fit holds {column!r}. Add it to the formula, and fit again.")
        return np.asarray(holds)

    def _refits(
        self, networks: Iterable[Network], count: int, columns: list[str], level: float, progress: bool | None
    ) -> Float[np.ndarray, "count p columns"]:
        """Those columns of `tidy` from a refit on each network, and NaN where it fails."""
        found, failure = np.full((count, len(self.coef), len(columns)), np.nan), None
        for row, net in zip(
            found, progress_bar(count, progress, iterable=networks, desc="Refitting"), strict=True
        ):
            try:
                with warnings.catch_warnings(action="ignore", category=JaxnetWarning):
                    row[:] = self.refit(net).tidy(level).reindex(self.coef.index)[columns]
            except (ConvergenceError, DataError, IdentificationError) as error:
                failure = error
        if failure is not None and np.isnan(found).all():
            raise type(failure)(f"Every refit failed. The last said: {failure}")
        return found
