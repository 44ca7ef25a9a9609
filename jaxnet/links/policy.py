"""Whom a budget should go to: the search, the rival policies and the result, for any differentiable objective.

A family gives an `Objective` of the subsidy to each kind of node, and `best_policy` does the rest.
"""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from scipy import sparse

from jaxnet.errors import Caution, ConvergenceError, FormulaError, listing, warn
from jaxnet.inference.tables import tail_probability
from jaxnet.links.scenarios import Infer
from jaxnet.network import Network
from jaxnet.results.base import Summarised
from jaxnet.results.summary import Summary
from jaxnet.runtime.progress import progress_bar
from jaxnet.runtime.random import Seed, as_generator

_EDGE = 0.95  # feedback at which an equilibrium is about to tip
_LARGE = 5000  # kinds, beyond which the starts race for a few steps and only the leader goes on


class Objective(eqx.Module):
    """What a policy is to raise, as a function of the subsidy to each node of each kind. It is a tree of arrays."""

    @abc.abstractmethod
    def __call__(self, subsidy: Float[Array, " kinds"]) -> Float[Array, ""]:
        """Its value in equilibrium, differentiable in `subsidy`. NaN if there is no equilibrium."""

    @abc.abstractmethod
    def slopes(self, subsidy: Float[np.ndarray, " kinds"]) -> Float[np.ndarray, " k"]:
        """The value's derivative in what was estimated, as the `infer` of `best_policy` takes it."""

    @abc.abstractmethod
    def feedback(self, subsidy: Float[np.ndarray, " kinds"]) -> float:
        """The rate at which best responses magnify a deviation from that equilibrium. Below one it is stable."""

    @property
    def always_stable(self) -> bool:
        """Whether the equilibrium is known to be unique and stable at any subsidy, so that `feedback` is not asked."""
        return False


class Policies(NamedTuple):
    """The policies on offer: each node of a `kind` gets one subsidy from 0 to `cap`, and all sum to `budget` at most.

    `labels` name the kinds, and `sizes` count their nodes.
    """

    kind: Int[np.ndarray, " n"]
    labels: pd.Index
    sizes: Float[np.ndarray, " kinds"]
    budget: float
    cap: float

    @classmethod
    def of(cls, net: Network, by: str | Sequence[str] | None, budget: float, cap: float | None) -> "Policies":
        """Rules on the node columns `by`, or with None a subsidy for each node. No columns leave a single kind."""
        for name, value in {"budget": budget, "cap": 1 if cap is None else cap}.items():
            if not isinstance(value, Real) or not 0 < float(value) < np.inf:
                raise FormulaError(
                    f"{name}={value!r} is not available. Give a positive number, in units of the index."
                )
        kind, labels = np.arange(net.n_nodes), net.nodes.index
        if by is not None:
            traits = {name: net.attribute(name) for name in ([by] if isinstance(by, str) else by)}
            table = pd.DataFrame(traits or {"nodes": "all"}, net.nodes.index)
            groups = table.groupby(list(table), observed=True)
            kind, labels = groups.ngroup().to_numpy(), groups.size().index
        return cls(
            kind,
            labels,
            np.bincount(kind).astype(float),
            float(budget),
            np.inf if cap is None else float(cap),
        )

    def rivals(self, net: Network) -> dict[str, Float[np.ndarray, " kinds"]]:
        """No policy, an even split, and targeting by the links that a node receives or by its centrality."""
        links = net.sparse_matrix(net.present_links).T
        return {
            "none": np.zeros(len(self.sizes)),
            "even": np.full(len(self.sizes), min(self.budget / self.sizes.sum(), self.cap)),
            "degree": self.targeted(links.sum(axis=1)),
            "centrality": self.targeted(_katz(links)),
        }

    def targeted(self, score: Float[np.ndarray, " n"]) -> Float[np.ndarray, " kinds"]:
        """The cap for the kinds with the highest mean score, with ties alike. Without a cap, in proportion to it."""
        score = np.bincount(self.kind, score) / self.sizes
        if np.isinf(self.cap):
            score = score if score.any() else np.ones(len(score))
            return self.budget * score / (score @ self.sizes)
        rank = np.unique(-np.round(score / max(score.max(), 1e-300), 10), return_inverse=True)[1]
        tied = np.bincount(rank, self.sizes)
        return np.clip((self.budget - self.cap * (np.cumsum(tied) - tied)) / tied, 0, self.cap)[rank]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BestPolicy(Summarised):
    """The best subsidies that were found, beside simpler policies with the same budget.

    Attributes:
        subsidy: What is added to each node's index, by id.
        rule: The same by kind of node, with the number of `nodes` of each.
        rivals: The other policies' subsidies, by id.
        objective: What was maximised.
        converged: Whether the search came to rest.
        notes: Every warning.
    """

    subsidy: pd.Series
    rule: pd.DataFrame
    rivals: pd.DataFrame
    objective: str
    converged: bool
    notes: tuple[str, ...]
    _rows: pd.DataFrame
    _facts: dict[str, object]

    def tidy(self) -> pd.DataFrame:
        """For each policy its `value`, and the `estimate` of the best policy's lead over it, with its interval.

        The intervals hold each policy fixed. Any `caution` travels with the table.
        """
        return self._rows.copy()

    def summary(self) -> Summary:
        """Each policy's value, and how far the best one leads it."""
        table = self._rows[["value", "estimate", "lower", "upper"]].rename(
            columns={"estimate": "best leads by"}
        )
        return Summary.of(f"Best policy for {self.objective}", self._facts, table, self.notes)


