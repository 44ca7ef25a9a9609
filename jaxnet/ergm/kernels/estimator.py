"""Maximum likelihood by simulation, with no tuning. One algorithm, for a chain on the host and for one in JAX.

`approach` steers a chain so that its statistics stay at the observed ones, and reads the coefficients off the steering.
`refine` then runs at fixed coefficients, with Newton's steps between runs, until the measured Monte Carlo error is
small.
"""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float

from jaxnet.ergm.kernels.chain import Coef
from jaxnet.ergm.kernels.scores import NoEffects, NormalEffects
from jaxnet.numerics.arrays import dot, fori_loop, library, ratio, while_loop
from jaxnet.numerics.sandwich import inverse

Scorer = NoEffects | NormalEffects
Square = Float[Any, "k k"]
RUNNING, CONVERGED, RAN_AWAY, TOO_SLOW = range(4)
RECORDS = 256  # in a run

_PROPORTIONAL, _INTEGRAL = 0.7, 0.15  # the steering's answer to a gap, and how much of it lasts
_LONGEST_PUSH = 0.7  # in the index of a typical link
_STEPS, _MOST_STAGES, _MOST_RUNS = 40, 40, 200
_LEAST_EFFECTIVE = 20  # a run with fewer effective records cannot measure its own error
_MANY_LINKS = 5000  # a sweep is then so much work that the steering should follow each one
_NEAR_CRITICAL = 3  # times the variance that independent links would have
_TINY = 1e-6


class Search(NamedTuple):
    """What the estimator needs beside a chain.

    Attributes:
        start: The first coefficients. Those that are not `free` stay there.
        links: How many were observed.
        metric: The mean of δδ' over links, where δ is what a link adds to the statistics.
        watched: The statistics whose flight shows a degenerate model: the links and the network terms.
        tolerance: The Monte Carlo error to reach, as a share of each standard error.
        most_sweeps: When to give up.
    """

    start: Coef
    free: Bool[Any, " k"]
    links: Any
    metric: Square
    watched: Bool[Any, " k"]
    tolerance: Any
    most_sweeps: Any


class Reach(NamedTuple):
    """The least and the greatest gap of each statistic from its observed value, and the smallest that is not zero."""

    least: Coef
    most: Coef
    unit: Coef

    def over(self, gaps: Float[Any, "count k"]) -> "Reach":
        """With these gaps too."""
        xp = library(gaps)
        units = xp.where(abs(gaps) > _TINY, abs(gaps), xp.inf).min(axis=0)
        return Reach(
            xp.minimum(self.least, gaps.min(axis=0)),
            xp.maximum(self.most, gaps.max(axis=0)),
            xp.minimum(self.unit, units),
        )

    @property
    def bound(self) -> Coef:
        """-1 if the observed value is the least that the chain has found, and 1 if it is the greatest."""
        return 1.0 * (abs(self.most) < _TINY) - 1.0 * (abs(self.least) < _TINY)

    @property
    def aim(self) -> Coef:
        """The gap to steer to. At a bound the estimate is infinite, so the aim is half a step inside it."""
        return -self.bound * library(self.unit).nan_to_num(self.unit, posinf=0) / 2


class Solution(NamedTuple):
    """Where the estimator stands. Scores and information are by group, and pooled over `weight` sweeps.

    Attributes:
        free: The coefficients that are estimated: a statistic that never moves has none.
        error: The Monte Carlo error of each, as a share of its standard error.
        thin: Sweeps between records.
        memory: The sweeps that make one independent draw.
        limit: A gap beyond this shows that the chain has left the observed network for good.
    """

    state: Any
    coef: Coef
    free: Bool[Any, " k"]
    reach: Reach
    limit: Coef
    score: Float[Any, "groups k"]
    information: Float[Any, "groups k k"]
    error: Coef
    thin: Any
    weight: Any
    memory: Any
    sweeps: Any
    runs: Any
    status: Any

    def has_fled(self, gaps: Float[Any, "count k"]) -> Any:
        """Whether some gap is beyond its limit."""
        return library(gaps).any(abs(gaps).max(axis=0) > self.limit)

    @property
    def vcov(self) -> Square:
        """The inverse of the information, with zeros for the coefficients that are not free."""
        return free_inverse(self.information.sum(axis=0), self.free)


def free_inverse(matrix: Square, free: Bool[Any, " k"]) -> Square:
    """The inverse of the free rows and columns, among zeros."""
    xp, both = library(matrix, free), free[:, None] & free[None]
    return xp.where(both, inverse(xp.where(both, matrix, xp.eye(len(matrix)))), 0)


