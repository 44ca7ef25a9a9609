"""A replicate with its seed and the caller's precision: all that decides the draws, wherever they are made."""

import functools
import threading
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxnet.errors import ConvergenceError, DataError, FormulaError, IdentificationError
from jaxnet.runtime.batching import Batch, choose_tile
from jaxnet.runtime.padding import pad
from jaxnet.runtime.program import Traced, trace
from jaxnet.runtime.settings import Settings, using

Replicate = Callable[[PRNGKeyArray], Mapping[str, Any]]

# What an unlucky sample can cause. Anything else is a mistake in the replicate, and stops the run.
_FAILURES = (ConvergenceError, DataError, IdentificationError, np.linalg.LinAlgError)


class Block(NamedTuple):
    """The draws of the replications `numbers`, or the error that they raised. A Series brings its `labels`."""

    numbers: Sequence[int]
    draws: dict[str, np.ndarray]
    error: str | None = None
    labels: dict[str, list[str]] | None = None


class Design:
    """Computes any replications of one replicate, in any thread."""

    def __init__(self, replicate: Replicate, key: PRNGKeyArray, settings: Settings, vectorize: bool) -> None:
        self.replicate, self.key, self.settings, self.vectorize = replicate, key, settings, vectorize
        self.run = uuid.uuid4().hex
        self._batches: dict[int, Batch] = {}
        self._preparing = threading.Lock()

    def __reduce__(self) -> tuple:
        return Design, (self.replicate, self.key, self.settings, self.vectorize)

    @functools.cached_property
    def traced(self) -> Traced:
        """The program of one replication."""
        number = jax.ShapeDtypeStruct((), np.uint32)
        try:
            return trace(_replication, number, self.replicate, self.key, reuse=_is_frozen(self.replicate))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise FormulaError(
                f"JAX cannot trace the replicate ({type(error).__name__}). If it uses NumPy, pandas or a "
                "`fit`, or branches on random values, give vectorize=False."
            ) from error

    def batch(self, size: int) -> Batch:
        """The compiled replicate. The first thread to ask compiles it, and the others wait."""
        with self._preparing, using(self.settings):
            if size not in self._batches:
                self._batches[size] = Batch(
                    self.traced, size, tile=choose_tile(self.traced.program, size), quick=True
                )
            return self._batches[size]

    def compute(self, numbers: Sequence[int], *, batch_size: int) -> list[Block]:
        """These replications, one batch after another."""
        if not self.vectorize:
            with using(self.settings):
                return [self._call(number) for number in numbers]
        batch, blocks = self.batch(batch_size), []
        for start in range(0, len(numbers), batch.size):
            part = numbers[start : start + batch.size]
            # A short batch repeats its last replication, so as to keep the compiled shape.
            draws = batch([pad(np.array(part, np.uint32), batch.size, fill=part[-1])])
            blocks.append(Block(part, {name: values[: len(part)] for name, values in draws.items()}))
        return blocks

    def _call(self, number: int) -> Block:
        numbers = range(number, number + 1)
        try:
            result = self.replicate(jax.random.fold_in(self.key, np.uint32(number)))
        except _FAILURES as error:
            return Block(numbers, {}, f"{type(error).__name__}: {error}")
        except Exception as error:
            error.add_note(f"This happened in replication {number}.")
            raise
        result = result.to_dict() if isinstance(result, pd.Series) else result
        draws = {name: value[None] for name, value in _as_draws(result, np.array).items()}
        labelled = {
            name: value.index for name, value in result.items() if isinstance(value, pd.Series | pd.DataFrame)
        }
        labels = {
            name: [*map(str, index)]
            for name, index in labelled.items()
            if index.inferred_type == "string" and index.is_unique
        }
        return Block(numbers, draws, labels=labels)


def _replication(number: jax.Array, replicate: Replicate, key: PRNGKeyArray) -> dict[str, jax.Array]:
    return _as_draws(replicate(jax.random.fold_in(key, number)), jnp.asarray)


def _as_draws(result: object, as_array: Callable) -> dict:
    if not (isinstance(result, Mapping) and result and all(isinstance(name, str) for name in result)):
        raise FormulaError(
            f"The replicate returned {type(result).__name__}, and must return a dict of arrays with text "
            "keys, such as {'coef': coef, 'se': se}."
        )
    draws = {}
    for name in sorted(result):
        try:
            draws[name] = as_array(result[name])
            numeric = np.dtype(draws[name].dtype).kind in "biufc"
        except (TypeError, ValueError):
            numeric = False
        if not numeric:
            raise FormulaError(
                f"The replicate's {name!r} is not a number or an array of numbers. Convert it or leave it out."
            )
    return draws


def _is_frozen(replicate: Replicate) -> bool:
    """Whether earlier compiled code may serve: for jaxnet's own, and what `jit` would not trace again either.

    Any other function may read a global that has changed, and no trial on a few keys would be sure to show it.
    """
    return isinstance(getattr(replicate, "func", replicate), jax.stages.Wrapped) or is_ours(replicate)


def is_ours(replicate: Replicate) -> bool:
    """Whether it is that of one of jaxnet's studies or bootstraps."""
    return str(getattr(getattr(replicate, "func", replicate), "__module__", "")).startswith("jaxnet.")