def best_policy(
    objective: Objective,
    name: str,
    policies: Policies,
    net: Network,
    infer: Infer,
    *,
    level: float,
    seed: Seed,
    progress: bool | None,
    notes: Sequence[str] = (),
) -> BestPolicy:
    """Search from the rivals and from random policies, and compare. Call it in float64.

    `infer` makes a table from estimates and their `Objective.slopes`, as `Fit._derived` does.
    """
    tail_probability(level)
    rivals = policies.rivals(net)
    best, converged = search(objective, policies, list(rivals.values()), seed, progress)
    compared = {"best": best, **rivals}
    values = pd.Series({policy: _value(objective, each) for policy, each in compared.items()}).rename_axis(
        "policy"
    )
    slopes = np.stack([objective.slopes(each) for each in compared.values()])
    # A policy that the search could not improve on is the best one, and differs from it by exactly nothing.
    same = np.array([np.allclose(each, best, 0, 1e-6 * best.max()) for each in compared.values()])
    rows = infer((values["best"] - values) * ~same, np.nan_to_num(slopes[0] - slopes) * ~same[:, None], level)
    rows.loc[same, ["z", "p_value", "lower", "upper"]] = 0.0, 1.0, 0.0, 0.0
    rows.insert(0, "value", values)

    cautions = {}
    if not converged:
        text = (
            "The search was still improving when it stopped, so a better policy exists. Restrict it with by=."
        )
        cautions["the search stopped short"] = warn(text, "policy-search-unfinished")
    if values.isna().any() or (not objective.always_stable and _tips(objective, best)):
        text = (
            "On the way to these policies the equilibrium turns unstable, or nearly. Their gains then rest on tipping "
            "into another equilibrium, which the intervals do not allow for. Try a smaller budget."
        )
        cautions["the equilibrium turns unstable"] = warn(text, "policy-unstable")
    if len(unranked := rows.index[~same & (rows["lower"] <= 0)]):
        text = (
            f"The estimates, the network effect among them, are too uncertain to rank the best policy above "
            f"{listing(unranked)}: the interval of its lead holds zero."
        )
        notes = [*notes, Caution(text, "policy-unranked")]
    facts: dict[str, object] = {
        "Budget": f"{policies.budget:g}, of which {best @ policies.sizes:.4g} is spent",
        "Cap": "none" if np.isinf(policies.cap) else f"{policies.cap:g}",
        "Subsidised": f"{int(policies.sizes[best > 0].sum()):,} of {net.n_nodes:,} nodes",
        **({"CAUTION": "; ".join(cautions)} if cautions else {}),
    }
    return BestPolicy(
        subsidy=pd.Series(best[policies.kind], net.nodes.index, name="subsidy"),
        rule=pd.DataFrame({"subsidy": best, "nodes": policies.sizes.astype(int)}, policies.labels),
        rivals=pd.DataFrame(
            {policy: each[policies.kind] for policy, each in rivals.items()}, net.nodes.index
        ),
        objective=name,
        converged=converged,
        notes=(*notes, *cautions.values()),
        _rows=rows.assign(caution="; ".join(cautions)) if cautions else rows,
        _facts=facts,
    )


class _Ascent(NamedTuple):
    """Where one start has got to. `slope` is for each node of a kind, and `stalled` counts steps without gain."""

    subsidy: Float[Any, " kinds"]
    value: Float[Any, ""]
    slope: Float[Any, " kinds"]
    rate: Float[Any, ""]
    stalled: Int[Any, ""]


