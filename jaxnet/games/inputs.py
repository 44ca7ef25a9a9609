"""The kernels' arguments, from a formula and a network."""

from collections.abc import Sequence
from typing import NamedTuple

import jax

from jaxnet.games.estimators.choice import EstimatorChoice
from jaxnet.games.estimators.instruments import InstrumentedGame
from jaxnet.games.first_stage.observed import lay_out
from jaxnet.games.first_stage.smoothing import Smoothing
from jaxnet.games.kernels.first_stage import Sample
from jaxnet.games.kernels.game import Game
from jaxnet.games.kernels.robust import GameDependence
from jaxnet.games.kernels.smoothers import Smoother
from jaxnet.games.specification import GameModel
from jaxnet.links.rules import Rule
from jaxnet.network import Network
from jaxnet.numerics.shocks import Shocks
from jaxnet.statistics.catalogue import Statistics


class GameInputs(NamedTuple):
    """What `instrumented` takes, in its order."""

    game: Game
    sample: Sample
    smoother: Smoother
    dependence: GameDependence


def inputs(
    formula: str,
    net: Network,
    *,
    rule: Rule,
    types: Sequence[str] | None = None,
    shocks: Shocks = "normal",
    statistics: Statistics = (),
) -> GameInputs:
    """The arrays of an observed game, in the caller's precision. The arguments are those of `fit`."""
    model = GameModel.parse(formula, net, rule, shocks, statistics)
    observed = lay_out(
        model, net, types=types, first_stage=None, smoothing=Smoothing(), equilibrium=False, instruments=True
    )
    dependence = InstrumentedGame(observed, EstimatorChoice.of(model, net)).dependence
    return GameInputs(observed.layout.game, observed.sample, observed.smoother, jax.device_put(dependence))
