"""How strong the instruments are, and the test that takes the place of Wald's where they are weak."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import Caution, ConvergenceError, warn
from jaxnet.inference.inversion import normal_size
from jaxnet.peers.checks import WEAK_F
from jaxnet.peers.kernels.two_stage import STRONG_F, STRONGEST_ECHO, OwnMoment, echo, fan, net_of
from jaxnet.peers.linear_model.equation import EstimatedRows
from jaxnet.peers.linear_model.instruments import InstrumentBases, orthonormal, unit_length
from jaxnet.peers.linear_model.two_stage import TwoStage
from jaxnet.peers.survey.weights import feedback_bound

POINTS = 201
_POINTS_WITH_GAPS = 41  # each solves for the missing outcomes anew


class InstrumentStrength:
    """The first stage of a fit, net of any `steps` that its formula lacks. `table` is the fit's `first_stage`."""

    def __init__(self, fit: TwoStage, instruments: Float[np.ndarray, "n k"], steps: Float[np.ndarray, "n s"]):
        equation = fit.rows.equation
        self.fit, self.equation, self.instruments, self.steps = fit, equation, instruments, unit_length(steps)
        self.places, system = np.flatnonzero(equation.endogenous), equation.system
        first = fit.first.without(fit.rows(self.steps))
        self.echoes = self._echoes(fit.rows, first)
        self.table = pd.DataFrame(
            first.strength(equation.dependence), pd.Index(system.names, name="term")[self.places]
        )
        self.table["instruments"] = fit.first.excluded.shape[1]
        self.table["network_F"] = self._network_f(first) if self.echoes else self.table["F"]
        self.moments = [self._moment(first, fit.residual, self.echoes, j) for j in range(len(self.places))]
        given_others = [0.0 if moment is None else moment.strength for moment in self.moments]
        self.least = np.minimum(self.table[["F", "network_F"]].min(axis=1), given_others)

    def curves(self, se: Float[np.ndarray, " p"], df: Float[np.ndarray, " p"]) -> dict[str, pd.Series]:
        """The test's normal statistic by value, for each term that is not strongly instrumented."""
        curves, equation = {}, self.equation
        for j in np.flatnonzero(self.least < STRONG_F).tolist():
            k, moment, gaps = self.places[j], self.moments[j], equation.unanswered.any
            values = np.union1d(self.fit.coef[k] + se[k] * fan(_POINTS_WITH_GAPS if gaps else POINTS), [0.0])
            if moment is None:
                sizes = np.zeros(len(values))
            elif gaps:
                values, sizes = self._with_gaps(j, values)
            else:
                sizes = moment.statistic(
                    values - self.fit.coef[k], equation.dependence.count, equation.factor
                )
            degrees = min(df[k], equation.dependence.count - 1)
            z = [normal_size(size, degrees) if degrees >= 1 else 0.0 for size in sizes]
            curves[self.table.index[j]] = pd.Series(z, pd.Index(values, name="value"), name="z")
        return curves

    @property
    def notes(self) -> list[str]:
        """One for each such term. It is a warning if the instruments are weak by the usual rule."""
        notes, net = [], ", net of the nodes' having peers," if self.steps.shape[1] else ""
        for name, strength in self.least[self.least < STRONG_F].items():
            found = f"the first-stage F{net} is {strength:.1f}"
            test = "Its interval and p-value come from a test that allows for this, and not from its standard error."
            if strength < WEAK_F:
                text = (
                    f"The instruments of {name!r} are weak: {found}, below {WEAK_F}. {test} The estimates may be "
                    "biased. To see how much data would do, call fit.power()."
                )
                notes.append(warn(text, "weak-instrument"))
            else:
                text = f"The instruments of {name!r} are not strong: {found}, below {STRONG_F}. {test}"
                notes.append(Caution(text, "modest-instruments"))
        return notes

    def _echoes(self, rows: EstimatedRows, first: InstrumentBases) -> list[Float[np.ndarray, "n k"]]:
        """For each term, how shocks reach its first stage. Errors that join linked nodes need none."""
        equation, mean = self.equation, self.equation.system.mean
        if not equation.dependence.independent or not len(self.places):
            return []
        feedback = equation.feedback(self.fit.coef)
        feedback = feedback * STRONGEST_ECHO / max(feedback_bound(mean, feedback), STRONGEST_ECHO)
        weights = np.zeros((len(feedback), first.excluded.shape[1]))
        weights[equation.known] = first.excluded
        if equation.unanswered.any:
            weights[~equation.known] = rows.fold.loadings(first.excluded)
        return [echo(mean.T.dot, feedback, equation.columns[:, [k]] * weights) for k in self.places]

    def _network_f(self, first: InstrumentBases) -> Float[np.ndarray, " e"]:
        """The effective F, with its noise traced to the shocks.

        Nodes with the same peers share their first-stage errors. An F that takes them as independent averages 3 or 4
        for instruments that are useless.
        """
        seen = self.fit.residual**2 / self.fit.rows.fold.inflation
        squares = np.full(len(self.equation.known), seen.mean())
        squares[self.equation.known] = seen
        noise = [squares @ np.sum(each**2, axis=1) for each in self.echoes]
        return np.sum(first.loadings**2, axis=0) / np.maximum(noise, 1e-300)

    def _moment(
        self, first: InstrumentBases, residual: np.ndarray, echoes: list[np.ndarray], j: int
    ) -> OwnMoment | None:
        if first.excluded.shape[1] < len(self.places):
            return None
        echoed = echoes[j][self.equation.known] if echoes else None
        residual = net_of(first.included, residual)
        return OwnMoment.of(self.equation.dependence, first.excluded, residual, first.target, j, echoed)

    def _with_gaps(self, j: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The test at the values that leave the missing outcomes an equilibrium, which is solved out at each."""
        equation, k, sizes = self.equation, self.places[j], {}
        edge = 0.99 / max(feedback_bound(equation.system.mean, equation.columns[:, k]), 1e-12)
        regressors = equation.regressors(self.fit.outcome)
        for value in np.union1d(np.clip(values, -edge, edge), self.fit.coef[[k]]):
            coef = np.where(np.arange(len(self.fit.coef)) == k, value, self.fit.coef)
            try:
                rows = equation.rows(equation.feedback(coef))
                x, residual = rows(regressors), rows((self.fit.outcome - regressors @ coef)[:, None])[:, 0]
                included = orthonormal(x[:, ~equation.endogenous])
                first = InstrumentBases.of(included, rows(self.instruments), x[:, self.places])
                first = first.without(rows(self.steps))
                moment = self._moment(first, residual, self._echoes(rows, first), j)
            except ConvergenceError:
                moment = None
            # The errors of nodes that name the same missing peer are correlated, which only `rows.meat` counts.
            if moment is not None:
                own = net_of(first.included, residual)
                weights = first.excluded @ first.loadings[:, [j]]
                plain = equation.dependence.variance(weights * own[:, None]).item()
                factor = equation.factor * rows.meat(weights, own).item() / max(plain, 1e-300)
                sizes[value] = moment.statistic(np.zeros(1), equation.dependence.count, factor)[0]
            else:
                sizes[value] = 0.0
        return np.array(list(sizes)), np.array(list(sizes.values()))
