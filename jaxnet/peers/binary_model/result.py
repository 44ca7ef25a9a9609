"""A fitted game of binary activities."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy import special

from jaxnet.errors import FormulaError, check_choice, listing
from jaxnet.inference.wald import WaldTest
from jaxnet.links.policy import BestPolicy, Policies, best_policy
from jaxnet.network import Network
from jaxnet.numerics.arrays import on_host
from jaxnet.peers.after.subsidies import QUICK, TakeUp
from jaxnet.peers.binary_model.actions import read_actions
from jaxnet.peers.binary_model.model import BinaryModel
from jaxnet.peers.kernels.game import Game, probability_and_slope
from jaxnet.peers.matrices import matrix_root, solved
from jaxnet.peers.results import PeerFit
from jaxnet.peers.simulation import contraction, shock_correlations
from jaxnet.peers.specification import System
from jaxnet.peers.survey.weights import weights_of
from jaxnet.results.fit import Fit
from jaxnet.runtime.padding import pad
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BinaryFit(PeerFit):
    """A game of binary activities. Its expected outcomes are probabilities, and their mean is the take-up.

    Attributes:
        coef: The structural coefficients, then the correlations of the reduced form's shocks.
        group_effects: Those of the reduced form; infinite where nobody or everybody acts.
        loglik: Of the reduced form, for one or two activities.
        reduced_form: The first step, if some equation holds an intention.
        overidentification: The test of the exclusion restrictions, if there are more than needed.
        contraction: The bound on the feedback among peers. Below one, the equilibrium is `unique`.
    """

    reduced_form: Fit | None
    overidentification: WaldTest | None
    contraction: float
    _beliefs: pd.DataFrame

    _call: ClassVar[str] = "jaxnet.peers:binary"

    @property
    def unique(self) -> bool:
        """Whether the estimate meets the sufficient condition for a unique equilibrium."""
        return self.contraction < 1

    @in_float64
    def best_policy(
        self,
        budget: float,
        objective: str | Callable[[Array], Any] | None = None,
        by: str | Sequence[str] | None = None,
        cap: float | None = None,
        *,
        activity: str | None = None,
        level: float = 0.95,
        seed: Seed = 0,
        progress: bool | None = None,
    ) -> BestPolicy:
        """The subsidies to the nodes' indices that raise take-up the most in equilibrium, beside simpler policies.

        Args:
            budget: The most that the subsidies may sum to, in units of the index.
            objective: By default the mean take-up. An outcome's name, or a JAX function from everyone's probabilities
                (n, or n x r with several activities) to the number to maximise.
            by: Node columns. Nodes that are alike in them get the same subsidy.
            cap: The most that one node may get.
            activity: With several, the one whose intention is subsidised; by default the objective's.
            level: The coverage of the intervals for the best policy's lead over the others.
            seed: For the random starts.
            progress: Show a bar always, never, or by default after two seconds.
        """
        net, outcomes = self.network, self._system.outcomes
        policies, name = Policies.of(net, by, budget, cap), "take-up"
        measure: int | Callable[[Array], Any] | None = None
        if callable(objective):
            measure, name = (
                objective,
                getattr(objective, "__name__", "<lambda>").replace("<lambda>", "your objective"),
            )
        elif objective not in (None, "take-up"):
            check_choice("objective", objective, [*outcomes, "take-up"])
            measure, name, activity = (
                outcomes.index(objective),
                f"take-up of {objective}",
                activity or objective,
            )
        activity = activity or (outcomes[0] if len(outcomes) == 1 else None)
        check_choice("activity", activity, outcomes)
        take_up = self._take_up(policies, outcomes.index(str(activity)), measure)
        if shape := jax.eval_shape(take_up, policies.sizes).shape:
            raise FormulaError(
                f"The objective returns an array of shape {shape}. Return one number, such as its mean."
            )
        return best_policy(
            take_up, name, policies, net, self._inferred, level=level, seed=seed, progress=progress
        )

    def _take_up(
        self, policies: Policies, activity: int, measure: int | Callable[[Array], Any] | None
    ) -> TakeUp:
        system, sample, r = self._system, self._sample(self.network), len(self._system.outcomes)
        intentions = np.zeros((len(system.communities), r, r, len(system.names)))
        for k, each in enumerate(system.structural):
            if (own := system.role(each).own) >= 0:
                intentions[each.community, own, each.equation, k] = 1
        return TakeUp(
            sample=sample,
            structure=self._structure if system.simultaneous else None,
            coef=jax.device_put(self.coef.to_numpy()[: len(system.names)]),
            effects=self._point.effects,
            effect_errors=(self._effect_slope, matrix_root(self._effect_vcov)),
            start=jax.device_put(pad(self._beliefs.to_numpy(), len(sample.counted))),
            kind=jax.device_put(policies.kind),
            intentions=jax.device_put(intentions),
            community=jax.device_put(system.community(self.network)),
            activity=activity,
            measure=measure,
            contracts=self.contraction < QUICK,
        )

    def _solve(self, game: Game, net: Network) -> tuple[np.ndarray, np.ndarray]:
        # Where there are several equilibria, this start picks the one that the data are in.
        start = pad(self._beliefs.reindex(net.nodes.index, fill_value=0.5).to_numpy(), len(game.base))
        probability, slope = probability_and_slope(game, start)
        return solved(probability), np.asarray(slope)

    def _impulse(self, game: Game, values: np.ndarray, start: np.ndarray, rise: np.ndarray) -> np.ndarray:
        index = np.asarray(game.index(values))[: len(start)]
        jump = special.ndtr(index + start + rise) - special.ndtr(index + start)
        return jump * np.exp(index**2 / 2) * np.sqrt(2 * np.pi)

    def _bound(self, game: Game, net: Network) -> float:
        return contraction(self._system, np.asarray(game.peer), weights_of(net).matrix)

    def _sampler(self, coef: pd.Series) -> Callable[[np.random.Generator], Float[np.ndarray, "n r"]]:
        system = self._system
        if absent := [name for name in system.correlation_names if name not in self.coef]:
            raise FormulaError(
                f"The fit has no estimate of {listing(absent)}, so its shocks cannot be drawn. Fit each activity on "
                "its own."
            )
        root = np.linalg.cholesky(shock_correlations(system, coef[system.correlation_names].to_numpy()))
        index = special.ndtri(self._solve(self._game_at(coef), self.network)[0][: self.network.n_nodes])
        return lambda generator: 1.0 * (index > generator.standard_normal(index.shape) @ root.T)

    def _studentiser(self) -> Callable[[System], Float[np.ndarray, " p"]] | None:
        options = self._options
        if options.pop("bias_correction") or self._newton:
            return None
        problem = BinaryModel.of(self.formulas, self.network, **options).problem
        shown = pd.Index(problem.names).get_indexer(self.coef.index)

        def studentised(system: System) -> np.ndarray:
            found = on_host(replace(problem, sample=system.sample(system.net)).estimate(problem.data))
            return np.where(found.converged & found.identified, found.coef / found.se, np.nan)[shown]

        return studentised

    def _recovered_plan(self) -> Mapping[str, Any]:
        method = "mle" if "full maximum" in self.title else "npl"
        return {
            **super()._recovered_plan(),
            "method": method,
            "bias_correction": "Bias correction" in self.details,
        }

    @property
    def _observed(self) -> Float[np.ndarray, "n r"]:
        return read_actions(self._system)
