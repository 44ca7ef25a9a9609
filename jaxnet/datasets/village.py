"""The real village of Nyakatoke, from its original files."""

import hashlib
import io
import os
import tempfile
from http.client import HTTPException
from pathlib import Path
from urllib.parse import quote
from urllib.request import urlopen

import pandas as pd

from jaxnet.errors import DataError, warn
from jaxnet.network import Network, read_network
from jaxnet.runtime.cache import cache_folder

_SOURCE = (
    "https://raw.githubusercontent.com/bryangraham/short_courses/"
    "894b5569fd626b7f7d71a919b62f417590dedb5d/St_Gallen/2016/Data/Nyakatoke/"
)
_DIGESTS = {
    "Nyakatoke directed.dta": "bdc17c76f8af8ce390567b7c95fb3bd5d1083e1c5589674849fe67b65bf2df23",
    "Nyakatoke dyadic.dta": "acff08831a32b14bb9ce6a282bc24a835dff71b42540b56d030d729070445936",
}
_LARGEST = 2**20  # bytes; both files are smaller
_ACRE, _WEALTH_UNIT = 300_000, 100_000  # in Tanzanian shillings


def nyakatoke(folder: str | os.PathLike[str] | None = None) -> Network:
    """Who relies on whom among the 119 households of a Tanzanian village, as collected by Joachim De Weerdt.

    The 490 undirected links are those that either side reported. See De Weerdt (2004).

    | of | column | holds |
    |---|---|---|
    | nodes | `religion`, `clan` | categories; clans have numbers |
    | nodes | `wealth` | land at 300,000 shillings an acre, plus livestock, in units of 100,000 shillings |
    | pairs | `family`, `blood_bond` | 1 for any blood relation; 1 for parents, children and siblings |
    | pairs | `distance_km` | missing for 351 pairs |

    Args:
        folder: Where `Nyakatoke directed.dta` and `Nyakatoke dyadic.dta` are. By default they are downloaded once,
            from Bryan Graham's course material on GitHub, and kept under `$JAXNET_CACHE`.
    """
    reports, pairs = (
        pd.read_stata(io.BytesIO(_kept(name) if folder is None else _given(Path(folder).expanduser() / name)))
        for name in _DIGESTS
    )
    ends = {"hh1": "source", "hh2": "target"}
    nodes = pd.concat(
        pd.DataFrame(
            {
                "id": pairs[f"hh{end}"].astype(int),
                "religion": pairs[f"religion{end}"].astype(str),
                "clan": pairs[f"clan{end}"].astype(int),
                "wealth": (_ACRE * pairs[f"land{end}"].astype(float) + pairs[f"livestock{end}"])
                / _WEALTH_UNIT,
            }
        )
        for end in (1, 2)
    )
    dyads = pairs[list(ends)].astype(int).rename(columns=ends)
    dyads["family"] = (pairs["kinship"] != "no blood relation").astype(int)
    dyads["blood_bond"] = (pairs["kinship"] == "sibling, child, parent").astype(int)
    dyads["distance_km"] = pairs["distance"].astype(float) / 1000
    edges = reports[list(ends)].astype(int).rename(columns=ends)
    return read_network(edges, nodes.drop_duplicates("id").sort_values("id"), dyads, directed=False)


def _is_original(name: str, content: bytes) -> bool:
    return hashlib.sha256(content).hexdigest() == _DIGESTS[name]


def _how_to_fetch() -> str:
    return (
        f"Fetch {' and '.join(_SOURCE + quote(name) for name in _DIGESTS)}, and give their folder as folder=."
    )


def _given(path: Path) -> bytes:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {os.fspath(path)!r}: {error.strerror}. {_how_to_fetch()}") from None
    if not _is_original(path.name, content):
        raise DataError(f"{os.fspath(path)!r} differs from the original file. {_how_to_fetch()}")
    return content


def _kept(name: str) -> bytes:
    """From the cache, which gets the file if it lacks a sound copy."""
    path = cache_folder("nyakatoke") / name
    if path.is_file() and _is_original(name, content := path.read_bytes()):
        return content
    try:
        with urlopen(_SOURCE + quote(name), timeout=30) as response:
            content = response.read(_LARGEST)
    except (OSError, HTTPException) as error:
        raise DataError(f"Cannot download {name!r}: {error}. {_how_to_fetch()}") from None
    if not _is_original(name, content):
        raise DataError(f"The download of {name!r} differs from the original file. {_how_to_fetch()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as partial:
            partial.write(content)
        os.replace(partial.name, path)
    except OSError as error:
        warn(
            f"{name!r} cannot be kept in {os.fspath(path.parent)!r}: {error.strerror}. Set JAXNET_CACHE.",
            "cache-unwritable",
        )
    return content
