"""A fitted linear-in-means model."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import ConvergenceError, FormulaError, IdentificationError, JaxnetWarning, listing
from jaxnet.inference.wald import WaldTest
from jaxnet.network import Network
from jaxnet.peers.after.outcomes import Outcomes, Scenario, outcomes_under
from jaxnet.peers.kernels.game import Game, linear_equilibrium
from jaxnet.peers.linear_model.anderson_rubin import AndersonRubin
from jaxnet.peers.linear_model.equation import read_outcome
from jaxnet.peers.linear_model.formation import SociabilityControls
from jaxnet.peers.linear_model.instruments import named_sources
from jaxnet.peers.linear_model.model import LinearModel
from jaxnet.peers.linear_model.unanswered import Folding, Unanswered
from jaxnet.peers.matrices import solved
from jaxnet.peers.results import PeerFit
from jaxnet.peers.specification import System
from jaxnet.peers.survey.weights import feedback_bound, weights_of
from jaxnet.runtime.padding import pad
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinearFit(PeerFit):
    """A linear-in-means model. Its expected outcomes are (I - γW)⁻¹ (Xβ + WXδ + group effects).

    Attributes:
        first_stage: For each term in the peers' outcome: Montiel Olea and Pflueger's effective `F`, the
            `partial_r2` of the excluded `instruments`, and their number. Without clusters, `network_F` is the F
            that allows for nodes having the same peers. Below 23.1 in either, the term is among the `inverted_terms`.
            If the formula
            lacks a `peers(1)` or `degree()` that it needs, the strength is net of that term.
        overidentification: Hansen's test that the instruments agree. A rejection speaks against the model.
        endogeneity: A test that least squares would do as well. Like Hansen's, it is as robust as the standard
            errors, and None if there is nothing to test or there are too few clusters.
        sargan: The textbook form of the first test, for independent shocks of one variance and complete data.
        wu_hausman: That of the second. It rejects too often where links are mutual.
        formation_test: With `formation=`, the test that sociability has no part in the outcome.
        sociability: With `formation=`, that part by id, around a mean of 0. Scenarios hold it fixed.
    """

    first_stage: pd.DataFrame
    overidentification: WaldTest | None = None
    endogeneity: WaldTest | None = None
    sargan: WaldTest | None = None
    wu_hausman: WaldTest | None = None
    formation_test: WaldTest | None = None
    sociability: pd.Series | None = None
    _controls: Float[np.ndarray, "n q"] | None = None
    _cluster: str | None = None
    _distance: int | None = None
    _noise: float = 0.0  # of the node effects behind `_controls`
    _controlled: pd.Series | None = (
        None  # the part of the outcome from the sources that `instruments=` left out
    )

    _call: ClassVar[str] = "jaxnet.peers:linear"

    @cached_property
    def formula(self) -> str:
        """The one among `formulas`."""
        return self.formulas[0]

    def sensitivity(self, level: float = 0.95) -> pd.DataFrame:
        """How each peer effect fares when one source of its instruments is allowed a direct effect.

        The rows are by `term`, and by the source that is `allowed`: `"none"` is this fit. Beside the estimate and its
        interval stand the instruments' `strength`, as an F, and the p-value of `overidentification`. If the other
        sources cannot identify the term, its estimate is NaN and its interval the whole line.
        """
        if not len(terms := self.first_stage.index):
            raise FormulaError(
                "The model has no peer effect, and so no instruments. Add peers(y) to the formula."
            )

        def rows(fit: LinearFit) -> pd.DataFrame:
            spare = np.nan if fit.overidentification is None else fit.overidentification.p_value
            strength = fit.first_stage.filter(["F", "network_F"]).min(axis=1)
            return (
                fit.tidy(level)
                .loc[terms]
                .drop(columns="z")
                .assign(strength=strength, overidentification=spare)
            )

        tables, sources = {"none": rows(self)}, named_sources(self._system, self._options.get("instruments"))
        nothing = {"se": np.inf, "p_value": 1.0, "lower": -np.inf, "upper": np.inf, "strength": 0.0}
        for source in sources:
            tables[source] = pd.DataFrame(nothing, terms)
            if others := [name for name in sources if name != source]:
                with (
                    warnings.catch_warnings(action="ignore", category=JaxnetWarning),
                    suppress(IdentificationError, ConvergenceError),
                ):
                    tables[source] = rows(self.refit(self.network, instruments=others))
        return pd.concat(tables, names=["allowed"]).swaplevel().loc[terms]

    def weak_instrument_interval(self, level: float = 0.95, *, progress: bool | None = None) -> pd.DataFrame:
        """The peer effects that Anderson and Rubin's test does not reject. It holds however weak the instruments.

        Unlike the interval of `tidy`, it tests all the instruments at once, and so also whether they agree.

        Returns `lower` and `upper`, with a row for each stretch. Limits are infinite if the data cannot bound
        the effect, and there is no row if they reject the model. With missing outcomes the search covers only
        effects with a stable equilibrium, from -0.99 to 0.99 for a mean over peers.
        """
        terms = self.first_stage.index
        if len(terms) != 1:
            raise FormulaError(
                f"The interval is for one peer effect, and the model has {listing(terms) or 'none'}. Fit it with "
                "one term in the peers' outcome, and communities one at a time."
            )
        model = self._model
        test = AndersonRubin(model.equation, model.instruments, model.loose_steps()[0])
        table = test.interval(self.coef[terms[0]], self.se[terms[0]], level, progress)
        return table.set_axis(terms.repeat(len(table)))

    @in_float64
    def outcomes(
        self,
        scenarios: Scenario | Mapping[str, Scenario],
        *,
        gap: str | None = None,
        group_effects: bool = False,
        estimation_error: bool = True,
        level: float = 0.95,
        seed: Seed = 0,
        progress: bool | None = None,
    ) -> Outcomes:
        """Expected outcomes over simulated networks (Alvarez, Pinto and Ponczek, appendix H).

        Args:
            scenarios: A counterfactual of `jaxnet.meetings` or any iterable of networks, or several by name.
                The attributes come from each network's own nodes. A lone network is repeated for each draw.
            gap: A node column with two values. Adds the distance between their mean outcomes within each group,
                averaged with the groups' sizes as weights.
            group_effects: Add the fitted group effects, which the paper leaves out.
            estimation_error: Pair each network with a draw of this fit's error. Without it, as in the paper,
                the intervals show only how the networks vary. The estimates are the same either way.
            level: The intervals' coverage.
            seed: For those draws. Draw k is the same in every scenario.
            progress: Show a bar always, never, or by default after two seconds.
        """
        return outcomes_under(
            self,
            scenarios,
            gap=gap,
            group_effects=group_effects,
            estimation_error=estimation_error,
            level=level,
            seed=seed,
            progress=progress,
        )

    def _solve(self, game: Game, net: Network) -> tuple[np.ndarray, np.ndarray]:
        return solved(linear_equilibrium(self._with_controls(game, net))), np.ones(game.base.shape)

    def _impulse(self, game: Game, values: np.ndarray, start: np.ndarray, rise: np.ndarray) -> np.ndarray:
        return rise

    def _bound(self, game: Game, net: Network) -> float:
        return feedback_bound(weights_of(net).matrix, np.asarray(game.peer)[: net.n_nodes, 0, 0])

    def _sampler(self, coef: pd.Series) -> Callable[[np.random.Generator], Float[np.ndarray, "n r"]]:
        system, n, outcome = self._system, self.network.n_nodes, self._observed[:, 0]
        fitted, game = (self._with_controls(self._game_at(each), self.network) for each in (self.coef, coef))
        base, feedback = np.asarray(fitted.base), np.asarray(fitted.peer)[:n, 0, 0]
        known = ~np.isnan(outcome)
        fold, outcome = (
            Folding(Unanswered(system.mean, known, not known.all()), feedback),
            np.nan_to_num(outcome),
        )
        shocks = fold(outcome - feedback * (system.mean @ outcome) - base[:n, 0]) / np.sqrt(fold.inflation)
        # Residuals are smaller than shocks, by the coefficients that were fitted to them.
        shocks = (shocks - shocks.mean()) / np.sqrt(1 - (len(self.coef) + len(system.groups)) / len(shocks))

        def draw(generator: np.random.Generator) -> np.ndarray:
            drawn = np.asarray(game.base) + pad(generator.choice(shocks, (n, 1)), len(base))
            return solved(linear_equilibrium(replace(game, base=drawn)))[:n]

        return draw

    @property
    def _observed(self) -> Float[np.ndarray, "n r"]:
        return read_outcome(self._system)[:, None]

    def _with_controls(self, game: Game, net: Network) -> Game:
        """With their part of each node's outcome, which stays as it was fitted."""
        for part in (self.sociability, self._controlled):
            if part is not None:
                own = part.reindex(net.nodes.index, fill_value=0.0).to_numpy()
                game = replace(game, base=np.asarray(game.base) + pad(own[:, None], len(game.base)))
        return game

    @property
    def _model(self) -> LinearModel:
        return LinearModel.of(self.formula, self.network, **self._options)

    def _studentiser(self) -> Callable[[System], Float[np.ndarray, " p"]]:
        model = self._model

        def studentised(system: System) -> np.ndarray:
            solution = model.on(system).solve()
            return (solution.coef / np.sqrt(solution.variance()[0].diagonal()))[: len(self.coef)]

        return studentised

    @property
    def _options(self) -> dict[str, Any]:
        controls = (
            None if self._controls is None else SociabilityControls(self._controls, self._noise, self.network)
        )
        return super()._options | {"formation": controls}

    def _recovered_plan(self) -> Mapping[str, Any]:
        jackknife = "jackknife" in str(self.details["Standard errors"])
        plan: dict[str, Any] = {
            **super()._recovered_plan(),
            "jackknife": jackknife,
            "instruments": None,
            "vcov": None,
        }
        # The first files do not hold the distance, but only one gives their estimate.
        for distance in [self._distance] if self._distance else [2, 1, 3, 4, 5]:
            with suppress(IdentificationError):
                if self._distance or np.allclose(
                    LinearModel.of(self.formula, self.network, distance=distance, formation=None, **plan)
                    .solve()
                    .coef,
                    self.coef,
                ):
                    return plan | {"distance": distance}
        raise FormulaError("This fit was saved without a record of its instruments. Fit it again.")
