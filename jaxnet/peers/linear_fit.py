"""A fitted linear-in-means model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnet.errors import FormulaError, listing
from jaxnet.inference.clusters import Clusters
from jaxnet.inference.wald import WaldTest
from jaxnet.network import Network
from jaxnet.peers.anderson_rubin import AndersonRubin
from jaxnet.peers.equation import Equation, read_outcome
from jaxnet.peers.host import solved
from jaxnet.peers.instruments import network_instruments
from jaxnet.peers.isolates import loose_steps
from jaxnet.peers.kernels.game import Game, linear_equilibrium
from jaxnet.peers.policy import Outcomes, Scenario, outcomes_under
from jaxnet.peers.results import PeerFit
from jaxnet.peers.unanswered import Folding, Unanswered
from jaxnet.peers.weights import feedback_bound, weights_of
from jaxnet.runtime.padding import pad
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinearFit(PeerFit):
    """A linear-in-means model. Its expected outcomes are (I - γW)⁻¹ (Xβ + WXδ + group effects).

    Attributes:
        first_stage: For each term in the peers' outcome: Montiel Olea and Pflueger's effective `F`, the
            `partial_r2` of the excluded `instruments`, and their number. Without clusters, `network_F` is the F
            that allows for nodes having the same peers; the smaller of the two decides the warning. If the formula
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

    def weak_instrument_interval(self, level: float = 0.95, *, progress: bool | None = None) -> pd.DataFrame:
        """The peer effects that Anderson and Rubin's test does not reject. It holds however weak the instruments.

        Returns `lower` and `upper`, with a row for each stretch. Limits are infinite if the data cannot bound
        the effect, and there is no row if they reject the model. With missing outcomes the search covers only
        effects with a stable equilibrium, from -0.99 to 0.99 for a mean over peers.
        """
        system = self._system
        terms = self.first_stage.index
        if len(terms) != 1:
            raise FormulaError(
                f"The interval is for one peer effect, and the model has {listing(terms) or 'none'}. Fit it with "
                "one term in the peers' outcome, and communities one at a time."
            )
        if self._distance is None:
            raise FormulaError("This fit was saved without a record of its instruments. Fit it again.")
        equation = Equation(system, Clusters.of(self.network, self._cluster or False), self._controls)
        columns, known = equation.columns[:, : len(self.coef)], equation.known[:, None]
        steps = loose_steps(system, columns, known, self._controls)[0]
        test = AndersonRubin(equation, network_instruments(equation, self._distance), steps)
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
        return solved(linear_equilibrium(self._with_sociability(game, net))), np.ones(game.base.shape)

    def _impulse(self, game: Game, values: np.ndarray, start: np.ndarray, rise: np.ndarray) -> np.ndarray:
        return rise

    def _bound(self, game: Game, net: Network) -> float:
        return feedback_bound(weights_of(net).matrix, np.asarray(game.peer)[: net.n_nodes, 0, 0])

    def _sampler(self) -> Callable[[np.random.Generator], Float[np.ndarray, "n r"]]:
        system, n, outcome = self._system, self.network.n_nodes, self._observed[:, 0]
        game = self._with_sociability(self._sample(self.network).game(self._point), self.network)
        base, feedback = np.asarray(game.base), np.asarray(game.peer)[:n, 0, 0]
        fold, outcome = Folding(Unanswered(system.mean, ~np.isnan(outcome)), feedback), np.nan_to_num(outcome)
        shocks = fold(outcome - feedback * (system.mean @ outcome) - base[:n, 0]) / np.sqrt(fold.inflation)
        # Residuals are smaller than shocks, by the coefficients that were fitted to them.
        shocks = (shocks - shocks.mean()) / np.sqrt(1 - (len(self.coef) + len(system.groups)) / len(shocks))

        def draw(generator: np.random.Generator) -> np.ndarray:
            drawn = base + pad(generator.choice(shocks, (n, 1)), len(base))
            return solved(linear_equilibrium(replace(game, base=drawn)))[:n]

        return draw

    @property
    def _observed(self) -> Float[np.ndarray, "n r"]:
        return read_outcome(self._system)[:, None]

    def _with_sociability(self, game: Game, net: Network) -> Game:
        if self.sociability is None:
            return game
        own = self.sociability.reindex(net.nodes.index, fill_value=0.0).to_numpy()
        return replace(game, base=game.base + pad(own[:, None], len(game.base)))
