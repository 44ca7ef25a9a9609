"""The Monte Carlo study of the link games."""

import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxnet import games, montecarlo
from jaxnet.datasets.games import TYPES, Design, check_sociability, link_game_design
from jaxnet.errors import FormulaError, JaxnetWarning, check_choice
from jaxnet.games.estimators.bootstrap import blocks_if_needed
from jaxnet.games.first_stage.observed import FirstStage
from jaxnet.games.kernels.blocks import NodeBlocks
from jaxnet.games.kernels.estimators import Method, estimate
from jaxnet.games.kernels.first_stage import Sample
from jaxnet.games.kernels.game import Game, solve
from jaxnet.games.kernels.sampling import draw_sample
from jaxnet.games.kernels.sociable import draw_sociable_links
from jaxnet.games.sociable import draw_sociable
from jaxnet.games.specification import GameLayout
from jaxnet.links.rules import LinkCounts, PerCell, Rule
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_generator


@in_float64
def link_game(
    n: int = 360,
    *,
    design: Design = "spillover",
    rule: Rule = "bilateral",
    method: Method = "two-step",
    first_stage: FirstStage = "average",
    node_sociability: float = 0.0,
    type_sociability: float = 0.0,
    replications: int,
    seed: Seed,
    **run_options: Any,
) -> montecarlo.Report:
    """Estimate `datasets.link_game` on many networks, with the attributes held fixed.

    With `method="instrumented"` or some sociability, each network is drawn whole and goes through `games.fit`, and
    the report's coverage is that of the fit's own intervals. For the instrumented estimator, `vectorize=True` runs
    `games.prepare` instead, with other draws: that is far faster, and shards over devices.

    Otherwise the errors are exact ones, and where the cells' link counts suffice they are drawn directly, and the
    cost does not depend on n: that is, except for triangles under the average first stage. Other options go to
    `montecarlo.run`.
    """
    check_choice("method", method, ("instrumented", "two-step", "npl", "nested"))
    check_choice("first_stage", first_stage, ("average", "plug-in"))
    nodes, formula, truth = link_game_design(n, design, rule, as_generator(seed))
    layout = GameLayout.for_equilibrium(formula, nodes, rule, "normal", ())
    check_sociability(*(sociability := (node_sociability, type_sociability)))
    replicate: Any
    if method != "instrumented" and not any(sociability):
        replicate = CountedReplicate.of(layout, truth, method, first_stage)
    elif not run_options.setdefault("vectorize", False):
        options = {"rule": rule, "method": method, "first_stage": first_stage}
        replicate = functools.partial(_fit_one, layout, truth, sociability, options)
    elif method == "instrumented":
        net = games.simulate(formula, nodes, truth, rule=rule, seed=seed)
        problem = games.prepare(formula, net, rule=rule, first_stage=first_stage)
        replicate = InstrumentedReplicate(problem, layout.blocks(), truth.to_numpy(), sociability)
    else:
        raise FormulaError(
            "With sociability, only method='instrumented' is vectorised. Leave out vectorize=."
        )
    run = montecarlo.run(replicate, replications, seed=seed, **run_options)
    return montecarlo.report(run, truth, title=f"{rule.capitalize()} link game, {method}, n = {n:,}")


class CountedReplicate(eqx.Module):
    """Draw a sample from an equilibrium, and estimate it."""

    game: Game
    sigma: PerCell
    like: Sample
    nodes: NodeBlocks | None
    method: Method = eqx.field(static=True)

    @classmethod
    def of(
        cls, layout: GameLayout, truth: pd.Series, method: Method, first_stage: FirstStage
    ) -> "CountedReplicate":
        """For a game without pair covariates, whose first-stage cells are those of the layout."""
        game = layout.game
        solution = layout.compiled(solve)(game, truth.to_numpy(), newton_steps=0)
        assert solution.converged, "Best responses settle in every design."
        cells = len(game.pairs)
        sums = jnp.asarray(np.zeros((cells, len(game.features)))) if first_stage == "average" else None
        like = Sample(LinkCounts(game.pairs, game.pairs), sums)
        return cls(game, solution.value, like, blocks_if_needed(layout, like), method)

    def __call__(self, key: PRNGKeyArray) -> dict[str, Array]:
        sample = draw_sample(key, self.game, self.sigma, self.like, self.nodes)
        found = estimate(self.game, sample, self.method)
        return {"coef": found.coef, "se": jnp.sqrt(jnp.diagonal(found.vcov)), "converged": found.converged}


class InstrumentedReplicate(eqx.Module):
    """Draw a whole network, estimate it, and test the truth."""

    problem: games.GameProblem
    blocks: NodeBlocks
    truth: np.ndarray
    sociability: tuple[float, float] = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> dict[str, Array]:
        if any(self.sociability):
            game, truth = jax.tree.map(jnp.asarray, (self.problem.game, self.truth))
            links, settled = draw_sociable_links(key, game, self.blocks, truth, *self.sociability)
        else:
            links, settled = self.problem.draw(key, self.truth), jnp.array(True)
        found = self.problem.estimate(links, null=self.truth)
        return {
            "coef": found.coef,
            "se": found.se,
            "p_truth": found.p_value,
            "converged": found.converged & settled,
        }


def _fit_one(
    layout: GameLayout, truth: pd.Series, sociability: tuple[float, float], options: dict, key: PRNGKeyArray
) -> dict:
    net = draw_sociable(as_generator(key), layout, truth.to_numpy(), TYPES, *sociability)
    with warnings.catch_warnings(action="ignore", category=JaxnetWarning):
        table = games.fit(layout.model.formula.text, net, progress=False, **options).tidy()
    return {
        "coef": table["estimate"].to_numpy(),
        "se": table["se"].to_numpy(),
        "limits": table[["lower", "upper"]].to_numpy(),
    }
