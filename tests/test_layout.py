"""The four rules of the layout, as docs/architecture.md states them."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxnet
from jaxnet.statistics.catalogue import built_in

PACKAGE = Path(jaxnet.__file__).parent
FAMILIES = ["dyadic", "games", "stability", "meetings", "peers", "ergm"]
LAYERS = [
    *("errors", "lazy", "runtime", "numerics", "network", "statistics", "formula", "inference", "results"),
    *("links", "montecarlo", *FAMILIES, "datasets", "studies", "cli"),
]
TREES = {
    ".".join(file.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        file.read_bytes()
    )
    for file in PACKAGE.rglob("*.py")
    if not file.name.startswith("__") or file.parent != PACKAGE
}


def imported(module):
    """Every dotted name that a module imports, wherever it does."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def ours(module):
    names = [name.removeprefix("jaxnet.") for name in imported(module) if name.startswith("jaxnet.")]
    return {name if name in TREES else name.rpartition(".")[0] for name in names} - {""}


def inside(folder):
    return [module for module in TREES if f"{module}.".startswith(f"{folder}.")]


def test_imports_only_go_down():
    def rank(module):
        return LAYERS.index(module.split(".")[0])

    assert [(module, used) for module in TREES for used in ours(module) if rank(used) > rank(module)] == []


def test_imports_form_no_circle():
    graph = {module: ours(module) - {module} for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


@pytest.mark.parametrize("family", FAMILIES)
def test_no_family_reaches_into_another(family):
    used = {name for module in inside(family) for name in ours(module) if name.split(".")[0] in FAMILIES}
    assert used - set(inside(family)) <= ({"dyadic"} if family == "stability" else set())


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_has_the_same_files(family):
    names = ("fitting", "specification", "checks", "results", "simulation", "kernels")
    assert [name for name in names if f"{family}.{name}" not in TREES] == []


@pytest.mark.parametrize("family", FAMILIES)
def test_kernels_know_nothing_of_tables_networks_or_fronts(family):
    # The package's own file also offers users a few calls that prepare the kernels' arrays.
    for module in inside(f"{family}.kernels"):
        if module != f"{family}.kernels":
            assert not [name for name in imported(module) if name.startswith(("pandas", "jaxnet.network"))], (
                module
            )
            assert not ours(module) & (set(inside(family)) - set(inside(f"{family}.kernels"))), module


def test_only_its_own_folder_touches_the_inside_of_a_network():
    members = [*dir(jaxnet.Network), *jaxnet.Network.__dataclass_fields__]
    private = {name for name in members if re.match("_[a-z]", name)}
    for module in set(TREES) - set(inside("network")):
        for node in ast.walk(TREES[module]):
            match node:
                case ast.Attribute(value=owner, attr=name) if ast.unparse(owner) != "self":
                    assert name not in private, f"{module}: {ast.unparse(node)}"
                case ast.Call(func=ast.Name("replace") | ast.Attribute(ast.Name("dataclasses"), "replace")):
                    fields = {keyword.arg for keyword in node.keywords}
                    assert not fields & {"nodes", *private}, f"{module}: {ast.unparse(node)}"
                    assert not re.search(r"\b(net|network|wave)$", ast.unparse(node.args[0])), module
                case ast.keyword(arg=name):
                    assert name not in private, f"{module}: {name}="


def test_a_statistic_is_one_class_in_one_file():
    files = {module.split(".")[1] for module in inside("statistics") if "." in module}
    assert files - {"base", "catalogue", "custom", "forms"} == set(built_in())
    for name in built_in():
        assert sum(isinstance(node, ast.ClassDef) for node in TREES[f"statistics.{name}"].body) == 1


@pytest.mark.parametrize(
    ("layer", "banned"), [("network", "jax"), ("numerics", "pandas"), ("runtime", "pandas")]
)
def test_low_layers_stay_apart(layer, banned):
    assert banned not in {name.split(".")[0] for module in inside(layer) for name in imported(module)}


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


def test_every_warning_has_a_code():
    calls = [node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.Call)]
    codes = [node.args[1] for node in calls if ast.unparse(node.func) == "warn"]
    written = [code.value for code in codes if isinstance(code, ast.Constant)]
    assert (
        len(written) > 100 and [code for code in written if not re.fullmatch("[a-z]+(-[a-z]+)*", code)] == []
    )


def test_benchmarks_do_not_import_the_tests():
    files = (PACKAGE.parent / "benchmarks").rglob("*.py")
    assert [
        file for file in files if re.search(r"(?m)^\s*(from|import) tests", file.read_text(encoding="utf-8"))
    ] == []