def estimate(scorer: Scorer, observed: Any, search: Search) -> Solution:
    """Solve the likelihood's equations. If the chain runs away at once, start again with a slower approach."""
    xp, seen = library(search.start), scorer.chain.statistics(observed)
    zero, (groups, k) = 0 * search.start, seen.shape
    pace = xp.where(search.links > _MANY_LINKS, 1, 3)

    def attempt(last: tuple[Any, Solution]) -> tuple[Any, Solution]:
        number, start = last[0], last[1].coef
        state, coef, reach, noise = approach(
            scorer, scorer.start(observed, number), start, search, pace * 4**number
        )
        limit = xp.where(
            search.watched, xp.maximum(0.6 * abs(seen.sum(axis=0)), 10 * noise.diagonal() ** 0.5), xp.inf
        )
        free = search.free & xp.isfinite(reach.unit)
        begun = first._replace(
            state=state, coef=coef, free=free, reach=reach, limit=limit, thin=(1 + (pace > 1)) * (1 + number)
        )
        return number + 1, while_loop(
            lambda now: now.status == RUNNING, lambda now: refine(scorer, now, search), begun
        )

    def unfinished(last: tuple[Any, Solution]) -> Any:
        return (last[0] == 0) | ((last[0] == 1) & (last[1].status == RAN_AWAY) & (last[1].runs == 1))

    count, nothing = xp.asarray(0), (0 * seen, xp.zeros((groups, k, k), seen.dtype), zero)
    first = Solution(
        *(scorer.start(observed, 0), search.start, search.free, Reach(zero, zero, zero), zero, *nothing),
        thin=count,
        weight=zero[0],
        memory=zero[0],
        sweeps=count,
        runs=count,
        status=count,
    )
    return _probed(scorer, while_loop(unfinished, attempt, (count, first))[1], search)


def _probed(scorer: Scorer, found: Solution, search: Search) -> Solution:
    """A degenerate model can linger near the data for a whole run. A small push either way then tips it over."""
    xp, variance = library(found.coef), found.information.sum(axis=0)[0, 0]
    doubtful = (found.status == CONVERGED) & (variance > _NEAR_CRITICAL * search.links)

    def push(turn: Any, status: Any) -> Any:
        coef = found.coef + (xp.arange(len(found.coef)) == 0) * (4 * turn - 2) / variance**0.5
        gaps = scorer.scores(scorer.fork(found.state, turn), coef, RECORDS, 2 + 2 * (turn == 0))[1].gaps
        return xp.where(found.has_fled(gaps), RAN_AWAY, status)

    return found._replace(status=fori_loop(2 * doubtful, push, found.status))


class _Walk(NamedTuple):
    state: Any
    centre: Coef
    gap: Coef
    total: Coef
    squares: Square
    reach: Reach


def approach(
    scorer: Scorer, state: Any, coef: Coef, search: Search, thin: Any
) -> tuple[Any, Coef, Reach, Square]:
    """Coefficients near the estimate, with the chain's state, its `Reach`, and the variance of one step's change.

    After each step the coefficients lean against the gap in the statistics, by the inverse of that variance. Most of
    the lean is gone by the next step. It tethers the chain, so that even a model near degeneracy cannot run off.
    """
    xp, zero = library(coef), 0 * coef
    steps = max(_STEPS, 3 * len(coef))

    def stage(carry: tuple) -> tuple:
        walk, mean, noise, reach, number, _ = carry
        gain, aim = free_inverse(noise, search.free), reach.aim

        def step(_: Any, walk: _Walk) -> _Walk:
            push = _no_longer(dot(gain, walk.gap - aim), search.metric)
            centre = walk.centre - _INTEGRAL * push
            state, gap = scorer.gap(walk.state, used := centre - _PROPORTIONAL * push, thin)
            squares = walk.squares + xp.outer(gap - walk.gap, gap - walk.gap)
            return _Walk(state, centre, gap, walk.total + used, squares, walk.reach.over(gap[None]))

        before, fresh = walk.reach, Reach(zero + xp.inf, zero - xp.inf, reach.unit)
        walk = _Walk(scorer.tuned(walk.state, mean, True), walk.centre, walk.gap, zero, 0 * noise, fresh)
        walk = fori_loop(steps, step, walk)
        noise = 0.1 * noise + walk.squares / steps
        moved = walk.total / steps - mean
        settled = (number > 1) & (dot(moved, dot(noise, moved)) < 2 + search.free.sum())
        reach = Reach(
            xp.minimum(before.least, walk.reach.least),
            xp.maximum(before.most, walk.reach.most),
            walk.reach.unit,
        )
        return walk, mean + moved, noise, reach, number + 1, settled & xp.all(reach.aim == aim)

    none = Reach(zero + xp.inf, zero - xp.inf, zero + xp.inf)
    first = (
        _Walk(state, coef, zero, zero, 0 * search.metric, none),
        coef,
        search.metric * search.links,
        none,
    )
    walk, mean, noise, reach, _, _ = while_loop(
        lambda carry: ~carry[5] & (carry[4] < _MOST_STAGES), stage, (*first, xp.asarray(0), xp.asarray(False))
    )
    return scorer.tuned(walk.state, mean, False), mean, reach, noise


