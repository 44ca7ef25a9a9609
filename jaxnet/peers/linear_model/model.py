"""A linear model ready to be estimated: its equation, with its instruments and controls."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxnet.errors import DataError, FormulaError, check_count
from jaxnet.network import Network
from jaxnet.numerics.arrays import on_host
from jaxnet.peers.linear_model.equation import Equation, ErrorKind
from jaxnet.peers.linear_model.formation import Formation, SociabilityControls
from jaxnet.peers.linear_model.instruments import REFLECTION, instrumented, named_sources, unit_length
from jaxnet.peers.linear_model.two_stage import TwoStage, first_guess, two_stage
from jaxnet.peers.problem import LinearProblem
from jaxnet.peers.specification import System
from jaxnet.peers.survey.groups import check_regressors
from jaxnet.peers.survey.isolates import loose_steps
from jaxnet.peers.survey.weights import feedback_bound
from jaxnet.runtime.padding import pad


class LinearModel(NamedTuple):
    """The `instruments` come from the `sources`. The equation's `sociable_columns` stand for `sociability`."""

    equation: Equation
    instruments: Float[np.ndarray, "n k"]
    sources: list[str]
    distance: int
    sociability: SociabilityControls | None
    sociable_columns: slice

    @classmethod
    def of(
        cls,
        formula: str,
        net: Network,
        group_effects: bool,
        by: str | None,
        cluster: bool | str | None,
        distance: int,
        missing: str,
        formation: Formation | SociabilityControls | None,
        jackknife: bool,
        instruments: str | Sequence[str] | None,
        vcov: str | None,
    ) -> "LinearModel":
        """From the arguments of `linear`."""
        if not isinstance(formula, str):
            raise FormulaError("The linear model has one outcome. Give one formula, as a string.")
        check_count("distance", distance)
        system = System(formula, net, group_effects=group_effects, by=by, missing=missing, cluster=cluster)
        equation = Equation(system, ErrorKind.of(net, cluster, vcov, jackknife))
        sociability = None if formation is None else SociabilityControls.of(formation, net)
        return cls._around(equation, named_sources(system, instruments), distance, sociability)

    def on(self, system: System) -> "LinearModel":
        """The same model, for a system that reads other attributes."""
        return self._around(self.equation.on(system), self.sources, self.distance, self.sociability)

    def solve(self, advance: Callable[[], object] = lambda: None) -> TwoStage:
        """The estimate. `advance` is called after each round that missing outcomes need."""
        equation, system = self.equation, self.equation.system
        if (n := int(equation.known.sum())) <= (count := equation.columns.shape[1] + len(system.groups)):
            raise DataError(f"{n} nodes are too few for {count} coefficients. Remove terms.")
        guess = first_guess(equation, self.instruments)
        regressors = equation.regressors(guess)[equation.known, : len(system.names)]
        remedy = REFLECTION if system.net.n_links else "The network has no links."
        check_regressors(regressors, system.names, equation.group, remedy)
        return two_stage(equation, self.instruments, guess, advance)

    def problem(self) -> LinearProblem:
        """The same estimator as arrays."""
        equation, system, net = self.equation, self.equation.system, self.equation.system.net
        if equation.unanswered.any:
            raise DataError(
                "Missing outcomes are solved out on the host, so this estimator cannot be traced. Fit it with "
                "jaxnet.peers.linear(..., missing='keep')."
            )
        fit, sample, p, q = self.solve(), system.sample(net), len(system.names), equation.controls.shape[1]
        tested = fit.first.without(fit.rows(unit_length(self.loose_steps()[0])))
        held = equation.controls @ fit.coef[p:] + (
            0 if equation.group is None else fit.effects[equation.group]
        )
        places = np.flatnonzero(equation.endogenous)
        regressors: dict[str, Any] = {
            "columns": pad(equation.columns, len(sample.counted)),
            "equation": np.ones((p + q, 1)),
            "peers_of": 1.0 * equation.endogenous[:, None],
        }
        return LinearProblem(
            names=tuple(system.names),
            data=equation.outcome,
            sample=replace(on_host(sample), **regressors),
            held=held,
            spread=np.asarray(np.linalg.norm(fit.residual) / np.sqrt(len(held) - p - q - len(system.groups))),
            bases=(fit.first.included, fit.first.excluded),
            tested=(tested.included, tested.excluded),
            dependence=equation.dependence,
            intercept=equation.intercepts,
            reach=np.array([feedback_bound(system.mean, equation.columns[:, k]) for k in places]),
            place=(net.group_codes, net.group_ranks),
            blocks=(len(net.group_sizes), int(net.group_sizes.max())),
            endogenous=tuple(places.tolist()),
            factor=float(equation.factor),
        )

    def loose_steps(self) -> tuple[Float[np.ndarray, "n s"], list[str]]:
        """See `isolates.loose_steps`."""
        equation = self.equation
        columns = equation.columns[:, : len(equation.system.names)]
        return loose_steps(equation.system, columns, equation.known[:, None], equation.controls)

    @classmethod
    def _around(
        cls, equation: Equation, sources: list[str], distance: int, sociability: SociabilityControls | None
    ) -> "LinearModel":
        equation = equation if sociability is None else equation.with_controls(sociability.columns)
        sociable = slice(len(equation.system.names), equation.columns.shape[1])
        return cls(*instrumented(equation, distance, sources), sources, distance, sociability, sociable)
