"""Record what a release offers: `python -m tests.release.record COMMIT`, in a checkout of that commit.

The folder `COMMIT` gets the public names with their arguments and defaults, the command line's flags, and some
Monte Carlo checkpoints. Saved results are in `tests/results/stored`.
"""

import dataclasses
import inspect
import json
import re
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from jax.tree_util import Partial

import jaxnet as jn
from tests.montecarlo.designs import sample_mean, shifted, unlucky

FOLDER = Path(__file__).parent


def _run(replicate, **options):
    return lambda **given: jn.montecarlo.run(replicate, **options, **given)


# Each takes `replications`, `seed` and `checkpoint`.
CHECKPOINTS = {
    "traced": _run(Partial(shifted, np.float64(0))),
    "normal": _run(sample_mean),
    "untraced": _run(unlucky, vectorize=False),
    "link-game": lambda **given: jn.studies.link_game(200, **given),
    "link-game-triangles": lambda **given: jn.studies.link_game(60, design="comola-dekel", **given),
    "degree-heterogeneity": lambda **given: jn.studies.degree_heterogeneity(30, **given),
    "activities": lambda **given: jn.studies.activities(300, **given),
    "risk-sharing": lambda **given: jn.studies.risk_sharing(20, **given),
    "school": lambda **given: jn.studies.school(
        8, fit={"options": jn.meetings.Sampling(chains=2, warmup=100, draws=200)}, **given
    ),
}
STORED = 8


def parameters(function):
    """Each argument's name and kind, and whether it may be left out."""
    listed = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, each.default is not each.empty] for each in listed]


def defaults(function):
    """The default of each argument that has one, as text."""
    listed = inspect.signature(function).parameters.values()
    given = {each.name: repr(each.default) for each in listed if each.default is not each.empty}
    return {name: re.sub(r" at 0x\w+", "", text) for name, text in given.items()}


def interface(owner=jn, prefix="", describe=parameters):
    """Every public name, with a description of the arguments of those that can be called."""
    found = {}
    for name in owner.__all__:
        value = getattr(owner, name)
        if inspect.ismodule(value):
            found |= {prefix + name: None, **interface(value, f"{prefix}{name}.", describe)}
        elif inspect.isclass(value) and issubclass(value, BaseException):
            found[prefix + name] = None
        else:
            found[prefix + name] = describe(value)
            found |= _members(value, f"{prefix}{name}.", describe) if inspect.isclass(value) else {}
    return found


def _members(cls, prefix, describe):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    ours = [name for base in cls.__mro__ if base.__module__.startswith("jaxnet") for name in vars(base)]
    members = {name: getattr(cls, name, None) for name in [*fields, *ours] if not name.startswith("_")}
    return {
        prefix + name: describe(member) if inspect.isfunction(member) or inspect.ismethod(member) else None
        for name, member in members.items()
    }


def _flags(command):
    shown = subprocess.check_output([sys.executable, "-m", "jaxnet", command, "--help"], text=True)
    return sorted(set(re.findall(r"--[a-z-]+", shown)))


def _write(path, content):
    lines = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(content.items())]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def main(commit):
    (folder := FOLDER / commit).mkdir()
    _write(folder / "interface.json", interface())
    _write(
        folder / "defaults.json", {name: each for name, each in interface(describe=defaults).items() if each}
    )
    (folder / "flags.json").write_text(json.dumps({name: _flags(name) for name in ("demo", "fit")}) + "\n")
    for name, study in CHECKPOINTS.items():
        study(replications=STORED, seed=1, checkpoint=folder / f"{name}.npz")


if __name__ == "__main__":
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=jn.JaxnetWarning):
        main(sys.argv[1])
