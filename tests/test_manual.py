"""The manual's examples and the notebooks run, and print what they show. `tests/printed.py` renews that."""

import inspect
import re
from pathlib import Path

import nbformat
import pytest

import jaxnet as jn
from jaxnet.statistics.catalogue import built_in
from tests import printed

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
def test_examples_run_and_print_what_is_shown(page, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    for shown, now in printed.outputs(page):
        assert shown is None or printed.agrees(shown, now), now


def test_a_stale_output_is_noticed():
    assert printed.agrees("x  0.51 1,000", "x 0.52  1,000\n")
    assert not any(
        printed.agrees("x 0.51 14", other) for other in ("x 0.57 14", "x 0.51 15", "y 0.51 14", "x 0.51")
    )


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.stem)
def test_a_first_example_needs_no_data(page):
    assert not re.search(r'"\w+/[\w ]+\.(csv|dta)"|nyakatoke\(', examples(page)[0]) or page.stem == "tutorial"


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
def test_a_notebook_prints_what_is_shown(path):
    notebook = nbformat.read(path, as_version=4)
    shown = printed.cell_texts(notebook)
    for old, new in zip(shown, printed.cell_texts(printed.executed(notebook)), strict=True):
        assert printed.agrees(old, new), new


@pytest.mark.parametrize("name", ["", *(name for name in jn.__all__ if inspect.ismodule(getattr(jn, name)))])
def test_every_public_name_is_documented(name):
    module = getattr(jn, name) if name else jn
    listed = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [each for each in module.__all__ if not re.search(rf"`(jn\.)?{each}`", listed)] == []
    assert all(getattr(module, each).__doc__ for each in module.__all__)
    if "kernels" in module.__all__:
        page = (ROOT / f"docs/{name}.md").read_text(encoding="utf-8")
        assert [each for each in module.kernels.__all__ if each not in page] == []
