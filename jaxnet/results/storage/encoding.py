"""Any plain data as JSON and a few arrays, and back.

None, truth values, integers, finite floats, text and lists stand for themselves. Every other value is a JSON
object with one entry, from the name of its kind to its content.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxnet.errors import DataError
from jaxnet.formula.text import Formula
from jaxnet.network import Network
from jaxnet.results.storage.kinds import KINDS, class_of, kind_of
from jaxnet.results.storage.layouts import LAYOUTS
from jaxnet.results.storage.scalars import SCALARS

_SCALAR_NAMES = {scalar.type: name for name, scalar in SCALARS.items()}
_COLLECTIONS: dict[str, type] = {"tuple": tuple, "set": set, "frozenset": frozenset}
_AS_THEY_ARE = (type(None), bool, int, str)


class NewerRelease(Exception):
    """The file holds a kind or a field that this release does not know."""


class Encoder:
    """Turns values into JSON, and collects the `arrays` and `networks` that the JSON refers to by number."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.networks: list = []
        self._numbers: dict[Network, int] = {}

    def encode(self, value: Any, where: str) -> Any:
        """`where` names the value, should it have to be refused."""
        kind = type(value)
        if kind in _AS_THEY_ARE or (kind is float and math.isfinite(value)):
            return value
        try:
            return self._encode(value, where)
        except TypeError as error:
            raise DataError(
                f"Cannot save {where}: it holds {error}, and only plain data and jaxnet's own results are "
                "stored. Convert it to numbers or text, or leave it out."
            ) from error

    def _encode(self, value: Any, where: str) -> Any:
        kind = type(value)
        if kind is Formula:
            parts = {"text": str(value), "variables": self.encode(value.variables, where)}
            return {"Formula": parts} if value.variables else str(value)
        if kind is list:
            return [self.encode(item, where) for item in value]
        if kind in _COLLECTIONS.values():
            return {kind.__name__: self._encode(list(value), where)}
        if name := _SCALAR_NAMES.get(kind):
            return {name: SCALARS[name].write(value)}
        if name := kind_of(kind):
            return {name: {field: self._field(value, field, where) for field in field_names(kind)}}
        if isinstance(value, Mapping):
            pairs = [
                [self.encode(key, where), self.encode(each, f"{where}[{key!r}]")]
                for key, each in value.items()
            ]
            return {"dict": pairs}
        if isinstance(value, np.generic):
            return {"number": self._store(np.asarray(value))}
        if kind is np.ndarray or (isinstance(value, jax.Array) and not _is_key(value)):
            return self._array(np.asarray(value), where)
        if kind is Network:  # a result and its first stage often share one, which is stored once
            if value not in self._numbers:
                self.networks.append(self._by_layout(value, where))
                self._numbers[value] = len(self.networks) - 1
            return {"network": self._numbers[value]}
        return self._by_layout(value, where)

    def _field(self, owner: Any, field: str, where: str) -> Any:
        value = getattr(owner, field)
        named = field == "statistics" and isinstance(value, Mapping)
        if named and all(each is None or callable(each) for each in value.values()):
            return {"functions": self.encode(list(value), where)}
        return self.encode(value, f"{where}.{field}")

    def _array(self, array: np.ndarray, where: str) -> dict:
        if array.dtype == object:
            return {"objects": {"shape": list(array.shape), "items": self._encode(list(array.flat), where)}}
        return {"array": self._store(array)}

    def _store(self, array: np.ndarray) -> str:
        if array.dtype.kind not in "biufcmMSU":
            raise TypeError(f"an array of {array.dtype}")
        self.arrays[name := str(len(self.arrays))] = array
        return name

    def _by_layout(self, value: Any, where: str) -> dict:
        for name, layout in LAYOUTS.items():
            if isinstance(value, layout.type):
                parts = layout.split(value).items()
                inside = name == "Network"  # the parts of pandas objects would mean nothing in a message
                return {
                    name: {
                        part: self.encode(each, f"{where}.{part}" if inside else where)
                        for part, each in parts
                    }
                }
        raise TypeError(f"a value of type {type(value).__name__}")


class Decoder:
    """Turns JSON back into values. `functions` records the names of the user's functions that it met."""

    def __init__(
        self,
        arrays: Mapping[str, np.ndarray],
        networks: list,
        supplied: Mapping[str, Callable],
        trusted: bool = False,
    ) -> None:
        self._arrays, self._supplied, self._trusted = arrays, supplied, trusted
        self.functions: set[str] = set()
        self._networks = [self.decode(network) for network in networks]

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        [(kind, content)] = node.items()
        match kind:
            case "array":
                return self._arrays[content]
            case "number":
                return self._arrays[content][()]
            case "objects":
                return np.fromiter(self.decode(content["items"]), dtype=object).reshape(content["shape"])
            case "dict":
                return dict(self.decode(content))
            case "Formula":
                return Formula(content["text"], self.decode(content["variables"]), self._trusted)
            case "network":
                return self._networks[content]
            case "functions":
                self.functions.update(content)
                return {name: self._supplied.get(name) for name in content}
        if kind in _COLLECTIONS:
            return _COLLECTIONS[kind](self.decode(content))
        if kind in SCALARS:
            return SCALARS[kind].read(content)
        if kind in LAYOUTS:
            return LAYOUTS[kind].join(**self._parts(content))
        if kind not in KINDS:
            raise NewerRelease(f"a {kind!r}")
        cls = class_of(kind)
        if unknown := sorted(set(content) - set(field_names(cls))):
            raise NewerRelease(f"a {kind!r} with the field {unknown[0]!r}")
        parts = self._parts(content)
        # Every text of a model is a formula, and so are a fit's fields that are named so.
        formulas = [name for name in parts if kind.endswith("Model") or name.startswith("formula")]
        plan = parts.get("_plan") or {}
        for name in getattr(cls, "_formula_options", ()):
            if isinstance(plan.get(name), str | tuple | list):
                plan[name] = self._marked(plan[name])
        return cls(**parts | {name: self._marked(parts[name]) for name in formulas})

    def _marked(self, value: Any) -> Any:
        """A field's texts as formulas that came from a file, and that name none of the caller's variables."""
        if isinstance(value, str):
            return value if isinstance(value, Formula) else Formula(str(value), trusted=self._trusted)
        if isinstance(value, tuple | list):
            return type(value)(map(self._marked, value))
        if value is None or isinstance(value, bool | int | float):
            return value
        raise TypeError(f"a formula is a {type(value).__name__}")

    def _parts(self, content: dict) -> dict:
        return {name: self.decode(part) for name, part in content.items()}


def field_names(cls: Any) -> list[str]:
    """What it takes to build a dataclass or a named tuple."""
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls) if field.init]
    return list(cls._fields)


def _is_key(array: jax.Array) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
