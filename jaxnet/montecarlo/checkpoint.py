"""A file that keeps the finished replications of one design, so that a run survives being killed."""

import os
import sys
import time
from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np

from jaxnet.errors import DataError, warn
from jaxnet.montecarlo.design import Block, Design, is_ours
from jaxnet.montecarlo.ledger import Ledger
from jaxnet.results.storage.archive import (
    Format,
    PathLike,
    read_archive,
    reading,
    require_writable,
    write_archive,
)

FORMAT = Format("checkpoint", version=1, compressed=False)

_LEAST_PAUSE = 1.0  # seconds between two saves
_WORK_FOR_EACH_SAVE = 20  # so that saving takes at most a twentieth of the time, however large the file


class Checkpoint:
    """Reads and writes the file at `path` for this design, and refuses that of any other."""

    def __init__(self, path: PathLike, design: Design) -> None:
        self._shown, self._path = os.fspath(path), Path(path).expanduser().absolute()
        settings = dict(design.settings)
        self._identity = {
            "seed": np.asarray(jax.random.key_data(design.key)).tolist(),
            "precision": "float64" if settings["enable_x64"] else "float32",
            "default_matmul_precision": settings["default_matmul_precision"],
            "threefry_partitionable": settings["threefry_partitionable"],
            "vectorize": design.vectorize,
        }
        self._software = f"JAX {jax.__version__} and Python {sys.version_info.major}.{sys.version_info.minor}"
        self._written_with, self._ours = self._software, is_ours(design.replicate)
        self._digest, self._alike = None, getattr(design.replicate, "alike_after_upgrade", None)
        self._saved, self._due, self._warned = 0, 0.0, False
        self._seen = self._stamp()

    def open(self, replications: int) -> Ledger:
        """What the file holds, if there is one, with room for at least `replications`."""
        ledger = self._read(replications) if self._path.exists() else Ledger(replications)
        self._saved = int(ledger.done.sum())
        if not ledger.done[:replications].all():
            require_writable(self._path)
        return ledger

    def confirm(self, ledger: Ledger, again: Iterable[Block]) -> None:
        """Refuse the file unless stored replications come out the same when they are computed again."""
        # Another compiler rounds otherwise, and our studies work partly in single precision.
        least = np.float32 if self._ours or self._written_with != self._software else np.float64
        upgraded = self._written_with != self._software or self._digest is not None
        for block in map(ledger.aligned, again):
            for row, number in enumerate(block.numbers):
                change = _change(ledger, number, block, row, least)
                if change and upgraded and self._alike and not block.error and number not in ledger.errors:
                    stored = {name: values[number] for name, values in ledger.draws.items()}
                    fresh = {name: values[row] for name, values in block.draws.items()}
                    change = None if stored.keys() == fresh.keys() and self._alike(stored, fresh) else change
                if change:
                    cause = "The replicate or something that it reads has changed, or it depends on more than its key."
                    if self._written_with != self._software:
                        cause += f" The file was written with {self._written_with}, not {self._software}."
                    raise self._refusal(f"another design: replication {number} now gives {change}. {cause}")

    def save_if_due(self, ledger: Ledger) -> None:
        """Save, unless the last save was a moment ago."""
        if time.monotonic() >= self._due:
            self.save(ledger)

    def save(self, ledger: Ledger) -> None:
        """Replace the file, if there is anything new to keep."""
        start, numbers = time.monotonic(), np.flatnonzero(ledger.done)
        # Errors alone are not worth a file, which would stand in the way of the mended replicate.
        if len(numbers) == self._saved or not ledger.draws:
            return
        rows = slice(len(numbers)) if numbers[-1] == len(numbers) - 1 else numbers
        errors = [[number, text] for number, text in sorted(ledger.errors.items()) if ledger.done[number]]
        content = {
            **self._identity,
            # Both describe the oldest draws in the file. Only the first release wrote a digest.
            "design": self._digest,
            "software": self._written_with,
            "draws": list(ledger.draws),
            "errors": errors,
            "labels": ledger.labels,
        }
        arrays = {f"draws/{name}": values[rows] for name, values in ledger.draws.items()}
        if self._stamp() not in (self._seen, None):
            raise self._refusal("another run, which has written to it since this one began.")
        try:
            write_archive(self._path, FORMAT, content, {"replication": numbers, **arrays})
            self._saved, self._seen = len(numbers), self._stamp()
        except (DataError, OSError) as error:  # the run goes on, or all that it has computed would be lost
            if not self._warned:
                self._warned = True
                warn(
                    f"The checkpoint is out of date, and the run goes on: save its result. {error}",
                    "checkpoint-unsaved",
                )
        now = time.monotonic()
        self._due = now + max(_LEAST_PAUSE, _WORK_FOR_EACH_SAVE * (now - start))

    def _stamp(self) -> tuple[int, ...] | None:
        """What changes whenever anyone replaces the file."""
        try:
            found = self._path.stat()
        except OSError:
            return None
        return found.st_ino, found.st_mtime_ns, found.st_size

    def _read(self, replications: int) -> Ledger:
        content, arrays = read_archive(self._path, FORMAT)
        with reading(self._path):
            self._check_identity(content)
            self._written_with, self._digest = content["software"], content["design"]
            numbers = arrays["replication"]
            ledger = Ledger(max(replications, int(numbers.max()) + 1))
            ledger.write(numbers, {name: arrays[f"draws/{name}"] for name in content["draws"]})
            ledger.labels = content.get("labels", {})
            ledger.errors = dict(content["errors"])
            ledger.done[numbers] = True
        return ledger

    def _check_identity(self, content: dict) -> None:
        differing = next((name for name, value in self._identity.items() if content[name] != value), None)
        if differing == "seed":
            high, low = content["seed"]
            raise self._refusal(f"another seed, {high << 32 | low}.")
        if differing:
            stored, wanted = content[differing], self._identity[differing]
            raise self._refusal(f"another design: its {differing} is {stored}, and this run's is {wanted}.")

    def _refusal(self, cause: str) -> DataError:
        return DataError(
            f"The checkpoint {self._shown!r} belongs to {cause} The file is unchanged. Restore the earlier "
            "setup to resume it, or give another path to start afresh."
        )


