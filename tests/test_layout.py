"""A folder imports only from the layers below it."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxnet

PACKAGE = Path(jaxnet.__file__).parent
LAYERS = [
    "errors",
    "lazy",
    "limits",
    "numerics",
    "network",
    "terms",
    "results",
    "montecarlo",
    "dyadic",
    "peers",
    "games",
    "stability",
    "meetings",
    "datasets",
    "studies",
    "cli",
]


def imports_of(layer):
    for file in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_module_has_a_layer():
    modules = {path.stem for path in PACKAGE.iterdir() if not path.name.startswith(("_", "py.typed"))}
    assert modules <= set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_only_go_down(layer):
    used = {name.split(".")[1] for name in imports_of(layer) if name.startswith("jaxnet.")}
    assert used - {"__version__"} <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize(("layer", "banned"), [("network", "jax"), ("numerics", "pandas")])
def test_low_layers_stay_apart(layer, banned):
    assert banned not in {name.split(".")[0] for name in imports_of(layer)}


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxnet
jaxnet.games.fit
assert before.items() <= dict(jax.config.values).items()
assert not {"matplotlib", "numpyro", "networkx", "dask", "arviz"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
