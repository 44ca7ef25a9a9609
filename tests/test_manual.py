"""The manual's examples and the notebooks run.

A page's `python` blocks run in order, in a folder that holds the real data sets. A block marked `py` needs
something that a test cannot have, such as a cluster, and is left out. A notebook's metadata may map pieces of its
code to `small` ones.
"""

import inspect
import re
from pathlib import Path

import jax
import nbformat
import pytest
from nbclient import NotebookClient

import jaxnet as jn
from jaxnet.statistics.catalogue import built_in
from tests import data

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.filterwarnings("default::jaxnet.errors.JaxnetWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch):
    for data_set in data.folder().iterdir():
        if data_set.is_dir():
            (tmp_path / data_set.name).symlink_to(data_set.resolve())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "example"}
    for number, block in enumerate(examples(page), 1):
        with jax.enable_x64(False):  # as for a user who sets nothing
            exec(compile(block, f"{page.name}, example {number}", "exec"), namespace)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.stem)
def test_a_first_example_needs_no_data(page):
    assert not re.search(r'"\w+/[\w ]+\.(csv|dta)"|nyakatoke\(', examples(page)[0])


def test_every_statistic_is_in_the_table_of_terms():
    page = (ROOT / "docs/data.md").read_text(encoding="utf-8")
    assert [name for name in built_in() if f"`{name}(" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text(encoding="utf-8")
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\(([\w./-]*)#([^)]+)\)", text):
        assert anchor in anchors(page.parent / target if target else page), f"{target}#{anchor}"
    assert re.findall(r"<!-- benchmark: (\S+) -->\s*<!-- end -->", text) == []


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_at_small_size(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code), "Commit the notebook with its outputs."
    for full, small in notebook.metadata.get("small", {}).items():
        assert any(full in cell.source for cell in code), full
        for cell in code:
            cell.source = cell.source.replace(full, small)
    monkeypatch.setenv("JAXNET_CACHE", str(tmp_path))
    if any("nyakatoke()" in cell.source for cell in code):  # a sound copy in the cache spares the download
        (tmp_path / "nyakatoke").symlink_to(data.folder().resolve() / "nyakatoke/stata")
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()


@pytest.mark.parametrize("name", ["", *(name for name in jn.__all__ if inspect.ismodule(getattr(jn, name)))])
def test_every_public_name_is_documented(name):
    module = getattr(jn, name) if name else jn
    listed = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [each for each in module.__all__ if not re.search(rf"`(jn\.)?{each}`", listed)] == []
    assert all(getattr(module, each).__doc__ for each in module.__all__)
    if "kernels" in module.__all__:
        page = (ROOT / f"docs/{name}.md").read_text(encoding="utf-8")
        assert [each for each in module.kernels.__all__ if each not in page] == []
