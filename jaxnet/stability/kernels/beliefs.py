"""Beliefs about links that agree with the links that they produce, in NumPy or JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from jaxnet.numerics.arrays import library, while_loop

Chances = Float[Any, " pairs"]

_CLOSE, _SAME = 2e-2, 1e-3  # relative gaps between beliefs and the response: pair by pair, and in density
_WINDOW, _ROUNDS = 12, 200


class _Adjustment(NamedTuple):
    recent: Float[Any, "window pairs"]
    gap: Chances
    step: Float[Any, ""]
    rounds: Int[Any, ""]
    agreed: Bool[Any, ""]
    wanders: Bool[Any, ""]


def settle_beliefs(respond: Callable[[Chances], Chances], start: Chances) -> tuple[Chances, Bool[Any, ""]]:
    """Move beliefs towards the response, by steps that halve when they overshoot. Also says whether they settled."""
    xp = library(start)

    def adjust(state: _Adjustment) -> _Adjustment:
        beliefs = state.recent[-1]
        gap, total = respond(beliefs) - beliefs, beliefs.sum()
        overshot = (state.rounds > 0) & (xp.sum(gap * state.gap) < 0)
        step = xp.where(overshot, state.step / 2, xp.minimum(1.25 * state.step, 1))
        recent, size = xp.concatenate([state.recent[1:], (beliefs + step * gap)[None]]), abs(gap).sum()
        agreed = (size <= _CLOSE * total) & (
            xp.maximum(abs(gap.sum()), abs(state.gap.sum())) <= _SAME * total
        )
        # Finitely many draws make the response a step function, so beliefs may wander about its fixed point.
        stays = abs(recent[-1] - recent[0]).sum() < abs(xp.diff(recent, axis=0)).sum() / 3
        wanders = (state.rounds >= _WINDOW) & stays & (size <= 5 * _CLOSE * total)
        return _Adjustment(recent, gap, step, state.rounds + 1, agreed, wanders)

    no = xp.asarray(False)
    first = _Adjustment(
        xp.tile(start, (_WINDOW + 1, 1)), start, xp.ones((), start.dtype), xp.asarray(0), no, no
    )
    end = while_loop(lambda state: ~(state.agreed | state.wanders) & (state.rounds < _ROUNDS), adjust, first)
    return xp.where(end.agreed, end.recent[-1], end.recent.mean(axis=0)), end.agreed | end.wanders
