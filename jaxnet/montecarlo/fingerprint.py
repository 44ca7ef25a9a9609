"""Digests that tell one design from another, and are the same in every process.

A traced replicate is known by its operations and constants, so names, comments and the way that a value
reaches it do not count. Any other is known by its bytecode and by every value that it can reach.
"""

import dataclasses
import dis
import functools
import hashlib
import inspect
import os
import re
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.extend import core

from jaxnet.numerics.tracing import Program

_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")
_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_LIBRARIES = (sysconfig.get_path("stdlib") + os.sep, _PACKAGE + os.sep)


def program_digest(program: Program) -> str:
    """The operations, the shapes and the names of the outputs, but not the values of the shared arrays."""
    return _hash([_Operations().of(program.jaxpr), str(jax.tree.structure(program.output))])


def value_digest(value: object) -> str:
    """Any value, by content. A function's content is its code, its closure and the globals that it reads."""
    return _Values().of(value)


class _Operations:
    def __init__(self) -> None:
        self._known: dict[core.Jaxpr, str] = {}

    def of(self, jaxpr: core.Jaxpr) -> str:
        if jaxpr not in self._known:
            self._known[jaxpr] = _hash(self._lines(jaxpr))
        return self._known[jaxpr]

    def _lines(self, jaxpr: core.Jaxpr) -> Iterator[str]:
        numbers: dict[core.Var, int] = {}

        def atoms(some: Iterable) -> str:
            return " ".join(
                f"{_array(np.asarray(atom.val))}:{atom.aval}"
                if isinstance(atom, core.Literal)
                else f"{numbers.setdefault(atom, len(numbers))}:{atom.aval}"
                for atom in some
            )

        yield from (atoms(jaxpr.constvars), atoms(jaxpr.invars))
        for eqn in jaxpr.eqns:
            yield from (eqn.primitive.name, atoms(eqn.invars), atoms(eqn.outvars))
            for name, value in sorted(eqn.params.items()):
                if name == "callback":
                    # One that returns nothing cannot change the draws. A library's may hold a call stack.
                    function = getattr(value, "callback_func", value)
                    if eqn.outvars and not (inspect.isfunction(function) and _is_library(function)):
                        yield value_digest(function)
                elif name != "name":
                    yield f"{name}={self._parameter(value)}"
        yield atoms(jaxpr.outvars)

    def _parameter(self, value: Any) -> str:
        match value:
            case core.Jaxpr():
                return self.of(value)
            case core.ClosedJaxpr():
                return self.of(value.jaxpr) + value_digest(list(value.consts))
            case tuple() | list():
                return _hash(map(self._parameter, value))
            case set() | frozenset():
                return _hash(sorted(map(self._parameter, value)))
            case np.ndarray() | jax.Array():
                return value_digest(value)
        if hasattr(value, "call_wrapped"):  # a rule for derivatives, none of which remain to be taken
            return ""
        return _ADDRESS.sub("", repr(value))


class _Values:
    def __init__(self) -> None:
        # Each value is kept with its digest, so that no other can take its id.
        self._known: dict[int, tuple[object, str]] = {}

    def of(self, value: Any) -> str:
        if value is None or type(value) in (bool, int, float, complex, str, bytes):
            return repr(value)
        if id(value) not in self._known:
            self._known[id(value)] = (value, "itself")
            self._known[id(value)] = (value, _hash(self._parts(value)))
        return self._known[id(value)][1]

    def _parts(self, value: Any) -> list[str]:
        match value:
            case jax.Array() if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
                return [str(value.dtype), self.of(jax.random.key_data(value))]
            case np.ndarray() | np.generic() | jax.Array() if not isinstance(value, np.ma.MaskedArray):
                array = np.asarray(value)
                return [self.of(array.tolist()) if array.dtype.hasobject else _array(array)]
            case set() | frozenset():
                return sorted(map(self.of, value))
        return [self.of(part) for part in _contents(value)]


