"""Solve a link game at given coefficients, and draw networks from it."""

from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxnet.errors import ConvergenceError, DataError, check_count
from jaxnet.formula.coefficients import Coefficients, coefficient_vector
from jaxnet.games.checks import check_offset, stability_notes
from jaxnet.games.kernels.blocks import with_offset
from jaxnet.games.kernels.game import Coef, Game, solve, spectral_radius
from jaxnet.games.specification import GameLayout
from jaxnet.links.rules import PerCell, Rule
from jaxnet.network import Network
from jaxnet.network.io.tables import Table
from jaxnet.numerics.fixed_point import FixedPoint
from jaxnet.numerics.grouped import sum_by
from jaxnet.numerics.shocks import Shocks, cdf
from jaxnet.runtime.limits import require_memory
from jaxnet.runtime.precision import in_float64
from jaxnet.runtime.random import Seed, as_generator
from jaxnet.statistics.catalogue import Statistics


class Equilibrium(eqx.Module):
    """Beliefs that reproduce themselves. It is a pytree, and passes through `jit`, `vmap` and `grad`.

    Attributes:
        game: The game as arrays, for the kernels.
        coef: The coefficients, in the order of `names`.
        sigma: The link probability in each of the game's cells, for the kernels. Cells with no `game.pairs` are
            padding, so weight any sum by those.
        converged: Whether the solver succeeded. Outside a JAX transformation a failure raises instead.
    """

    game: Game
    coef: Coef
    sigma: PerCell
    converged: Bool[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)
    _group: Int[Array, " n"]
    _kind: Int[Array, " n"]

    @property
    def spectral_radius(self) -> Float[Array, ""]:
        """The factor by which a round of best responses magnifies a small change in beliefs."""
        return spectral_radius(*jax.lax.stop_gradient((self.game, self.coef, self.sigma)))

    @property
    def stable(self) -> bool | Bool[Array, ""]:
        """Whether best responses return here after a small change: a spectral radius below one."""
        flag = self.spectral_radius < 1
        return flag if isinstance(flag, jax.core.Tracer) else bool(flag)

    def link_probability(self) -> Float[Array, "n n"]:
        """The probability of a link from i to j, in the order of the nodes; 0 if i = j or across groups."""
        return self._by_pair(self.sigma)

    def proposal_probability(self) -> Float[Array, "n n"]:
        """The probability that i proposes to j."""
        return self._by_pair(cdf(self.game.index(self.coef, self.game.beliefs(self.sigma)), self.game.shocks))

    def density(self) -> Float[Array, ""]:
        """The expected share of pairs that are linked. It forms nothing n x n."""
        return jnp.sum(self.sigma * self.game.pairs) / jnp.sum(self.game.pairs)

    def _by_pair(self, values: PerCell) -> Float[Array, "n n"]:
        group, kind = self._group, self._kind
        require_memory(
            40.0 * len(kind) ** 2,
            "A matrix of all pairs",
            "Use density(), or solve on fewer nodes in the same shares.",
        )
        possible = (group[:, None] == group[None, :]) & ~jnp.eye(len(kind), dtype=bool)
        return jnp.where(possible, self.game.table(values)[group[:, None], kind[:, None], kind[None, :]], 0)

    def __repr__(self) -> str:
        if self.sigma.ndim > 1 or isinstance(self.sigma, jax.core.Tracer):
            return f"Equilibrium({self.game.rule})"
        return f"Equilibrium({self.game.rule}, density {self.density():.4g}, {'' if self.stable else 'un'}stable)"


class Equilibria(list[Equilibrium]):
    """Distinct equilibria, from the sparsest to the densest. The search is not exhaustive: others may exist."""

    def tidy(self) -> pd.DataFrame:
        """One row for each: `density`, `spectral_radius` and `stable`."""
        rows = [(float(each.density()), float(each.spectral_radius), each.stable) for each in self]
        return pd.DataFrame(rows, columns=["density", "spectral_radius", "stable"])

    def __repr__(self) -> str:
        return f"{self.tidy().to_string()}\nThe search is not exhaustive: other equilibria may exist."


def equilibrium(
    formula: str,
    nodes: Network | Table,
    coef: Coefficients,
    *,
    rule: Rule,
    shocks: Shocks = "normal",
    statistics: Statistics = (),
    start: Float[ArrayLike, "*pairs"] | None = None,
    offset: Float[ArrayLike, "*pairs"] | None = None,
) -> Equilibrium:
    """A symmetric equilibrium σ = Γ(σ; θ), differentiable in `coef` and `offset`, in the caller's precision.

    By default it is the one that best responses reach from the network without externalities. With `start`,
    one link probability or an n x n matrix of them, it is the one that Newton's method reaches from there,
    which may be unstable. `nodes` is a table, or a `Network` with groups and pair covariates whose links are
    ignored. The other arguments are those of `fit`. Comola and Dekel, eq. 9; Leung, eq. 11.

    `offset` adds to the index of i's proposal to j: n numbers, one for each i, or an n x n matrix. It may be traced,
    so that your own model can supply it. Each pair is then a cell.
    """
    layout = GameLayout.for_equilibrium(formula, nodes, rule, shocks, statistics, by_pair=offset is not None)
    if offset is not None:
        check_offset(offset, layout.net.n_nodes)
        ends = layout.padded(layout.cells.ego), layout.padded(layout.cells.alter)
        layout = replace(layout, game=with_offset(layout.game, offset, *ends))
    return _solved(layout, coefficient_vector(coef, layout.names), start)


