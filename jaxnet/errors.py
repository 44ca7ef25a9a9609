"""Errors and warnings, and the helpers that word them."""

import difflib
import itertools
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from types import FrameType

import numpy as np


class JaxnetError(Exception):
    """Base of every error that jaxnet raises."""


class DataError(JaxnetError):
    """The data cannot be read, or cannot serve the model as they are."""


class FormulaError(JaxnetError):
    """The formula, or an option or coefficient that goes with it, does not describe a model."""


class IdentificationError(JaxnetError):
    """The data do not determine the coefficients."""


class ConvergenceError(JaxnetError):
    """An iteration stopped short of its solution."""


class Caution(str):
    """The text of a note or a warning. The wording may change between releases, and its `code` does not."""

    code: str

    def __new__(cls, text: str, code: str = "") -> "Caution":
        self = super().__new__(cls, text)
        self.code = code
        return self


class JaxnetWarning(UserWarning):
    """Something was left out, or a result needs care. Results repeat the message in `notes`."""

    @property
    def code(self) -> str:
        """The stable name of this kind of caution."""
        return getattr(self.args[0], "code", "")


def warn(message: str, code: str) -> str:
    """Warn at the user's own line of code, and return the `Caution` for a result's notes."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(JaxnetWarning(caution := Caution(message, code)), stacklevel=level)
    return caution


def listing(items: Collection[object] | np.ndarray, most: int = 5) -> str:
    """The first few items for a message, as in `'a', 'b' and 7 more`."""
    shown = ", ".join(repr(_plain(item)) for item in itertools.islice(items, most))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the closest known name, or else lists them."""
    names = [str(each) for each in known]
    close = difflib.get_close_matches(str(name), names, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    return f"Choose from {listing(names, most=20)}." if names else "There is none to choose from."


def check_choice(option: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that the option does not offer."""
    if value not in list(choices):
        raise FormulaError(f"{option}={value!r} is not available. Choose from {listing(choices, most=20)}.")


def check_count(option: str, value: object, least: int = 1) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise FormulaError(f"{option}={value!r} is not available. Give a whole number of at least {least}.")


def _plain(item: object) -> object:
    """Python's own scalars, whose repr does not mention NumPy."""
    if isinstance(item, tuple):
        return tuple(_plain(part) for part in item)
    return item.item() if isinstance(item, np.generic) else item