def choose_witnesses(ledger: Ledger, count: int) -> list[int]:
    """Stored replications that would show a change: the first, a failed one, the extremes, then a spread.

    An output's extremes are where a rare event has happened, or is nearest to happening.
    """
    failed = [number for number in sorted(ledger.errors) if ledger.done[number]]
    good = np.setdiff1d(np.flatnonzero(ledger.done), failed)
    sizes = [
        np.abs(np.nan_to_num(values[good])).reshape(len(good), -1).sum(axis=1)
        for values in ledger.draws.values()
    ]
    extremes = [good[pick(size)] for pick in (np.argmax, np.argmin) for size in sizes]
    spread = good[np.linspace(len(good) - 1, 0, min(count, len(good))).astype(int)]
    return sorted(list(dict.fromkeys(map(int, [good[0], *failed[:1], *extremes, *spread])))[:count])


def _change(ledger: Ledger, number: int, again: Block, row: int, least: type) -> str | None:
    """How a replication differs from the stored one, if it does."""
    if again.error or number in ledger.errors:
        return None if again.error and number in ledger.errors else again.error or "draws instead of an error"
    for name in sorted({*ledger.draws, *again.draws}):
        both = name in ledger.draws and name in again.draws
        if not (both and _close(ledger.draws[name][number], again.draws[name][row], least)):
            return f"another {name!r}"
    return None


def _close(stored: np.ndarray, fresh: np.ndarray, least: type) -> bool:
    """Equal to half the digits of their type, or of `least`, since a solver can magnify rounding."""
    if stored.shape != fresh.shape or stored.dtype.kind not in "fc":
        return np.array_equal(stored, fresh)
    scale = np.abs(stored[np.isfinite(stored)]).max(initial=0)
    tolerance = float(max(np.finfo(stored.dtype).eps, np.finfo(least).eps)) ** 0.5
    return np.allclose(stored, fresh, rtol=tolerance, atol=tolerance * min(scale, 1), equal_nan=True)
