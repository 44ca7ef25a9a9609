"""A file that keeps the finished replications of one design, so that a run survives being killed."""

import os
import sys
import time
from pathlib import Path

import jax
import numpy as np

from jaxnet.errors import DataError
from jaxnet.montecarlo.design import Block, Design
from jaxnet.montecarlo.ledger import Ledger
from jaxnet.results.archive import Format, PathLike, read_archive, reading, require_writable, write_archive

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
            "design": design.digest(),
        }
        self._software = f"JAX {jax.__version__} and Python {sys.version_info.major}.{sys.version_info.minor}"
        self._saved, self._due = 0, 0.0

    def open(self, replications: int) -> Ledger:
        """What the file holds, if there is one, with room for at least `replications`."""
        ledger = self._read(replications) if self._path.exists() else Ledger(replications)
        self._saved = int(ledger.done.sum())
        if not ledger.done[:replications].all():
            require_writable(self._path)
        return ledger

    def confirm(self, ledger: Ledger, again: Block) -> None:
        """Refuse the file unless a stored replication comes out the same when it is computed again."""
        number = again.numbers[0]
        for name in sorted({*ledger.draws, *again.draws}):
            both = name in ledger.draws and name in again.draws
            if not (both and _close(ledger.draws[name][number], again.draws[name][0])):
                raise self._refusal(
                    f"another design: replication {number} now gives {again.error or f'another {name!r}'}. "
                    "The replicate reads something that has changed, or depends on more than its key."
                )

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
            "software": self._software,
            "draws": list(ledger.draws),
            "errors": errors,
        }
        arrays = {f"draws/{name}": values[rows] for name, values in ledger.draws.items()}
        write_archive(self._path, FORMAT, content, {"replication": numbers, **arrays})
        now = time.monotonic()
        self._saved, self._due = len(numbers), now + max(_LEAST_PAUSE, _WORK_FOR_EACH_SAVE * (now - start))

    def _read(self, replications: int) -> Ledger:
        content, arrays = read_archive(self._path, FORMAT)
        with reading(self._path):
            self._check_identity(content)
            numbers = arrays["replication"]
            ledger = Ledger(max(replications, int(numbers.max()) + 1))
            ledger.write(numbers, {name: arrays[f"draws/{name}"] for name in content["draws"]})
            ledger.errors = dict(content["errors"])
            ledger.done[numbers] = True
        return ledger

    def _check_identity(self, content: dict) -> None:
        differing = next((name for name, value in self._identity.items() if content[name] != value), None)
        if differing == "seed":
            high, low = content["seed"]
            raise self._refusal(f"another seed, {high << 32 | low}.")
        if differing == "design":
            cause = "another design: the replicate's code has changed, or a value that it uses."
            if content["software"] != self._software:
                cause += (
                    f" It was written with {content['software']}, not {self._software}, which may be why."
                )
            raise self._refusal(cause)
        if differing:
            stored, wanted = content[differing], self._identity[differing]
            raise self._refusal(f"another design: its {differing} is {stored}, and this run's is {wanted}.")

    def _refusal(self, cause: str) -> DataError:
        return DataError(
            f"The checkpoint {self._shown!r} belongs to {cause} The file is unchanged. Restore the earlier "
            "setup to resume it, or give another path to start afresh."
        )


def _close(stored: np.ndarray, fresh: np.ndarray) -> bool:
    """Equal but for the rounding of another machine."""
    if stored.shape != fresh.shape or stored.dtype.kind not in "fc":
        return np.array_equal(stored, fresh)
    eps = float(np.finfo(stored.dtype).eps)
    return np.allclose(stored, fresh, rtol=eps**0.5, atol=eps, equal_nan=True)
