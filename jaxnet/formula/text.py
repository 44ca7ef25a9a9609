"""The text of a formula, with the caller's variables that it names and whether it may run any Python."""

import os
import re
import sys
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd

from jaxnet.network.columns import find_column

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Formula(str):
    """A formula as it was when it was given. Only one that came from a file is not `trusted`."""

    variables: Mapping[str, Any]
    trusted: bool

    def __new__(
        cls, text: str, variables: Mapping[str, Any] | None = None, trusted: bool = True
    ) -> "Formula":
        self = super().__new__(cls, text)
        self.variables, self.trusted = dict(variables or {}), trusted
        return self

    def part(self, text: str) -> "Formula":
        """A piece of this formula."""
        return Formula(text, self.variables, self.trusted)


def bind(text: Any, columns: Iterable[Any] = ()) -> Any:
    """A string as a `Formula`, with the present value of each of the caller's variables that it names.

    The caller is the nearest code outside jaxnet. A name that is one of `columns` is left to the data.
    """
    if not isinstance(text, str) or isinstance(text, Formula):
        return text
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith((_PACKAGE, "<string>")) and frame.f_back:
        if frame.f_code.co_filename == "<string>" and frame.f_code.co_name != "__init__":  # not a dataclass's
            break
        frame = frame.f_back
    scope, columns = {} if frame is None else {**frame.f_globals, **frame.f_locals}, list(columns)
    names = [name for name in re.findall(r"(?<![\w.])([^\W\d]\w*)\b(?!\s*\()", text) if name in scope]
    values = {name: _plain(scope[name]) for name in names if find_column(name, columns) is None}
    return Formula(text, {name: value for name, value in values.items() if value is not None})


def _plain(value: Any) -> Any:
    """A number, a text or a short list of them, in Python's own types; None for anything else."""
    if isinstance(value, np.generic) or (getattr(value, "shape", None) == () and hasattr(value, "item")):
        value = value.item()
    if isinstance(value, bool | int | float | str):
        return value
    if (
        isinstance(value, list | tuple | set | frozenset | range | np.ndarray | pd.Index)
        and len(value) <= 1000
    ):
        items = [_plain(item) for item in value]
        return items if all(isinstance(item, bool | int | float | str) for item in items) else None
    return None