def equilibria(
    formula: str,
    nodes: Network | Table,
    coef: Coefficients,
    *,
    rule: Rule,
    shocks: Shocks = "normal",
    statistics: Statistics = (),
    starts: int = 32,
    seed: Seed = 0,
) -> Equilibria:
    """The distinct equilibria that Newton's method finds from many starts, stable or not.

    The search is not exhaustive. The other arguments are those of `equilibrium`.
    """
    layout = GameLayout.for_equilibrium(formula, nodes, rule, shocks, statistics)
    vector = coefficient_vector(coef, layout.names)
    return Equilibria(
        as_equilibrium(layout, vector, sigma, jnp.array(True))
        for sigma in search(layout, vector, starts, seed)
    )


@in_float64
def simulate(
    formula: str,
    nodes: Network | Table,
    coef: Coefficients,
    *,
    rule: Rule,
    seed: Seed,
    shocks: Shocks = "normal",
    statistics: Statistics = (),
    start: Float[ArrayLike, "*pairs"] | None = None,
) -> Network:
    """Draw a network from the game's `equilibrium`. Without pair covariates it costs O(links)."""
    layout = GameLayout.for_equilibrium(formula, nodes, rule, shocks, statistics)
    sigma = _solved(layout, coefficient_vector(coef, layout.names), start).sigma
    return layout.draw(as_generator(seed), layout.trimmed(sigma))


def search(layout: GameLayout, coef: Coef, starts: int, seed: Seed) -> Sequence[PerCell]:
    """Distinct solutions in order of density, from the default start and `starts` others."""
    check_count("starts", starts)
    game, cells, rng = layout.game, layout.cells, as_generator(seed)
    solutions = [solve(game, coef, newton_steps=0)]
    # Half of the starts are flat and spread over all densities; the others are scattered around those.
    sparsest = min(-5.0, -np.log(cells.types.counts.sum(axis=1).max()))
    for number, level in enumerate(np.linspace(sparsest, 5, starts)):
        scatter = rng.normal(0, 2 * (number % 2), len(cells))
        start = 1 / (
            1 + np.exp(-level - (scatter if game.rule == "directed" else scatter + scatter[cells.mirror]))
        )
        solutions.append(solve(game, coef, jnp.asarray(layout.padded(start), coef.dtype), nearest=True))

    distinct: list[np.ndarray] = []
    for sigma in (np.asarray(solution.value) for solution in solutions if solution.converged):
        precision = np.finfo(sigma.dtype).eps ** 0.4
        if all(np.abs(sigma - known).max() > precision * sigma.max() for known in distinct):
            distinct.append(sigma)
    if not distinct:
        raise ConvergenceError(
            "No equilibrium was found from any start. Check the coefficients, or raise starts=."
        )
    return [
        jnp.asarray(sigma) for sigma in sorted(distinct, key=lambda sigma: sigma[: len(cells)] @ cells.pairs)
    ]


def solve_or_raise(game: Game, coef: Coef, start: PerCell | None = None) -> FixedPoint:
    """`solve`, where a failure is an error unless it is being traced."""
    if start is None and not any(isinstance(each, jax.core.Tracer) for each in (coef, game.offset)):
        solution = solve(game, coef, newton_steps=0)  # usually enough, and much quicker to compile
        if not isinstance(solution.value, jax.core.Tracer) and solution.converged:
            return solution
    solution = solve(game, coef, start, nearest=start is not None)
    if not isinstance(solution.converged, jax.core.Tracer) and not solution.converged:
        raise ConvergenceError(
            f"No equilibrium was found (the residual is {solution.residual:.2g}). Give another start=, or "
            "search from many with equilibria(). Check too that every term is finite."
        )
    return solution


def _solved(layout: GameLayout, coef: Coef, start: Float[ArrayLike, "*pairs"] | None) -> Equilibrium:
    first = None if start is None else _start_by_cell(layout, start).astype(coef.dtype)
    solution = solve_or_raise(layout.game, coef, first)
    found = as_equilibrium(layout, coef, solution.value, solution.converged)
    if not isinstance(solution.value, jax.core.Tracer):
        stability_notes(spectral_radius(layout.game, coef, solution.value), "This equilibrium")
    return found


def as_equilibrium(layout: GameLayout, coef: Coef, sigma: PerCell, converged: Bool[Array, ""]) -> Equilibrium:
    """A solution on the layout's cells, for its nodes."""
    types = layout.cells.types
    return Equilibrium(
        layout.game, coef, sigma, converged, layout.names, *jax.device_put((types.group, types.kind))
    )


def _start_by_cell(layout: GameLayout, start: Float[ArrayLike, "*pairs"]) -> PerCell:
    if not jnp.ndim(start):
        return jnp.full(len(layout.game.pairs), start, dtype=float)
    matrix, cells, n = np.asarray(start, dtype=float), layout.cells, layout.net.n_nodes
    if matrix.shape != (n, n):
        raise DataError(f"start= has shape {matrix.shape}. Give one probability, or a matrix of {n} x {n}.")
    ego, alter = layout.net.all_pairs()
    return jnp.asarray(
        layout.padded(sum_by(cells.locate(ego, alter), matrix[ego, alter], len(cells)) / cells.pairs)
    )