def refine(scorer: Scorer, now: Solution, search: Search) -> Solution:
    """One more run, and its own estimate, which is pooled with those before it if they are near enough."""
    xp = library(now.coef)
    state, found = scorer.scores(now.state, now.coef, RECORDS, now.thin)
    reach, sweeps = now.reach.over(found.gaps), RECORDS * now.thin
    aim, series = reach.aim[None] / len(now.score), found.score.sum(axis=1)
    total = (sweeps * found.information + now.weight * now.information).sum(axis=0) / (sweeps + now.weight)
    valid = _is_positive(total, now.free)  # where it is a difference, a short run can make it negative
    own = free_inverse(xp.where(valid, total, dot(series.T, series) / RECORDS), now.free)
    moves, gap = dot(series, own), series.mean(axis=0) + reach.aim
    long_run = long_run_variance(moves)
    # The noise of this run's own estimate, in squared standard errors.
    noise = ratio(long_run / RECORDS, own.diagonal())
    distance = dot(gap, dot(own, gap))
    near = distance < 1 + now.free.sum() * (0.25 + 2 * xp.minimum(noise.max(), 0.25))

    # Far from the estimate the scores are not linear, so a step is kept to a few standard errors.
    far = 0.7 / xp.maximum(1, xp.sqrt(distance) / (2 + xp.sqrt(search.links) / 20))
    step = xp.where(near, valid * dot(own, gap), _no_longer(far * dot(own, gap), search.metric))
    if found.sampled is not None:
        for _ in range(2):
            step += (near & valid) * dot(own, (found.after(step)[0] + aim).sum(axis=0))
    score, information = found.after(step)
    # A run counts for less, the further its records had to be carried.
    weight = xp.where(near, now.weight + (worth := sweeps / (1 + distance / len(score))), 0.0)
    share = xp.where(near, ratio(worth, weight), 1)
    score = share * (score + aim) + (1 - share) * (now.score - dot(now.information, step))
    information = share * information + (1 - share) * now.information
    valid &= _is_positive(information.sum(axis=0), now.free)
    pooling = xp.where(
        near & valid, dot(free_inverse(information.sum(axis=0), now.free), score.sum(axis=0)), 0
    )
    # Noisy information makes steps overshoot. What is left undone stays in the score.
    pooling -= (step + pooling) * xp.where(near & (noise.max() > 0.1), 0.5, 0)

    memory = xp.max(ratio(long_run, moves.var(axis=0)))  # in records
    error = xp.sqrt(noise * sweeps / xp.where(near, weight, sweeps))
    shortfall = xp.max(error) ** 2 / search.tolerance**2
    done = near & valid & (noise.max() < 0.1) & (shortfall < 1) & (_LEAST_EFFECTIVE * memory < RECORDS)
    spent = now.sweeps + sweeps * scorer.work(state)
    too_slow = (spent > search.most_sweeps) | (now.runs >= _MOST_RUNS)
    ran_away = now.has_fled(found.gaps)
    wanted = (
        xp.where(near, (1.15 * shortfall - 1) * weight, 3 * _LEAST_EFFECTIVE * memory * now.thin) / RECORDS
    )
    # Records further apart than the memory gain nothing, unless each is a mean over the updates between them.
    longest = 3 if found.sampled is None else xp.clip(memory / 1.3, 1, xp.where(near, 6, 2))
    return now._replace(
        state=state,
        coef=xp.where(ran_away, now.coef, now.coef + step + pooling),
        reach=reach,
        score=score - dot(information, pooling),
        information=information,
        error=error,
        memory=memory * now.thin,
        thin=xp.clip(xp.ceil(xp.nan_to_num(wanted)), now.thin, longest * now.thin).astype(int),
        weight=weight,
        sweeps=spent,
        runs=now.runs + 1,
        status=xp.where(ran_away, RAN_AWAY, xp.where(done, CONVERGED, xp.where(too_slow, TOO_SLOW, RUNNING))),
    )


def _no_longer(step: Coef, metric: Square) -> Coef:
    return step / library(step).maximum(1, dot(step, dot(metric, step)) ** 0.5 / _LONGEST_PUSH)


def long_run_variance(series: Float[Any, "count k"]) -> Coef:
    """`count` times the variance of each column's mean, by the initial positive sequence of Geyer (1992)."""
    xp, count = library(series), len(series)
    power = abs(xp.fft.rfft(series - series.mean(axis=0, keepdims=True), 2 * count, axis=0)) ** 2
    lags = xp.fft.irfft(power, axis=0)[:count] / count
    pairs = lags[0::2] + lags[1::2]
    return xp.maximum(2 * xp.sum(pairs * xp.cumprod(pairs > 0, axis=0), axis=0) - lags[0], lags[0])


def _is_positive(matrix: Square, free: Bool[Any, " k"]) -> Any:
    xp = library(matrix)
    scale = ratio(1.0, xp.sqrt(abs(matrix.diagonal())))
    unit = xp.where(free[:, None] & free[None], matrix * xp.outer(scale, scale), xp.eye(len(matrix)))
    return xp.linalg.eigvalsh(xp.nan_to_num(unit))[0] > 10 * _TINY
