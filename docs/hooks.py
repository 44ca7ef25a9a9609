"""MkDocs hooks. The pages are written to be read in the repository; this adds what only the site has."""

import inspect
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

import jaxnet as jn

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def public_modules(module=jn, name="jn"):
    yield name, module
    for each in module.__all__:
        if inspect.ismodule(inner := getattr(module, each)):
            yield from public_modules(inner, f"{name}.{each}")


def on_config(config):
    sections = {title: pages for section in config.nav for title, pages in section.items()}
    sections["Notebooks"][:] = [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]
    sections["Reference"].insert(
        1, {"Calls and classes": [f"reference/{name}.md" for name, _ in public_modules()]}
    )


def on_files(files, config):
    pages = {"index.md": re.sub(r"\]\(docs/", "](", (ROOT / "README.md").read_text(encoding="utf-8"))}
    pages["LICENSE.md"] = (ROOT / "LICENSE").read_text(encoding="utf-8")
    pages |= {f"reference/{name}.md": reference(name, module) for name, module in public_modules()}
    for path in NOTEBOOKS:
        text, extras = MarkdownExporter().from_filename(path, {"unique_key": path.stem})
        pages[f"notebooks/{path.stem}.md"] = re.sub(r"<table [^>]*>", "<table>", text).replace(
            "](../docs/", "](../"
        )
        pages |= {f"notebooks/{name}": image for name, image in extras["outputs"].items()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def reference(name, module):
    """A page of docstrings. The packages import lazily, so each name is followed to where it is defined."""
    lines = [f"# {name}", module.__doc__]
    for each in sorted(module.__all__, key=lambda each: each[0].isupper()):
        if not inspect.ismodule(found := getattr(module, each)):
            found = inspect.unwrap(found)
            options = f"heading: {each}\n      toc_label: {each}\n      show_root_full_path: false"
            lines.append(f"::: {found.__module__}.{found.__name__}\n    options:\n      {options}")
    return "\n\n".join(lines)


def on_page_markdown(markdown, page, **_):
    # A notebook is a page here, beside the manual. Browsers draw MathML with no script to fetch.
    up = "../" * page.file.src_uri.count("/")
    markdown = re.sub(r"\]\((?:\.\./)*notebooks/([\w-]+)\.ipynb", rf"]({up}notebooks/\1.md", markdown)
    markdown = markdown.replace("](LICENSE)", "](LICENSE.md)")
    return re.sub(r"(?ms)^\$\$\n(.*?)\n\$\$$", lambda found: convert(found[1], display="block"), markdown)
