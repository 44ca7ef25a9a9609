"""Save a result to one file, and open it again in this release or any later one."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from jaxnet.errors import DataError, FormulaError, suggestion
from jaxnet.network import Network
from jaxnet.results.storage.archive import Format, PathLike, read_archive, reading, write_archive
from jaxnet.results.storage.encoding import Decoder, Encoder, NewerRelease
from jaxnet.results.storage.kinds import kind_of

FORMAT = Format("result", version=1, compressed=True)


def save(result: Any, path: PathLike) -> None:
    """Write a fit, a posterior, or a Monte Carlo run or report, with the data that it holds.

    The file holds no pickle. An earlier file at `path` is replaced only once the new one is complete.
    """
    name = type(result).__name__
    if not (kind_of(type(result)) or type(result) is Network):
        raise DataError(f"Cannot save a {name}. Give one of jaxnet's own results, and then the path.")
    encoder = Encoder()
    encoded = encoder.encode(result, name)
    write_archive(path, FORMAT, {"result": encoded, "networks": encoder.networks}, encoder.arrays)


def load(path: PathLike, *, statistics: Mapping[str, Callable] | None = None, trusted: bool = False) -> Any:
    """Open a saved result. No code from the file is run, now or by any of its methods.

    Args:
        path: A file written by a result's `save`.
        statistics: Your own network statistics by name, if the fit used any: a file keeps only their names.
            Without them the estimates still open, and the fit's `statistics` maps each name to None.
        trusted: Let methods such as `predict` evaluate a formula that goes beyond the allowed syntax. Such a formula
            can call any function of NumPy, so give this only for your own files.
    """
    supplied = {} if statistics is None else statistics
    if not (isinstance(supplied, Mapping) and all(map(callable, supplied.values()))):
        raise FormulaError("statistics= takes your functions by name, as the fit did: {'name': function}.")
    content, arrays = read_archive(path, FORMAT)
    try:
        with reading(path):
            decoder = Decoder(arrays, content["networks"], supplied, trusted is True)
            result = decoder.decode(content["result"])
    except NewerRelease as unknown:
        raise DataError(
            f"{os.fspath(path)!r} holds {unknown}, which this release does not know. Upgrade jaxnet."
        ) from None
    except ModuleNotFoundError as error:
        raise DataError(f"Opening {os.fspath(path)!r} needs the package {error.name}. Install it.") from error
    # A whole library of statistics may be given, so a spare name is a slip only while another is lacking.
    lacking, spare = decoder.functions - set(supplied), set(supplied) - decoder.functions
    if lacking and spare:
        name = min(spare)
        raise FormulaError(f"The saved fit has no statistic {name!r}. {suggestion(name, sorted(lacking))}")
    return result
