"""The kernels' arguments, from a formula and a network."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxnet.games.instrumenting import Instrumenting
from jaxnet.games.kernels.first_stage import Sample
from jaxnet.games.kernels.game import Game
from jaxnet.games.kernels.robust import Dependence
from jaxnet.games.kernels.smoothers import Smoother
from jaxnet.games.problem import prepare
from jaxnet.games.smoothing import Smoothing
from jaxnet.games.specification import Model
from jaxnet.inference.clusters import Clusters
from jaxnet.links.rules import Rule
from jaxnet.network import Network
from jaxnet.numerics.shocks import Shocks
from jaxnet.statistics.catalogue import Statistics


class Inputs(NamedTuple):
    """What `instrumented` takes, in its order."""

    game: Game
    sample: Sample
    smoother: Smoother
    dependence: Dependence


def inputs(
    formula: str,
    net: Network,
    *,
    rule: Rule,
    types: Sequence[str] | None = None,
    shocks: Shocks = "normal",
    statistics: Statistics = (),
) -> Inputs:
    """The arrays of an observed game, in the caller's precision. The arguments are those of `fit`."""
    model = Model.parse(formula, net, rule, shocks, statistics)
    problem = prepare(
        model, net, types=types, first_stage=None, smoothing=Smoothing(), equilibrium=False, instruments=True
    )
    dependence = Instrumenting(problem, Clusters(), robust=True).dependence
    return Inputs(problem.layout.game, problem.sample, problem.smoother, dependence)
