"""The container of saved results and checkpoints: a zip file of one JSON manifest and NumPy arrays.

It holds no pickle, so opening one runs no code, and `numpy.load` reads it as an `.npz` file.
"""

import contextlib
import json
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from jaxnet.errors import DataError
from jaxnet.runtime.limits import require_memory

PathLike = str | os.PathLike[str]

_MANIFEST = "manifest.json"
_PREFIX = "jaxnet "


class Format(NamedTuple):
    """What an archive is for, and the newest version of its layout."""

    name: str
    version: int
    compressed: bool


def write_archive(path: PathLike, form: Format, content: Any, arrays: Mapping[str, np.ndarray]) -> None:
    """Write JSON `content` and `arrays`. However this ends, `path` is the whole old file or the whole new one."""
    from jaxnet import __version__

    header = {"format": _PREFIX + form.name, "version": form.version, "jaxnet": __version__}
    manifest = json.dumps({**header, "content": content}, allow_nan=False, separators=(",", ":"))
    method = zipfile.ZIP_DEFLATED if form.compressed else zipfile.ZIP_STORED
    with _replacing(path) as file, zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        with archive.open(_MANIFEST, "w", force_zip64=True) as member:
            member.write(manifest.encode())
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: PathLike, form: Format) -> tuple[Any, dict[str, np.ndarray]]:
    """The content and the arrays, once the format, the version and every checksum have been checked."""
    shown = os.fspath(path)
    foreign = DataError(f"{shown!r} is not a jaxnet {form.name} file. Check the path.")
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise DataError(f"Cannot open {shown!r}: {error.strerror}. Check the path.") from None
    with file:
        start = file.read(64)
        if not start.startswith(b"PK") or (_MANIFEST.encode() not in start and not zipfile.is_zipfile(file)):
            raise foreign
        with reading(path), zipfile.ZipFile(file) as archive:
            if _MANIFEST not in archive.namelist():
                raise foreign
            size = sum(member.file_size for member in archive.infolist())
            require_memory(size, f"Opening {shown!r}", "If it should be smaller, the file is damaged.")
            manifest = json.loads(archive.read(_MANIFEST))
            if not (isinstance(manifest, dict) and str(manifest.get("format")).startswith(_PREFIX)):
                raise foreign
            _check_format(shown, manifest, form)
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            return manifest["content"], {name[:-4]: _read_array(archive, name) for name in names}


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Report whatever goes wrong while an archive is taken apart as damage to the file."""
    try:
        yield
    except (
        ArithmeticError,
        AttributeError,
        EOFError,
        LookupError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise DataError(
            f"{os.fspath(path)!r} is damaged or incomplete ({type(error).__name__}: {error}). "
            "Copy it again from its source, or compute it again under another name."
        ) from error


def require_writable(path: PathLike) -> None:
    """Refuse now a place that `write_archive` would refuse later."""
    with _temporary_beside(path):
        pass


def _check_format(shown: str, manifest: dict, form: Format) -> None:
    if manifest["format"] != _PREFIX + form.name:
        raise DataError(
            f"{shown!r} is a {manifest['format']} file, not a {form.name} file. jn.load opens results, and "
            "jn.montecarlo.run resumes checkpoints."
        )
    if manifest["version"] > form.version:
        raise DataError(
            f"{shown!r} has format version {manifest['version']}, from jaxnet {manifest.get('jaxnet')}, and "
            f"this release reads versions up to {form.version}. Upgrade jaxnet."
        )


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # A checksum is tested at the end of its member, and NumPy would believe a damaged header before then.
    with archive.open(name) as member:
        while member.read(2**20):
            pass
    with archive.open(name) as member:
        return np.lib.format.read_array(member, allow_pickle=False)


@contextlib.contextmanager
def _replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` once it is complete and on the disk."""
    with _temporary_beside(path) as (target, temporary):
        with temporary.open("wb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)


@contextlib.contextmanager
def _temporary_beside(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """The real place of `path`, and an empty file in its folder: a rename is atomic only within one disk."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise DataError(f"Cannot write {os.fspath(path)!r}: it is a folder or a device. Give a file name.")
    temporary = target.with_name(f".{target.name[:50]}.{secrets.token_hex(6)}.tmp")
    try:
        temporary.touch(exist_ok=False)
        try:
            yield target, temporary
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(
            f"Cannot write {os.fspath(path)!r}: {error.strerror}. Choose a folder that exists and has room. "
            "Any earlier file of that name is unchanged."
        ) from error
