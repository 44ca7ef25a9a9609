"""Conjugate gradients, in NumPy or JAX."""

from collections.abc import Callable
from typing import Any

from jaxnet.numerics.arrays import dot, while_loop


def conjugate_gradients(
    times: Callable, roughly: Callable, right: Any, goal: Any, most_turns: int = 2000
) -> Any:
    """Solve `times(x) = right`, given a rough inverse, until the squared error that this sees is below `goal`."""

    def turn(state: tuple) -> tuple:
        found, rest, direction, error, turns = state
        length = error / dot(direction, image := times(direction))
        rest = rest - length * image
        left = dot(rest, scaled := roughly(rest))
        return found + length * direction, rest, scaled + left / error * direction, left, turns + 1

    first = 0 * right, right, (scaled := roughly(right)), dot(right, scaled), 0
    return while_loop(lambda state: (state[3] > goal) & (state[4] < most_turns), turn, first)[0]