def _contents(value: Any) -> list:
    """The simpler values that make up this one."""
    match value:
        case tuple() | list():
            return [type(value).__name__, *value]
        case Mapping():
            return ["mapping", *value.keys(), *value.values()]
        case pd.DataFrame():
            return [value.columns, value.index, *(column.array for _, column in value.items())]
        case pd.Series():
            return [value.name, value.index, value.array]
        case pd.Index():
            return [list(value.names), str(value.dtype), value.to_numpy()]
        case pd.Categorical():
            return [value.categories, value.codes, value.ordered]
        case pd.api.extensions.ExtensionArray():
            return [str(value.dtype), value.to_numpy()]
        case functools.partial():
            return [value.func, value.args, value.keywords]
        case types.MethodType():
            return [value.__func__, value.__self__]
        case types.FunctionType():
            return _function(value)
        case types.CodeType():
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        case types.ModuleType():
            return [value.__name__]
        case property():
            return [value.fget]
        case functools.cached_property():
            return [value.func]
        case type():
            return _class(value)
    if dataclasses.is_dataclass(value):
        return [type(value), *(getattr(value, field.name, None) for field in dataclasses.fields(value))]
    if callable(value) and hasattr(value, "__wrapped__"):  # jit, lru_cache and the like
        return [value.__wrapped__]
    return [type(value), *_state(value)]


def _function(function: types.FunctionType) -> list:
    held: list = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            held.append(cell.cell_contents)
        except ValueError:  # not yet assigned
            held.append(None)
    if _is_library(function):
        return [function.__module__, function.__qualname__, *held]
    steps = list(_instructions(function.__code__))
    names = dict.fromkeys(step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    held += [function.__globals__.get(name) for name in names]
    attributes = dict.fromkeys(step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD"))
    # What is read from the user's own modules, as in `settings.N`. The list grows to reach submodules.
    modules = set()
    for module in held:
        if isinstance(module, types.ModuleType) and not _is_library(module) and module not in modules:
            modules.add(module)
            held.extend(vars(module)[name] for name in attributes if name in vars(module))
    return [function.__code__, *held]


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        yield step
        if isinstance(step.argval, types.CodeType):
            yield from _instructions(step.argval)


def _class(kind: type) -> list:
    if _is_library(kind):
        return [kind.__module__, kind.__qualname__]
    members = {
        name: member
        for name, member in vars(kind).items()
        if inspect.isfunction(member) or not name.startswith(("__", "_abc_"))
    }
    return [kind.__qualname__, members, *kind.__bases__]


def _state(value: object) -> list:
    """What a copy of the object would be made from, less whatever it has only cached."""
    try:
        recipe: Any = value.__reduce_ex__(4)
    except Exception:  # an open file, a lock or a connection: it is no part of a design
        return []
    if isinstance(recipe, str):
        return [recipe]
    parts: list = [*recipe, None]
    _, arguments, state, *items = parts
    if isinstance(state, dict):
        cached = functools.cached_property
        state = {
            name: each
            for name, each in state.items()
            if not isinstance(getattr(type(value), str(name), None), cached)
        }
    return [arguments, state, *(list(each) for each in items if isinstance(each, Iterator))]


def _is_library(thing: Any) -> bool:
    """Whether a function, class or module is installed code, which is known by its name alone."""
    if isinstance(thing, types.FunctionType):
        file = thing.__code__.co_filename
    else:
        name = thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__
        file = getattr(sys.modules.get(name), "__file__", None) or ""
        if not file:  # built into Python, or typed at a prompt
            return name.partition(".")[0] in sys.stdlib_module_names
    return file.startswith((*_LIBRARIES, "<frozen")) or "site-packages" in file or "dist-packages" in file


def _array(array: np.ndarray) -> str:
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _hash(parts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(parts).encode(errors="backslashreplace")).hexdigest()
