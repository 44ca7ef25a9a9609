"""From the bytes of a file to its text."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import unicodedata
import zipfile
from collections.abc import Callable
from pathlib import Path

from jaxnet.errors import DataError, warn
from jaxnet.network.io.files.file import File
from jaxnet.runtime.limits import require_memory

_OPENERS: dict[str, Callable] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
PACKED = (*_OPENERS, ".zip")
_COPIES = 8  # of a file's bytes that reading it holds at once, at the least
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",  # before UTF-16, whose mark begins one of these
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}


def read_text(file: File) -> tuple[str, list[str]]:
    """The file's text, with one kind of line end and one form of each accent, and a note on any guess."""
    text, notes = _decode(read_bytes(file), file)
    if "\0" in text:
        raise DataError(
            f"{file} is not text. Save it as CSV, Excel, Stata or Parquet, with that file ending."
        )
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\u200b", ""))
    if "\r" in text:
        text = (
            re.sub("\r+\n|\r", "\n", text)
            if "\r\r" in text
            else text.replace("\r\n", "\n").replace("\r", "\n")
        )
    return text.removesuffix("\x1a"), notes  # the end-of-file mark of DOS


def read_bytes(file: File) -> bytes:
    """The file's content, unpacked. One that would pass the memory limit is refused before it is."""
    if file.suffix == ".zip":
        with zipfile.ZipFile(file.location) as archive:
            member = _member(archive, file)
            require_room(member.file_size, file)
            return archive.read(member)
    if file.suffix not in _OPENERS:
        require_room(file.location.stat().st_size, file)
        return file.location.read_bytes()
    if file.suffix == ".gz" and file.location.stat().st_size > 18:
        with file.location.open("rb") as packed:
            packed.seek(-4, os.SEEK_END)
            stated = int.from_bytes(
                packed.read(), "little"
            )  # modulo 2^32, and noise if the file is cut short
        if stated <= 1100 * file.location.stat().st_size:
            require_room(stated, file)
    parts: list[bytes] = []
    with _OPENERS[file.suffix](file.location) as stream:
        while part := stream.read(2**20):
            parts.append(part)
            require_room(2**20 * (len(parts) - 1) + len(part), file)
    return b"".join(parts)


def require_room(size: int, file: File) -> None:
    """Refuse a file of this many bytes, once unpacked, if reading it would pass the memory limit."""
    require_memory(
        _COPIES * size, f"Reading {file}", "Split it, or keep only the rows and columns that you need."
    )


def inner_suffix(file: File) -> str:
    """The ending of the file, or of the one that is packed in it."""
    if file.suffix == ".zip":
        with zipfile.ZipFile(file.location) as archive:
            return Path(_member(archive, file).filename).suffix.lower()
    return Path(file.location.stem).suffix.lower() if file.suffix in PACKED else file.suffix


def _member(archive: zipfile.ZipFile, file: File) -> zipfile.ZipInfo:
    members = {
        each.filename: each
        for each in archive.infolist()
        if not each.is_dir()
        and not each.filename.startswith("__MACOSX/")
        and not Path(each.filename).name.startswith(".")
    }
    return members[file.choose(list(members), "files")]


def _decode(content: bytes, file: File) -> tuple[str, list[str]]:
    stated = file.encoding or _evident_encoding(content)
    remedy = f"Save it as UTF-8, or give its encoding, as in {file.remedy('encoding=' + repr('cp1250'))}."
    try:
        return content.decode(stated or "utf-8"), []
    except LookupError:
        raise DataError(f"The encoding {stated!r} is unknown. {remedy}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        problem = f"Line {line} of {file} is not {stated or 'UTF-8'}"
        if stated:
            raise DataError(f"{problem}. {remedy}") from None

    # No code page can be told from a few names. The commonest is tried, and the user is shown the result.
    try:
        text = content.decode("cp1252")
    except UnicodeDecodeError:
        raise DataError(f"{problem}. {remedy}") from None
    if "\0" in text:
        return text, []
    example = text.split("\n")[line - 1].strip()[:60]
    return text, [
        warn(
            f"{problem}, and was read as Windows-1252: {example!r}. Is that wrong? {remedy}",
            "guessed-encoding",
        )
    ]


def _evident_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or UTF-16 if zero bytes fill every other place."""
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(marks):
            return encoding
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > min(len(content), 400) / 8 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