def search(
    objective: Objective, policies: Policies, starts: Sequence[np.ndarray], seed: Seed, progress: bool | None
) -> tuple[Float[np.ndarray, " kinds"], bool]:
    """The best of several projected gradient ascents, and whether it came to rest. The first start is no policy."""
    sizes, rng, large = policies.sizes, as_generator(seed), len(policies.sizes) > _LARGE
    random = [
        policies.targeted(rng.exponential(size=len(sizes))[policies.kind] ** 3)
        for _ in range(0 if large else 8)
    ]
    starts, (heat, final, tolerance) = [*starts, *random], (5, 70, 1e-4) if large else (100, 500, 1e-10)
    limits = jax.device_put((sizes, np.float64(policies.budget), np.float64(policies.cap)))
    if np.isnan(baseline := _value(objective, starts[0])):
        raise ConvergenceError(
            "The objective has no value even without a policy. Check that it is a finite number."
        )

    def climb(point: _Ascent, steps: int) -> _Ascent:
        for _ in range(steps):
            if point.stalled >= 4:
                break
            point = _step(objective, point, limits, np.array([baseline, tolerance]))
        bar.update()
        return point

    with progress_bar(len(starts) + 1, progress, desc="Searching", unit="start") as bar:
        first = (_Ascent(each, np.array(-np.inf), 0 * each, np.array(0.0), np.array(0)) for each in starts)
        best = climb(max((climb(each, heat) for each in first), key=lambda point: float(point.value)), final)
    return np.asarray(best.subsidy), bool(best.stalled >= 4)


@eqx.filter_jit
def _step(
    objective: Objective, at: _Ascent, limits: tuple[Array, Array, Array], scale: Float[Any, " 2"]
) -> _Ascent:
    """One step at Barzilai and Borwein's rate, or a shorter rate if it does not gain. The first only evaluates."""
    import optax

    (sizes, budget, cap), (baseline, tolerance), ascent = limits, scale, optax.sgd(-at.rate)
    change = ascent.update(at.slope, ascent.init(at.subsidy))[0]
    trial = _project(jnp.asarray(optax.apply_updates(at.subsidy, change)), sizes, budget, cap)
    value, gradient = jax.value_and_grad(objective)(trial)
    slope, moved, fresh = gradient / sizes, trial - at.subsidy, jnp.isinf(at.value)
    gains = (value > at.value) & jnp.isfinite(slope).all()

    # The first step moves a node by about the even split, and none moves it far beyond the whole range.
    unit = 1 / jnp.maximum(jnp.abs(slope).max(), 1e-300)
    bend = jnp.sum(sizes * moved * (at.slope - slope))
    secant = jnp.where(bend > 0, jnp.sum(sizes * moved**2) / bend, 4 * at.rate)
    rate = jnp.where(
        fresh, unit * budget / sizes.sum(), jnp.minimum(secant, 1e3 * unit * jnp.minimum(budget, cap))
    )
    # To first order a step that was too long would have gained, which is no sign of rest.
    hoped = jnp.where(gains, value - at.value, jnp.sum(sizes * moved * at.slope))
    resting = hoped <= tolerance * jnp.abs(at.value - baseline) + 1e-14 * jnp.abs(baseline)
    stalled = jnp.where(resting & ~(fresh & gains), at.stalled + 1, 0)
    kept = _Ascent(at.subsidy, at.value, at.slope, at.rate / 4, stalled)
    return jax.tree.map(
        lambda new, old: jnp.where(gains, new, old), _Ascent(trial, value, slope, rate, stalled), kept
    )


def _project(
    wanted: Float[Array, " kinds"], sizes: Array, budget: Array, cap: Array
) -> Float[Array, " kinds"]:
    """The nearest policy on offer. It takes the same amount from every node, which bisection finds."""

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        over = jnp.sum(sizes * jnp.clip(wanted - middle, 0, cap)) > budget
        return jnp.where(over, middle, ends[0]), jnp.where(over, ends[1], middle)

    taken = jax.lax.fori_loop(0, 60, halve, (jnp.zeros_like(budget), jnp.maximum(wanted.max(), 0)))[1]
    return jnp.clip(wanted - taken, 0, cap)


_evaluate: Callable[[Objective, Any], Array] = eqx.filter_jit(lambda objective, subsidy: objective(subsidy))


def _value(objective: Objective, subsidy: np.ndarray) -> float:
    return float(_evaluate(objective, subsidy))


def _tips(objective: Objective, subsidy: np.ndarray) -> bool:
    """Whether the equilibrium nears instability as the policy is phased in. Where it tips, the value jumps."""
    values = {share: _value(objective, share * subsidy) for share in np.linspace(0, 1, 5)}
    for _ in range(12):
        shares = sorted(values)
        rises = np.diff([values[share] for share in shares])
        if np.isnan(rises).any():
            return True
        steepest = int(np.argmax(np.abs(rises) / np.diff(shares)))
        middle = (shares[steepest] + shares[steepest + 1]) / 2
        values[middle] = _value(objective, middle * subsidy)
    return not all(
        objective.feedback(share * subsidy) < _EDGE for share in (0, *shares[steepest : steepest + 2], 1)
    )


def _katz(links: sparse.sparray, steps: int = 12) -> Float[np.ndarray, " n"]:
    """The walks that end at each node. Those of each further step count, in all, 0.8 as much as the last."""
    walks, total = np.ones(links.shape[0]), np.zeros(links.shape[0])
    for step in range(steps):
        walks = links @ walks
        walks /= max(walks.sum(), 1e-300)
        total += 0.8**step * walks
    return total
